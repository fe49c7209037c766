# The plan: all options of a run, as the commands read them with --plan.

# The lines of the plan for these `analyses`, of which the first is the main one.
#
# `site` is the key for the site's own terms and subgroup. `texts` and `numbers` are the arguments
# that hold for the whole run, and have the names of their keys.
plan_lines <- function(analyses, site, texts, numbers) {
  keys <- lapply(analyses, analysis_keys, site)
  further <- Map(function(name, own) {
    c(list(name = name), changed_keys(keys[[1]], own))
  }, names(keys)[-1], keys[-1])
  toml_lines(c(
    Map(optional_text, texts, names(texts)),
    Map(optional_number, numbers, names(numbers)),
    keys[[1]],
    list(also = if (length(further)) unname(further))
  ))
}

# The keys of a plan for one `analysis`, but for those that have their defaults.
analysis_keys <- function(analysis, site) {
  terms <- lapply(c(setNames(list(analysis$terms), site), analysis$peers), terms_text)
  where <- setNames(list(paste(analysis$subset, collapse = " and ")), site)
  Filter(length, c(outcome_columns(analysis), list(
    loss = analysis$loss,
    effect = analysis$effect,
    terms = Filter(length, terms),
    where = if (length(analysis$subset)) where,
    by = lapply(analysis$by, by_text),
    missing = analysis$missing
  )))
}

by_text <- function(by) {
  column <- if (grepl("[:`]", by$column)) paste0("`", by$column, "`") else by$column
  if (is.na(by$peer)) column else paste0(by$peer, ":", column)
}

# The keys that turn the `main` analysis into a `further` one. An empty value takes an option away.
changed_keys <- function(main, further) {
  keys <- union(names(main), names(further))
  keys <- keys[!mapply(identical, main[keys], further[keys])]
  lapply(setNames(nm = keys), function(key) {
    switch(key,
      terms = , where = {
        gone <- setdiff(names(main[[key]]), names(further[[key]]))
        c(further[[key]], setNames(as.list(character(length(gone))), gone))
      },
      by = further[[key]] %||% list(),
      missing = further[[key]] %||% "drop",
      further[[key]] %||% ""
    )
  })
}
