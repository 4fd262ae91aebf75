# Rscript gaulss.R DATA
# For each fold in turn, fits the other rows with a smooth mean and a smooth log sd. Prints those two
# and then their sds, for every row in the order of the table.
suppressMessages(library(mgcv))
table <- read.csv(commandArgs(trailingOnly = TRUE)[1])
result <- matrix(NA, nrow(table), 4)
for (fold in unique(table$fold)) {
  held <- table$fold == fold
  model <- list(y ~ s(x, k = 20), ~ s(x, k = 10))
  fit <- gam(model, data = table[!held, ], family = gaulss(), method = "REML")
  link <- predict(fit, table[held, ], se.fit = TRUE)
  result[held, ] <- cbind(link$fit, link$se.fit)
}
write.table(result, stdout(), row.names = FALSE, col.names = FALSE)
