# Writes emmeans.json, which tests/analysis compares with. Run it from the repository's root.
suppressMessages({library(lme4); library(emmeans); library(car)})
read <- function(name) read.csv(file.path("bayes_mberglg/datasets", paste0(name, ".csv")))
toenail <- read("toenail"); cbpp <- read("cbpp"); verbagg <- read("verbagg")
verbagg$response <- verbagg$response == "Y"
tight <- glm.control(epsilon = 1e-12)
control <- glmerControl("bobyqa", tolPwrss = 1e-12)

# Rows of estimate, lower, upper and p, or for means of estimate, se, lower and upper.
numbers <- function(grid, means = FALSE, ...) {
  table <- summary(grid, infer = TRUE, type = "response", ...)
  middle <- if (means) c("SE", "asymp.LCL", "asymp.UCL") else c("asymp.LCL", "asymp.UCL", "p.value")
  unname(as.matrix(as.data.frame(table)[c(attr(table, "estName"), middle)]))
}
tests <- function(fit, test) {
  table <- if (inherits(fit, "glm")) Anova(fit, test.statistic = test) else Anova(fit)
  list(term = rownames(table), df = table$Df, statistic = table[[grep("^(LR )?Chisq", names(table))]])
}

three <- glm(response ~ anger * btype + gender * btype * situ, binomial, verbagg, control = tight)
cells <- emmeans(three, ~ btype * situ)
types <- emmeans(three, ~ btype | gender)
slopes <- emtrends(three, ~ btype, "anger")
out <- list(three_way = list(
  lr = tests(three, "LR"), wald = tests(three, "Wald"), cells = numbers(cells, TRUE),
  all_pairs = numbers(pairs(cells)), holm = numbers(pairs(types), adjust = "holm"),
  reference = numbers(contrast(types, "trt.vs.ctrl"), adjust = "sidak"),
  consecutive = numbers(contrast(types, "consec"), adjust = "none"),
  interaction = numbers(contrast(cells, interaction = "pairwise"), adjust = "sidak"),
  differences = numbers(pairs(regrid(types))), ratios = numbers(pairs(regrid(types, "log"))),
  slopes = numbers(slopes), slope_pairs = numbers(pairs(slopes)),
  hypothesis = linearHypothesis(three, c("btypescold = btypeshout", "2 * anger + genderM = 0.5"))$Chisq[2]
))

curved <- glm(severe ~ treatment * month + I(month^2) + log(visit), binomial("cloglog"), toenail, control = tight)
out$curved <- list(
  months = numbers(emmeans(curved, ~ month, at = list(month = c(0, 6))), TRUE),
  arms = numbers(pairs(emmeans(curved, ~ treatment))),
  slopes = numbers(emtrends(curved, ~ treatment, "month", delta.var = 1e-6))
)

gap <- subset(toenail, treatment == 0 | visit < 7)
empty <- glm(severe ~ factor(visit) * factor(treatment), binomial, gap, control = tight)
out$empty_cell <- list(
  lr = tests(empty, "LR"), visits = numbers(emmeans(empty, ~ visit), TRUE),
  pairs = numbers(pairs(emmeans(empty, ~ visit | treatment)), adjust = "none")
)

herds <- glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), cbpp, binomial, control)
out$laplace <- list(
  wald = tests(herds), lr = drop1(herds, test = "Chisq")$LRT[2],
  pairs = numbers(pairs(emmeans(herds, ~ period)))
)
jsonlite::write_json(out, "tests/reference/emmeans.json", digits = I(8), auto_unbox = TRUE, na = "null")
