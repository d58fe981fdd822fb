# Correlations between errors, as request fields and columns.

correlations_part <- function(correlations, data) {
  if (inherits(correlations, "formula")) correlations <- list(correlations)
  if (!length(correlations)) {
    return(NULL)
  }
  parts <- lapply(unname(correlations), correlation_part, data = data)
  list(
    columns = do.call(c, lapply(parts, `[[`, "columns")),
    fields = list(error_correlations = lapply(parts, `[[`, "triple"))
  )
}

correlation_part <- function(given, data) {
  triple <- if (inherits(given, "formula")) formula_triple(given, data) else given
  if (!is.list(triple) || length(triple) != 3 || !is_text(triple[[1]]) || !is_text(triple[[2]])) refuse_correlation()
  pair <- list(triple[[1]], triple[[2]])
  value <- triple[[3]]
  if (is.numeric(value) && length(value) == 1) {
    if (!isTRUE(abs(value) <= 1)) refuse("A number in `error_correlations` must be from -1 to 1.")
    return(list(triple = c(pair, as.numeric(value))))
  }
  if (!is_text(value) && !(is.numeric(value) && NCOL(value) == 1)) refuse_correlation()
  name <- if (inherits(given, "formula")) name_of(given[[3]]) else paste("correlation of", pair[[1]], "and", pair[[2]])
  columns <- if (is_text(value)) named_part(data, value)$columns else as_columns(value, name)
  list(columns = columns, triple = c(pair, names(columns)))
}

# The names in a + b ~ value are those that the model's formula gives its columns, so they are not evaluated.
formula_triple <- function(formula, data) {
  if (length(formula) != 3 || !is_call_to(formula[[2]], "+") || length(formula[[2]]) != 3) refuse_correlation()
  sides <- as.list(formula[[2]])[-1]
  if (is_call_to(sides[[1]], "+")) refuse_correlation()
  name <- function(side) {
    if (is_call_to(side, "(") || is_call_to(side, "me")) side <- side[[2]]
    if (is_text(side)) side else name_of(side)
  }
  c(lapply(sides, name), list(eval(formula[[3]], data, environment(formula) %or% globalenv())))
}

is_text <- function(value) is.character(value) && length(value) == 1

refuse_correlation <- function() {
  refuse(
    "`error_correlations` is a formula such as w + v ~ 0.5, or a list of them. Each has two variables on its left, ",
    "and a number or a column on its right."
  )
}
