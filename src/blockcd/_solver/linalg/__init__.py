"""Linear algebra that the solvers share: Hessians, their factors and null spaces, and conjugate gradients."""
