# A study's periods and groups, from the arguments as they were written in the call.

study_part <- function(time, groups, data, caller) {
  periods <- period_column(time, data, caller)
  listed <- if (is_call_to(groups, "c") || is_call_to(groups, "list")) as.list(groups)[-1] else list(groups)
  groupings <- do.call(c, lapply(unname(listed), group_columns, data, caller))
  fields <- list(time = names(periods), groups = as.list(names(groupings)))
  list(columns = c(periods, groupings), fields = fields[lengths(fields) > 0])
}

period_column <- function(expression, data, caller) {
  values <- eval(expression, data, caller)
  if (is.null(values)) {
    return(NULL)
  }
  quoted <- is.character(values) && length(values) == 1
  name <- if (quoted) names(named_part(data, values)$columns) else name_of(expression)
  if (quoted) values <- data[[name]]
  # As numbers of days, months would be uneven steps with unreadable names.
  if (inherits(values, c("Date", "POSIXt"))) values <- format(values, "%Y-%m-%d")
  as_columns(values, name)
}

# Text with fewer values than the data has rows is the names of columns.
group_columns <- function(expression, data, caller) {
  values <- eval(expression, data, caller)
  if (is.character(values) && length(values) < nrow(data)) {
    return(named_part(data, values)$columns)
  }
  if (inherits(values, "formula")) refuse("`groups` takes columns, as in groups = c(state, hospital), and no formula.")
  if (!is.null(values)) as_columns(values, name_of(expression))
}
