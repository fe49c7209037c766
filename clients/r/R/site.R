# Asking from a site, through its running daemon.

pride <- function(formula, peers, epsilon = NULL, family = NULL, by = NULL, subset = NULL,
                  weights = NULL, cluster = NULL, also = NULL, effect = NULL, missing = NULL,
                  method = NULL, delta = NULL, unit = NULL, hide_members = NULL,
                  site = "party.toml", dataset = NULL, purpose = NULL, reference = NULL,
                  user = NULL) {
  if (is.character(peers)) {
    peers <- lapply(setNames(nm = peers), function(peer) ~.)
  }
  if (!length(peers) || !is_named_list(peers)) {
    fail("`peers` must name each peer once, with its terms, as in list(registry = ~ grade + age).")
  }
  analyses <- read_analyses(
    list(
      formula = formula, peers = peers, family = family, effect = effect, by = by,
      subset = substitute(subset), weights = substitute(weights), cluster = substitute(cluster),
      missing = missing
    ),
    names(peers), also
  )
  plan <- plan_lines(
    analyses,
    site = "",
    texts = list(
      dataset = dataset, purpose = purpose, reference = reference, method = method, unit = unit,
      hide_members = hide_members
    ),
    numbers = list(epsilon = epsilon, delta = delta)
  )
  arguments <- c("--config", site_path(site), "--parties", paste(names(peers), collapse = ","))
  if (!is.null(user)) {
    if (!is_text(user)) {
      fail("`user` must be one string.")
    }
    arguments <- c(arguments, paste0("--user=", user))
  }
  result <- with_private_folder(function(folder) {
    run_command(
      find_command("pride-party"),
      c("ask", "--json", arguments, "--plan", write_private(plan, folder, "plan.toml"))
    )
  })
  with_warnings(new_fit(result, result[["run_id"]], result[["forecast"]]))
}

pride_result <- function(run_id, site = "party.toml") {
  if (!is_text(run_id)) {
    fail("`run_id` must be one string. `pride-party runs` lists the IDs.")
  }
  result <- run_command(
    find_command("pride-party"),
    c("coefficients", "--json", "--config", site_path(site), "--", run_id)
  )
  with_warnings(new_fit(result, run_id))
}

site_path <- function(site) {
  if (!is_text(site) || !utils::file_test("-f", site)) {
    fail(
      "There is no file ", toString(site), ". Give the path of the site's configuration as `site`."
    )
  }
  path.expand(site)
}
