# Fits the graphical lassos that networks.py sends: each message is a count, then that many doubles.
package <- commandArgs(TRUE)[1]
suppressMessages(library(package, character.only = TRUE))

input <- file("stdin", "rb")
output <- file("/dev/stdout", "wb", raw = TRUE)
receive <- function() readBin(input, "double", readBin(input, "double"))
send <- function(values) writeBin(as.double(c(length(values), values)), output)

# None penalises the diagonal. huge would add alpha to it, and has no tolerance; so it gets less, and has no warm start.
fit <- function(S, alpha, tol, last) {
  start <- if (is.null(last)) "cold" else "warm"
  # A warm start must be within alpha of S, or these may never end.
  W <- if (start == "warm" && package != "huge") S + alpha / last$alpha * (last$w - S)
  found <- switch(package,
    glassoFast = glassoFast(S, alpha * off_diagonal, thr = tol, start = start, w.init = W, wi.init = last$wi),
    glasso = glasso(S, alpha, thr = tol, penalize.diagonal = FALSE, start = start, w.init = W, wi.init = last$wi),
    huge = list(wi = huge.glasso(S - alpha * diag(nrow(S)), alpha, verbose = FALSE)$icov[[1]])
  )
  list(w = found$w, wi = found$wi, alpha = alpha)
}

writeBin(as.raw(1), output)
flush(output)
S <- receive()
S <- matrix(S, sqrt(length(S)))
off_diagonal <- 1 - diag(nrow(S))
repeat {
  tol <- receive()
  last <- NULL
  for (alpha in receive()) {
    began <- Sys.time()
    last <- fit(S, alpha, tol, last)
    send(as.numeric(Sys.time() - began, units = "secs"))
    send(as.matrix(last$wi))
    flush(output)
  }
}
