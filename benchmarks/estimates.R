# glmmTMB's estimates: Rscript estimates.R FILE FORMULA. Prints the seconds, the log-likelihood,
# whether it converged, the coefficients, and then each grouping's covariance matrix.
arguments <- commandArgs(trailingOnly = TRUE)
if (!suppressWarnings(requireNamespace("glmmTMB", quietly = TRUE))) quit(status = 3)
data <- read.csv(arguments[1])
seconds <- system.time(
  fit <- suppressWarnings(glmmTMB::glmmTMB(as.formula(arguments[2]), data, binomial))
)[["elapsed"]]
converged <- fit$fit$convergence == 0 && isTRUE(fit$sdr$pdHess)
matrices <- unlist(lapply(glmmTMB::VarCorr(fit)$cond, as.vector))
cat(sprintf("%.17g", c(seconds, -fit$fit$objective, converged, glmmTMB::fixef(fit)$cond, matrices)))
