"""Solvers of the primal problem on a working set, and the evaluation of their points against all of the data."""
