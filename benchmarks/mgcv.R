# Rscript mgcv.R DATA FORMULA FAMILY OUTPUT [ROUNDS]
# Fits the rows whose `test` is 0. Writes the predictions for the others, with 90% intervals for an
# observation, and prints the seconds of the fastest of ROUNDS fits, by default two.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1], stringsAsFactors = TRUE)
train <- table[table$test == 0, ]
model <- as.formula(arguments[2])
family <- arguments[3]

fit_once <- function() {
  if (nrow(train) > 5000) {
    bam(model, data = train, family = family, discrete = TRUE)
  } else {
    gam(model, data = train, family = family, method = "REML")
  }
}
seconds <- Inf
for (round in seq_len(as.integer(c(arguments, 2)[5]))) {
  seconds <- min(seconds, system.time(fit <- suppressWarnings(fit_once()))[["elapsed"]])
}

predicted <- predict(fit, table[table$test == 1, ], type = "response", se.fit = TRUE)
reach <- qnorm(0.95) * sqrt(predicted$se.fit^2 + fit$sig2)
write.csv(
  data.frame(mean = predicted$fit, lower = predicted$fit - reach, upper = predicted$fit + reach),
  arguments[4],
  row.names = FALSE
)
cat(seconds)
