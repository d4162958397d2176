"""Losses as the solvers see them. `base.py` is the interface, and each implementation is a file beside it."""

from .base import Datafit, Separable
from .cox import Cox
from .hinge import Hinge
from .huber import Huber
from .logistic import Logistic
from .multinomial import Multinomial
from .poisson import Poisson
from .proportions import general_form
from .squared import Squared
from .squared_hinge import SquaredHinge
from .tweedie import Gamma

__all__ = ["BY_NAME", "Datafit", "Separable", "general_form"]

KINDS = Squared, Logistic, Multinomial, Poisson, Gamma, Cox, Huber, Hinge, SquaredHinge
BY_NAME = {kind.name: kind for kind in KINDS}
