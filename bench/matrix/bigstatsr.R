# One lasso path by bigstatsr, for genotypes.py: Rscript bigstatsr.R BYTES FOLDER FAMILY EPS
#
# Its public functions always fit a path in each of several folds, so this calls the compiled path that they use. That
# standardises the columns, which the penalty factors undo. It returns the point that is best on its validation rows:
# they are the training rows here, so that is the last.
suppressMessages(library(bigstatsr))
arguments <- commandArgs(TRUE)
path <- function(name) file.path(arguments[2], name)
numbers <- function(name) readBin(path(name), "double", file.size(path(name)) / 8)
y <- numbers("y")
centre <- numbers("mean")
scale <- numbers("deviation")
slopes <- numbers("slopes") / scale
alphas <- numbers("alphas")
n <- length(y)
d <- length(centre)
X <- FBM.code256(n, d, code = (0:255) / 100, backingfile = arguments[1], create_bk = FALSE)
none <- matrix(0, n, 0)
eps <- as.numeric(arguments[4])

# Its first pass over the file, which measures the columns. It is timed, but the path takes the values for all rows.
measuring <- system.time(bigstatsr:::summaries(X, y - mean(y), 1:n, 1:d, rep_len(1:2, n), 2))[["elapsed"]]
seconds <- measuring + system.time(fit <- if (arguments[3] == "squared") {
  c(mean(y), bigstatsr:::COPY_cdfit_gaussian_hsr(
    X, y - mean(y), 1:n, 1:d, none, alphas, centre, scale, 1 / scale, slopes, 1, eps, 10000, d,
    1:n, none, y - mean(y), length(alphas), length(alphas)
  ))
} else {
  bigstatsr:::COPY_cdfit_binomial_hsr(
    X, y, numeric(n), 1:n, 1:d, none, alphas, centre, scale, 1 / scale, slopes, 1, eps, 10000, d,
    1:n, none, y, numeric(n), length(alphas), length(alphas)
  )
})[["elapsed"]]
coef <- fit[[2]] / scale
writeBin(c(seconds, fit[[1]] - sum(centre * coef), coef), path("fit"))
