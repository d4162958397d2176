# Fits the problems that glmnet.py sends: each message is a count, then that many doubles.
suppressMessages(library(glmnet))
glmnet.control(fdev = 0, devmax = 1, pmin = 1e-15)  # whole paths, and unclipped probabilities

input <- file("stdin", "rb")
output <- file("/dev/stdout", "wb", raw = TRUE)
receive <- function() readBin(input, "double", readBin(input, "double"))
send <- function(values) {
  writeBin(as.double(c(length(values), values)), output)
  flush(output)
}
models <- c("gaussian", "binomial", "poisson", "mgaussian", "multinomial", "multinomial", "cox")

writeBin(as.raw(1), output)
flush(output)
repeat {
  settings <- receive()
  lambda <- receive()
  weights <- receive()
  n <- length(weights)
  y <- drop(matrix(receive(), n))
  X <- receive()
  rows <- receive()
  starts <- receive()
  if (length(starts)) {
    X <- sparseMatrix(i = rows, p = starts, x = X, index1 = FALSE, dims = c(n, length(starts) - 1))
  } else {
    dim(X) <- c(n, length(X) / n)
  }
  model <- settings[1] + 1
  if (models[model] == "cox") colnames(y) <- c("time", "status")
  invisible(gc())

  send(NULL)
  start <- Sys.time()
  fit <- glmnet(X, y, models[model], weights = n * weights, lambda = lambda, alpha = settings[2],
                thresh = settings[3], intercept = settings[4] == 1, standardize = settings[5] == 1,
                maxit = 1e8, type.gaussian = if (n > ncol(X)) "covariance" else "naive",
                type.multinomial = if (model == 6) "grouped" else "ungrouped", relax = isTRUE(settings[6] == 1))
  if (isTRUE(settings[6] == 1)) fit <- fit$relaxed
  send(as.numeric(Sys.time() - start, units = "secs"))
  send(unlist(lapply(if (is.list(fit$beta)) fit$beta else list(fit$beta), as.matrix), use.names = FALSE))
  send(as.vector(fit$a0))
}
