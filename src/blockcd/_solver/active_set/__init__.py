"""The active-set route: paths under an elastic net, by the compiled driver of `_kernels/path/`."""
