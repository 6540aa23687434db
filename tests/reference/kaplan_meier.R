# Writes kaplan_meier.json: R's estimates on times grouped into periods. Run it in this folder.
library(survival)
numbers <- function(x) paste0("[", paste(ifelse(is.na(x), "null", sprintf("%.12g", x)), collapse = ", "), "]")
one <- function(time, status, width, tau) {
  fit <- survfit(Surv(width * ceiling(time / width), status) ~ 1, conf.type = "log-log")
  at <- summary(fit, times = seq(width, max(fit$time), width))
  table <- summary(fit, rmean = tau)$table
  sprintf('{"survival": %s, "lower": %s, "upper": %s, "median": %s, "restricted_mean": %s}',
          numbers(at$surv), numbers(at$lower), numbers(at$upper),
          numbers(table[c("median", "0.95LCL", "0.95UCL")]), numbers(table[c("rmean", "se(rmean)")]))
}
arm <- function(k) with(diabetic[diabetic$trt == k, ], one(time, status, 6, 60))
cat(sprintf('{\n"veteran": %s,\n"untreated": %s,\n"treated": %s\n}\n',
            with(veteran, one(time, status, 30, 365)), arm(0), arm(1)), file = "kaplan_meier.json")
