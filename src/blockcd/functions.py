"""Whole-vector functions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from ._util import validation as check
from ._util.docs import plain_signature


@plain_signature
def soft_threshold(x: ArrayLike, t: ArrayLike) -> Any:
    """Shrink numbers towards zero.

    It is `sign(x) * max(|x| - t, 0)`, the proximal map of `t |x|`.

    Parameters
    ----------
    x : array
        The numbers.
    t : float or array
        The thresholds, at least 0.

    Returns
    -------
    array
        Elementwise.

    Examples
    --------
    >>> import blockcd as bc
    >>> bc.soft_threshold([-3, 0.5, 2], 1)
    array([-2.,  0.,  1.])
    """
    values, threshold = check.numeric("x", x), check.numeric("t", t)
    check.require("t", threshold >= 0, "a threshold must be at least 0", threshold)
    dtype = values.dtype if values.dtype.kind == "f" else np.float64
    with np.errstate(over="ignore"):  # a threshold past the range of float32 acts as inf
        values, threshold = values.astype(dtype, copy=False), threshold.astype(dtype, copy=False)
    return values - np.clip(values, -threshold, threshold)


@plain_signature
def sigmoid(z: ArrayLike) -> Any:
    """Compute 1 / (1 + exp(-z)), without overflow at any magnitude.

    Parameters
    ----------
    z : array
        The scores.

    Returns
    -------
    array
        Elementwise.

    Examples
    --------
    >>> import blockcd as bc
    >>> bc.sigmoid([-1000, 0, 1000])
    array([0. , 0.5, 1. ])
    """
    values = check.numeric("z", z)
    return expit(values if values.dtype.kind == "f" else values.astype(np.float64))
