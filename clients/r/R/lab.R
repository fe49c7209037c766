# Trying a question on data frames, with real daemons that pride-lab starts on this machine.

pride_lab <- function(formula, data, peers, id, epsilon = NULL, family = NULL, by = NULL,
                      subset = NULL, weights = NULL, cluster = NULL, also = NULL, effect = NULL,
                      missing = NULL, method = NULL, delta = NULL, unit = NULL,
                      hide_members = NULL, terms = NULL, name = "site", absent = NULL) {
  frames <- party_frames(data, peers, name)
  if (!is.character(id) || !length(id) || anyNA(id)) {
    fail("`id` must name the column that identifies a person in every data frame, or several.")
  }
  analyses <- read_analyses(
    list(
      formula = formula, peers = terms, family = family, effect = effect, by = by,
      subset = substitute(subset), weights = substitute(weights), cluster = substitute(cluster),
      missing = missing
    ),
    names(peers), also
  )
  plan <- plan_lines(
    analyses,
    site = name,
    texts = list(method = method, unit = unit, hide_members = hide_members),
    numbers = list(epsilon = epsilon, delta = delta)
  )
  uses <- c(list(site_uses(analyses)), lapply(names(peers), peer_uses, analyses, hide_members))
  check_families(frames[[1]], analyses)
  files <- Map(party_files, frames, names(frames), uses, list(as_utf8(id)))
  run <- run_lab(files, plan, c(rbind("--id", id), absent_flags(absent)))
  with_warnings(new_fit(run$parties[[name]], run$run_id, run$forecast))
}

# Each party's data frame by that party's name, with the site's own first.
party_frames <- function(data, peers, name) {
  if (!is.data.frame(data)) {
    fail("`data` must be a data frame.")
  }
  if (!length(peers) || !is_named_list(peers) || !all(vapply(peers, is.data.frame, NA))) {
    fail(
      "`peers` must name each peer once, with its data frame, as in list(registry = registry). ",
      "Their formulas go in `terms`."
    )
  }
  if (!is_text(name) || name %in% names(peers)) {
    fail("`name` must be one string, which no peer has as its name.")
  }
  check_party_names(name)
  lapply(c(setNames(list(data), name), peers), function(frame) {
    setNames(as.list(frame), as_utf8(names(frame)))
  })
}

# What the `analyses` need of the site's own data frame.
#
# That is the `columns` that they name and whether they take `all` others too. Among the columns,
# it is also the `responses`, and the `groups` that only tell clusters or strata apart.
site_uses <- function(analyses) {
  gather <- function(columns_of) unique(unlist(lapply(analyses, columns_of), use.names = FALSE))
  list(
    columns = gather(function(each) {
      c(outcome_columns(each), term_columns(each$terms), names(each$subset), by_columns(each, NA))
    }),
    all = any(gather(function(each) has_all_columns(each$terms))),
    responses = gather(function(each) each$outcome$response),
    groups = gather(function(each) outcome_columns(each)[c("cluster", "strata")])
  )
}

# What the `analyses` need of a `peer`'s data frame. The main one has all that the peer releases.
peer_uses <- function(peer, analyses, hide_members) {
  terms <- analyses[[1]]$peers[[peer]]
  columns <- union(term_columns(terms), unlist(lapply(analyses, by_columns, peer)))
  added_by_pride <- if (identical(peer, hide_members)) "present"
  list(columns = setdiff(columns, added_by_pride), all = has_all_columns(terms))
}

by_columns <- function(analysis, peer) {
  unlist(lapply(analysis$by, function(by) if (by$peer %in% peer) by$column))
}

# Refuse a category as the response of a linear or Poisson model, as glm() does.
check_families <- function(frame, analyses) {
  for (analysis in analyses) {
    response <- frame[[analysis$outcome$response]]
    is_category <- is.factor(response) || is.character(response)
    if (is_category && analysis$loss %in% c("squared", "poisson")) {
      fail(
        "The response ", quoted(analysis$outcome$response), " is a category. Give ",
        "family = binomial, or make it a number."
      )
    }
  }
}

absent_flags <- function(absent) {
  is_value <- function(value) is_text(value) || is_number(value) || isTRUE(value) || isFALSE(value)
  if (!is.null(absent) && !(is_named_list(absent) && all(vapply(absent, is_value, NA)))) {
    fail("`absent` must be a list with one value for each column, such as list(stage = \"none\").")
  }
  values <- vapply(absent, function(x) if (is.numeric(x)) number_text(x) else as.character(x), "")
  sprintf("--absent=%s=%s", names(absent), values)
}

# The run that pride-lab prints, for each party's `files`, the `plan` and further `flags`.
run_lab <- function(files, plan, flags) {
  command <- find_command("pride-lab")
  with_private_folder(function(folder) {
    flags <- c(flags, "--plan", write_private(plan, folder, "plan.toml"))
    for (party in names(files)) {
      table <- write_private(files[[party]]$table, folder, paste0(party, ".csv"))
      settings <- write_private(files[[party]]$settings, folder, paste0(party, ".settings.toml"))
      flags <- c(flags, paste0(c("--party=", "--settings="), party, "=", c(table, settings)))
    }
    # The daemons keep their state under TMPDIR, so it goes with the folder even if they are killed.
    tryCatch(
      run_command(command, c("run", "--json", flags), c(TMPDIR = folder))$runs[[1]],
      pride_error = function(error) {
        fail(naming_frames(conditionMessage(error), folder, names(files)))
      }
    )
  })
}

# A `message` that names each of the `parties`' data frames in place of its file in the `folder`.
naming_frames <- function(message, folder, parties) {
  for (party in parties) {
    file <- file.path(folder, paste0(party, ".csv"))
    message <- gsub(file, paste0(party, "'s data frame"), message, fixed = TRUE)
  }
  message
}
