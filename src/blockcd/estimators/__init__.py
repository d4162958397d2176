"""Scikit-learn estimators. Each is also an attribute of `blockcd`."""

# ruff: noqa: F403 (each module states its names in `__all__`)
from .additive import *
from .bounds import *
from .classification import *
from .coding import *
from .general import *
from .glm import *
from .huber import *
from .least_angle import *
from .logistic_cv import *
from .networks import *
from .paths import *
from .regression import *
from .regression_cv import *
from .ridge import *
from .ridge_cv import *
from .survival import *
