"""Solvers for a penalty that selects nothing: factorisations, dual coordinate ascent and quasi-Newton steps."""
