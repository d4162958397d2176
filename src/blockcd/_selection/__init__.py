"""The choice of a model: paths, folds, scores, relaxed fits and leave-one-out."""
