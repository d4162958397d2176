"""Huber regression together with its scale (Huber, 1981; Owen, 2007).

With r the residuals, the objective is the penalty plus the mean of s + s H(r / s), where H(z) is z^2 up to a size of
epsilon and linear beyond. It is jointly convex in the coefficients and the scale s.

`winsorised.py` takes steps on one Gram matrix, which settle most problems. `search.py` takes any problem, and fits the
Huber loss at one scale after another. Both take the problem as least squares under the same penalty.
"""
