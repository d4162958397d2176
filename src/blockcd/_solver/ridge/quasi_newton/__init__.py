"""The quasi-Newton solver, for a smooth loss with a pure L2 penalty."""
