# A coordinator, a clinic and a registry as real daemons on loopback.

free_address <- function() {
  for (port in 20000 + (Sys.getpid() + 0:99) %% 10000) {
    probe <- try(suppressWarnings(socketConnection("127.0.0.1", port, timeout = 1)), silent = TRUE)
    if (inherits(probe, "try-error")) {
      return(paste0("127.0.0.1:", port))
    }
    close(probe)
  }
  stop("No port on loopback is free.")
}

# Start the daemons for a `study`, and stop them when `envir` ends.
#
# The result has the path of each role's `config`, and a function to `run` a command as a role.
local_federation <- function(study, envir = parent.frame()) {
  root <- withr::local_tempdir(.local_envir = envir)
  roles <- c(coordinator = "coordinator", clinic = "party", registry = "party")
  command_of <- function(role) find_command(paste0("pride-", roles[[role]]))
  run <- function(role, ...) {
    processx::run(command_of(role), c(...), wd = file.path(root, role), encoding = "UTF-8")$stdout
  }
  serve <- function(role) {
    daemon <- processx::process$new(command_of(role), "serve", wd = file.path(root, role))
    withr::defer(daemon$kill(), envir)
  }
  for (role in names(roles)) dir.create(file.path(root, role))

  run("coordinator", "init", "--members-may-ask", "--listen", free_address())
  serve("coordinator")
  responses <- list(clinic = c(rbind("--response", c("death", "years", "score"))))
  for (party in c("clinic", "registry")) {
    writeLines(run("coordinator", "enroll", party), file.path(root, party, "invitation"))
    utils::write.csv(study[[party]], file.path(root, party, "data.csv"), row.names = FALSE)
    run(party, "init", "--file", "data.csv", "--id", "id", "--listen", "127.0.0.1:0", responses[[party]])
    run(party, "join", "invitation")
    serve(party)
  }
  wait_until(function() {
    parties <- jsonlite::fromJSON(run("coordinator", "parties", "--json"))$parties
    sum(parties$online) == 2
  })
  list(run = run, config = setNames(file.path(root, names(roles), paste0(roles, ".toml")), names(roles)))
}
