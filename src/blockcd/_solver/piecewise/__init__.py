"""Solvers for losses with a kink: the method of multipliers and an interior-point method."""
