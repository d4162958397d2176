"""The solver of the dual problem, for a pure L2 penalty."""
