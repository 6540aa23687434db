# Writes surveys.json from the R packages survey and mitml. Run it from the top of the repository.
suppressMessages({
  library(survey)
  library(mitml)
})
people <- read.csv("bayes_mberglg/datasets/nhanes.csv")
formula <- HI_CHOL ~ factor(race) + agecat + factor(RIAGENDR)
design <- function(data, ids = ~SDMVPSU, strata = ~SDMVSTRA) {
  svydesign(ids, strata = strata, weights = ~WTMEC2YR, data = data, nest = TRUE)
}
fitted <- function(design, link = "logit", terms = formula) {
  svyglm(terms, design, family = quasibinomial(link), control = list(epsilon = 1e-13, maxit = 99))
}
described <- function(fit) list(params = unname(coef(fit)), bse = unname(SE(fit)))
whole <- design(people)
out <- list(
  probit = described(fitted(whole, "probit")),
  cloglog = described(fitted(whole, "cloglog")),
  rows = described(fitted(design(people, ~1, NULL))),
  rows_in_strata = described(fitted(design(people, ~1))),
  subpopulation = described(fitted(subset(whole, race == 4), terms = HI_CHOL ~ RIAGENDR))
)
one_unit <- subset(people, !(SDMVSTRA %in% c(75, 80) & SDMVPSU == 2))
for (rule in c("certainty", "adjust", "average")) {
  options(survey.lonely.psu = rule)
  out[[rule]] <- described(fitted(design(one_unit)))
}
out$race_wald <- regTermTest(fitted(whole), ~ factor(race))$Ftest[1]
out$by_race <- described(svyby(~HI_CHOL, ~race, whole, svymean, na.rm = TRUE))

imputed <- read.csv("tests/reference/ohio-imputed.csv")
fits <- function(terms) lapply(split(imputed, imputed$imputation), glm, formula = terms, family = binomial)
d1 <- function(smaller) {
  found <- testModels(fits(wheeze ~ factor(age) + smoke), fits(smaller), method = "D1")$test
  list(statistic = found[1], df_denom = found[3], p = found[4])
}
out$d1 <- d1(wheeze ~ smoke)
out$barnard_rubin <- unname(testEstimates(fits(wheeze ~ age + smoke), df.com = 268)$estimates[, "df"])
out$versions <- paste("survey", packageVersion("survey"), "and mitml", packageVersion("mitml"))
writeLines(jsonlite::toJSON(out, digits = 9, auto_unbox = TRUE, pretty = TRUE), "tests/reference/surveys.json")
