# A fit's coefficients, as a table and as vectors.

as.data.frame.spatialme_fit <- function(x, ...) {
  steps <- stats::setNames(lapply(x$result$scales, `[[`, "step"), vapply(x$result$scales, `[[`, "", "term"))
  line <- function(fit, row) {
    number <- function(name, otherwise = NA_real_) if (length(row)) row[[name]] %or% otherwise else NA_real_
    data.frame(
      label = fit$label, method = fit$method, corrected = fit$corrected, status = fit$status,
      recommended = identical(fit$label, x$result$recommended$label),
      term = row[["term"]] %or% NA_character_, by = row[["by"]] %or% NA_character_,
      level = row[["level"]] %or% NA_character_,
      estimate = number("estimate"), std.error = number("se"), conf.low = number("ci_low", -Inf),
      conf.high = number("ci_high", Inf), p.value = number("p_value"), total_se = number("total_se"),
      bootstrap_se = number("bootstrap_se"), step = if (length(row)) steps[[row$term]] %or% 1 else NA_real_
    )
  }
  lines <- lapply(x$result$fits, function(fit) {
    rows <- c(fit$coefficients, fit$level_slopes)
    do.call(rbind, lapply(if (length(rows)) rows else list(list()), line, fit = fit))
  })
  do.call(rbind, lines)
}

tidy.spatialme_fit <- function(x, exponentiate = FALSE, ...) {
  table <- as.data.frame(x)
  scaled <- c("estimate", "conf.low", "conf.high")
  if (exponentiate) table[scaled] <- exp(table[scaled])
  table
}

# One fit's own coefficients: those of the recommended fit, unless a label names another.
coefficient_rows <- function(object, label) {
  table <- as.data.frame(object)
  labels <- paste(unique(table$label), collapse = ", ")
  label <- label %or% object$result$recommended$label
  if (is.null(label)) {
    refuse(
      "No fit is recommended. ", object$result$recommended$reason, " To see one all the same, give as `label` one of: ",
      labels, "."
    )
  }
  if (length(label) != 1 || !label %in% table$label) refuse("`label` must be one of: ", labels, ".")
  rows <- table[table$label == label & is.na(table$by), ]
  if (rows$status[1] != "ok") refuse(label, " gave no estimate. summary() says why.")
  rows
}

coef.spatialme_fit <- function(object, label = NULL, ...) {
  rows <- coefficient_rows(object, label)
  stats::setNames(rows$estimate, rows$term)
}

confint.spatialme_fit <- function(object, parm, level = NULL, label = NULL, ...) {
  fitted <- object$result$provenance$request$confidence_level
  if (!is.null(level) && !isTRUE(all.equal(level, fitted))) {
    refuse("Intervals come from the server, at level ", fitted, ". Fit again with confidence_level = ", level, ".")
  }
  rows <- coefficient_rows(object, label)
  ends <- cbind(rows$conf.low, rows$conf.high)
  dimnames(ends) <- list(rows$term, paste(signif(50 * (1 + c(-1, 1) * fitted), 6), "%"))
  if (missing(parm)) ends else ends[parm, , drop = FALSE]
}

nobs.spatialme_fit <- function(object, ...) object$result$n
