# Writes data.csv, and R's design matrices for formulas.txt. Run it here: Rscript matrices.R
library(splines)
set.seed(1)
n <- 48
some_missing <- function(x) replace(x, sample(n, 9), NA)
d <- data.frame(
  y = rbinom(n, 1, 0.5), t = rbinom(n, 1, 0.5), k = sample(4, n, TRUE),
  x = round(rnorm(n), 2), z = round(runif(n, 1.05, 4.95), 2), flag = runif(n) < 0.5,
  a = sample(rep(c("low", "mid", "high"), n / 3)), b = sample(c("u", "v"), n, TRUE),
  f = factor(sample(c("one", "two", "three"), n, TRUE), c("two", "none", "one", "three")),
  o = ordered(sample(c("start", "middle", "end"), n, TRUE), c("start", "middle", "end")),
  code = sample(c("6", "7", "10"), n, TRUE), mixed = sample(c("apple", "Pear"), n, TRUE),
  day = format(as.Date("2020-01-01") + sample(300, n)),
  m = some_missing(round(runif(n, 0.5, 4), 1)), age = some_missing(sample(50:80, n, TRUE)),
  body.mass = sample(50:90, n, TRUE), birth.year = sample(1950:1990, n, TRUE),
  lambda = sample(9, n, TRUE), class = sample(3, n, TRUE)
)
d$g <- factor(d$f)
write.csv(d, "data.csv", row.names = FALSE)

numbers <- function(x) paste0("[", paste(sprintf("%.10g", x), collapse = ","), "]")
texts <- function(x) paste0("[", paste(encodeString(x, quote = '"'), collapse = ","), "]")
lines <- character()
for (text in readLines("formulas.txt")) {
  if (startsWith(text, "#")) {
    kind <- substring(text, 3)
    next
  }
  frame <- model.frame(as.formula(text), d, drop.unused.levels = TRUE)
  X <- model.matrix(attr(frame, "terms"), frame)
  decomposition <- qr(X)
  X <- X[, sort(decomposition$pivot[seq_len(decomposition$rank)]), drop = FALSE]
  y <- model.response(frame)
  if (is.factor(y)) y <- y != levels(y)[1]
  lines <- c(lines, sprintf(
    '{"formula":%s,"kind":"%s","rows":%s,"y":%s,"offset":%s,"names":%s,"columns":[%s]}',
    encodeString(text, quote = '"'), kind, numbers(as.integer(rownames(X)) - 1),
    numbers(as.numeric(as.matrix(y)[, 1])), numbers(as.numeric(model.offset(frame))),
    texts(colnames(X)), paste(apply(X, 2, numbers), collapse = ",")
  ))
}
writeLines(lines, "matrices.jsonl")
