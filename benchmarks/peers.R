# Time one R fit to toenail: Rscript peers.R FILE PACKAGE. Prints the median seconds, the
# log-likelihood and the coefficients. Exits with 3 if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
if (!suppressWarnings(requireNamespace(arguments[2], quietly = TRUE))) quit(status = 3)
data <- read.csv(arguments[1])
formula <- severe ~ treatment * month + (1 | patient)
fit <- if (arguments[2] == "lme4") {
  function() lme4::glmer(formula, data, binomial("cloglog"), nAGQ = 25)
} else {
  function() glmmTMB::glmmTMB(formula, data, binomial("cloglog"))
}
result <- fit()
seconds <- median(replicate(5, system.time(fit())[["elapsed"]]))
cat(seconds, logLik(result), unlist(lme4::fixef(result))[1:4])
