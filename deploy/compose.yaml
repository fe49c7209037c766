# A coordinator and two parties on one machine, for a trial. Put the files at clinic/clinic.csv and
# lab/lab.csv in this folder, and run here:
#
#   docker compose run --rm coordinator pride-coordinator init --listen 0.0.0.0:7400 --advertise coordinator:7400
#   docker compose up -d coordinator
#   docker compose run --rm clinic pride-party init --file /data/clinic.csv --response y --listen 0.0.0.0:7401 --advertise clinic:7401
#   docker compose run --rm lab pride-party init --file /data/lab.csv --listen none
#   for site in clinic lab; do
#       docker compose run --rm $site pride-party join "$(docker compose exec -T coordinator pride-coordinator enroll $site)"
#   done
#   docker compose up -d
#
# To serve on port 443, publish the host's 443 to the daemon's own port, and set only `advertise`.
x-pride: &pride
  image: pride
  build: { context: .., dockerfile: deploy/Dockerfile }
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # A core dump would hold the data or the keys.
  ulimits: { core: 0 }
  restart: unless-stopped

services:
  coordinator:
    <<: *pride
    command: [pride-coordinator, serve]
    volumes: ["coordinator:/site"]
  clinic:
    <<: *pride
    volumes: ["clinic:/site", "${CLINIC_DATA:-./clinic}:/data:ro"]
  lab:
    <<: *pride
    volumes: ["lab:/site", "${LAB_DATA:-./lab}:/data:ro"]

volumes:
  coordinator:
  clinic:
  lab:
