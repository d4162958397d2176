"""The kernels call SciPy's BLAS and LAPACK with 32-bit integers. Imported before them, this refuses any other SciPy."""

import scipy

if scipy.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {}).get("cython blas ilp64"):
    raise ImportError(
        "blockcd needs a SciPy whose Cython interface to BLAS has 32-bit integers, and this one is ILP64. "
        "Install a wheel of SciPy from PyPI, or a build with that interface in LP64"
    )
