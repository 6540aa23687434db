# Time one R fit: Rscript peers.R FILE PACKAGE FORMULA LINK SLOW. Prints the seconds, the
# log-likelihood and whether it converged. A fit that takes SLOW seconds is timed once, and others
# three times more. Exits with 3 if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
if (!suppressWarnings(requireNamespace(arguments[2], quietly = TRUE))) quit(status = 3)
data <- read.csv(arguments[1])
formula <- as.formula(arguments[3])
family <- binomial(arguments[4])
lme4 <- arguments[2] == "lme4"
fit <- function() {
  if (lme4) lme4::glmer(formula, data, family, nAGQ = 25) else glmmTMB::glmmTMB(formula, data, family)
}
seconds <- system.time(result <- fit())[["elapsed"]]
if (seconds < as.numeric(arguments[5])) {
  seconds <- median(replicate(3, system.time(fit())[["elapsed"]]))
}
value <- if (lme4) logLik(result) else -result$fit$objective
converged <- if (lme4) result@optinfo$conv$opt == 0 else result$fit$convergence == 0
cat(sprintf("%.4f %.6f %d", seconds, value, converged))
