# lassosum's path by bigsnpr, for summary.py: Rscript bigsnpr.R BED FOLDER SHRINK POINTS EPS TOL...
#
# It gets the same blocks. Its Hessian is R + delta I, which is ours over (1 - shrink).
suppressMessages(library(bigsnpr))
arguments <- commandArgs(TRUE)
path <- function(name) file.path(arguments[2], name)
numbers <- function(name) readBin(path(name), "double", file.size(path(name)) / 8)
settings <- as.numeric(arguments[-(1:2)])
shrink <- settings[1]
ends <- numbers("ends")
statistics <- data.frame(beta = numbers("t"), beta_se = 1, n_eff = numbers("n") - 2)
G <- snp_attach(snp_readBed(arguments[1], path("panel")))$genotypes

building <- system.time({
  blocks <- lapply(seq_along(ends[-1]), function(k) snp_cor(G, ind.col = (ends[k] + 1):ends[k + 1], size = 1e6))
  R <- as_SFBM(Matrix::bdiag(blocks), path("correlations"), compact = TRUE)
})[["elapsed"]]
for (k in 4:length(settings)) {
  solving <- system.time(effects <- snp_lassosum2(
    R, statistics, delta = shrink / (1 - shrink), nlambda = settings[2], lambda.min.ratio = settings[3], tol = settings[k]
  ))[["elapsed"]]
  coefs <- effects / with(statistics, sqrt(n_eff + beta^2)) / (1 - shrink)
  writeBin(c(building, solving, coefs), path(paste0("fit", k - 4)))
}
