# Writes columns.csv, from this folder: the columns of R's model.matrix, each as its product with the row numbers.
i <- 1:36
frame <- data.frame(a = letters[1 + i %% 2], b = letters[1 + i %% 3], c = letters[1 + (i %/% 6) %% 3], x = sin(i), z = cos(i))
formulas <- c(
  "a + b", "0 + a + b", "a * b", "a + a:b", "a:b", "0 + a:b", "a * x", "a:x", "x + a:x", "a + a:x", "0 + x + a", "a * b * c",
  "a * b * x", "a + b + a:b:c", "a:b + a:b:c", "x * z * b", "(a + b + c)^2", "b:x + a:b", "0 + x:a + z:b", "a / b"
)
rows <- lapply(formulas, function(text) {
  X <- model.matrix(as.formula(paste("~", text)), frame)
  data.frame(formula = text, column = colnames(X), product = signif(drop(i %*% X), 12))
})
write.csv(do.call(rbind, rows), "columns.csv", row.names = FALSE)
