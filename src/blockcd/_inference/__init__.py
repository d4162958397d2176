"""Standard errors, tests and proofs about the coefficients of a fit."""
