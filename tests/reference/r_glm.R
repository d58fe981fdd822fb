# Writes r_glm.json. Run from this folder: Rscript r_glm.R
d <- read.csv("nc_sids.csv")
control <- glm.control(epsilon = 1e-14, maxit = 100)
describe <- function(fit) list(
  coef = as.list(coef(fit)), se = as.list(sqrt(diag(vcov(fit)))), logLik = as.numeric(logLik(fit))
)
jsonlite::write_json(list(
  R = R.version.string,
  poisson = describe(glm(SID74 ~ pnw74 + east + offset(log(expected74)), poisson, d, control = control)),
  binomial = describe(glm(cbind(SID74, BIR74 - SID74) ~ pnw74 + east, binomial, d, control = control))
), "r_glm.json", auto_unbox = TRUE, digits = NA, pretty = TRUE)
