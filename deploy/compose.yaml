# A coordinator and two parties on one machine, for a trial. docs/operations.md has the first steps.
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
