# Times a default cv.glmnet on the files that analyses.py has written. Arguments: their folder, the family and the L1 ratio.
suppressMessages({
  library(glmnet)
  library(survival)
})
arguments <- commandArgs(TRUE)
setwd(arguments[1])
family <- arguments[2]
read <- function(file) readBin(file, "double", file.size(file) / 8)

folds <- read("folds")
n <- length(folds)
if (file.exists("starts")) {
  starts <- read("starts")
  X <- sparseMatrix(i = read("rows"), p = starts, x = read("X"), index1 = FALSE, dims = c(n, length(starts) - 1))
} else {
  X <- matrix(read("X"), n)
}
y <- drop(matrix(read("y"), n))
if (family == "cox") y <- Surv(y[, 1], y[, 2])

times <- c()
while (sum(times) < 1 || (length(times) < 2 && sum(times) < 2)) {
  start <- Sys.time()
  fit <- suppressWarnings(cv.glmnet(X, y, family = family, alpha = as.numeric(arguments[3]), foldid = folds))
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
writeBin(c(min(times), fit$glmnet.fit$lambda), "result")
