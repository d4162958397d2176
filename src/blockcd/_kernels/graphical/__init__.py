"""The kernels of the graphical lasso. `_solver/graphical/` describes the method."""
