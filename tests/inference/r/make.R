# Writes cohort.csv, which is simulated, and values.txt, which holds what R makes of it. Run it in this folder.
library(MASS); library(nnet); library(sandwich); library(survival)

set.seed(1)
n <- 240
d <- data.frame(
  age = round(rnorm(n, 60, 10)), dose = round(rexp(n), 2), site = sample(c("a", "b", "c", "d"), n, TRUE),
  firm = sample(12, n, TRUE), year = sample(8, n, TRUE), w = 1.0 * sample(4, n, TRUE), exposure = round(runif(n, 0.2, 2), 2)
)
score <- with(d, 0.03 * (age - 60) + 0.3 * dose + 0.5 * (site == "c") + rnorm(12, sd = 0.3)[firm])
d$value <- round(score + rnorm(n) * (1 + d$dose), 3)
d$flag <- rbinom(n, 1, plogis(score))
d$successes <- rbinom(n, d$w, plogis(score))
d$count <- rnbinom(n, size = 2, mu = d$exposure * exp(score))
d$cost <- round(rgamma(n, 2, 2 / exp(score)), 3) + 0.001
d$class <- cut(score + rlogis(n), c(-Inf, 0, 1, Inf), labels = FALSE) - 1
d$start <- 1.0 * sample(0:3, n, TRUE)
d$time <- d$start + ceiling(rexp(n, exp(score) / 12))
d$cause <- sample(0:2, n, TRUE, c(0.25, 0.5, 0.25))
d$event <- as.integer(d$cause > 0)
d$set <- rep(1:(n / 4), each = 4)
d$case <- as.integer(ave(score + rlogis(n), d$set, FUN = rank) == 4)
write.csv(d, "cohort.csv", row.names = FALSE, quote = FALSE)

lines <- character()
put <- function(model, name, values) {
  lines <<- c(lines, paste(model, name, paste(format(as.vector(values), digits = 12, trim = TRUE), collapse = " ")))
}
errors <- function(covariance) sqrt(diag(covariance))
criteria <- function(model, fit) put(model, "criteria", c(logLik(fit), attr(logLik(fit), "df"), AIC(fit), BIC(fit)))
tight <- glm.control(1e-14, 200)

fits <- list(
  squared = lm(value ~ age + dose + site, d),
  weighted = lm(value ~ age + dose + site, d, weights = w),
  origin = lm(value ~ 0 + age + dose + site, d),
  logistic = glm(flag ~ age + dose + site, binomial, d, weights = w, control = tight),
  binomial = glm(successes / w ~ age + dose + site, binomial, d, weights = w, control = tight),
  poisson = glm(count ~ age + dose + site, poisson, d, weights = w, offset = log(exposure), control = tight),
  quasi = glm(count ~ age + dose + site, quasipoisson, d, control = tight),
  gamma = glm(cost ~ age + dose + site, Gamma("log"), d, weights = w, control = tight),
  negative_binomial = glm(count ~ age + dose + site, negative.binomial(2), d, control = tight)
)
for (model in names(fits)) {
  fit <- fits[[model]]
  table <- coef(if (model == "negative_binomial") summary(fit, dispersion = 1) else summary(fit))
  put(model, "coef", table[, 1]); put(model, "classical", table[, 2]); put(model, "p", table[, 4])
  for (type in c("HC0", "HC1", "HC3")) put(model, type, errors(vcovHC(fit, type)))
  put(model, "one_way", errors(vcovCL(fit, d$firm)))
  put(model, "two_way", errors(vcovCL(fit, d[c("firm", "year")])))
  if (model != "quasi") criteria(model, fit)
}
put("weighted", "interval", t(confint(fits$weighted, level = 0.9)))
put("weighted", "site", unlist(drop1(fits$weighted, test = "F")["site", c("F value", "Df", "Pr(>F)")]))

fit <- multinom(class ~ age + dose + site, d, reltol = 1e-15, maxit = 1000, trace = FALSE, Hess = TRUE)
put("multinomial", "coef", t(coef(fit))); put("multinomial", "classical", errors(vcov(fit)))
criteria("multinomial", fit)

close <- coxph.control(1e-11, toler.chol = 1e-13)
coxes <- list(
  efron = coxph(Surv(time, event) ~ age + dose + site, d, control = close),
  breslow = coxph(Surv(time, event) ~ age + dose + site, d, ties = "breslow", control = close),
  delayed = coxph(Surv(start, time, event) ~ age + dose + site + strata(flag), d, weights = w, control = close)
)
for (model in names(coxes)) {
  fit <- coxes[[model]]
  put(model, "coef", coef(fit)); put(model, "classical", errors(vcov(fit)))
  put(model, "HC0", errors(vcov(update(fit, cluster = seq_len(n)))))
  put(model, "one_way", errors(vcov(update(fit, cluster = firm))))
  criteria(model, fit)
  for (type in c("martingale", "deviance")) put(model, type, head(residuals(fit, type), 20))
  schoenfeld <- residuals(fit, "schoenfeld")
  put(model, "schoenfeld", colSums(schoenfeld * seq_len(nrow(schoenfeld))))
  put(model, "zph", t(cox.zph(fit)$table))
}

fit <- clogit(case ~ age + dose + strata(set), d)
put("conditional", "coef", coef(fit)); put("conditional", "classical", errors(vcov(fit)))

expanded <- finegray(Surv(time, factor(cause)) ~ age + dose + id, transform(d, id = seq_len(n)), etype = "1")
fit <- coxph(Surv(fgstart, fgstop, fgstatus) ~ age + dose, expanded, weights = fgwt, cluster = id, control = close)
put("fine_gray", "coef", coef(fit)); put("fine_gray", "one_way", errors(vcov(fit)))

writeLines(lines, "values.txt")
