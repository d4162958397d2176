"""Block coordinate descent for sparse models, with a duality gap on every convex answer."""

import inspect as _inspect
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._stored import keep_old_paths as _keep_old_paths
from ._util.absent import absence as _absence
from .certification import Certification, certify
from .cv import CVResult, cross_validate
from .functions import sigmoid, soft_threshold
from .fused import Fused
from .inference import Inference, infer
from .losses import Cox, EpsilonInsensitive, Huber, Loss, NegativeBinomial, Quantile, Tweedie
from .path import solve_path
from .penalty import MCP, SCAD, SLOPE, Penalty
from .plink import Genotypes, read_plink
from .problem import Problem
from .quadratic import QuadraticProblem
from .result import ConvergenceWarning, Path, Result
from .saving import load, save
from .solvers import solve
from .stability import StabilityResult, stability_selection
from .stack import hstack

if TYPE_CHECKING:
    from . import additive as additive
    from . import datasets as datasets
    from . import plot as plot
    from . import theory as theory
    from .estimators import *  # noqa: F403

__version__ = "0.3.0"

_keep_old_paths()

# ruff: noqa: F405 (the estimators come from `__getattr__`)
__all__ = [
    "MCP",
    "SCAD",
    "SLOPE",
    "CVResult",
    "Certification",
    "Classifier",
    "ClassifierCV",
    "ConvergenceWarning",
    "Cox",
    "CoxRegressor",
    "CoxRegressorCV",
    "ElasticNet",
    "ElasticNetCV",
    "EpsilonInsensitive",
    "Fused",
    "GammaRegressor",
    "Genotypes",
    "GraphicalLasso",
    "GraphicalLassoCV",
    "GroupLasso",
    "GroupLassoCV",
    "GroupLassoClassifier",
    "Huber",
    "HuberElasticNet",
    "HuberRegressor",
    "Inference",
    "Lars",
    "LarsCV",
    "Lasso",
    "LassoCV",
    "LassoLars",
    "LassoLarsCV",
    "LassoLarsIC",
    "LinearRegression",
    "LinearSVC",
    "LinearSVR",
    "LogisticRegression",
    "LogisticRegressionCV",
    "Loss",
    "MultiTaskElasticNet",
    "MultiTaskElasticNetCV",
    "MultiTaskLasso",
    "MultiTaskLassoCV",
    "NegativeBinomial",
    "Path",
    "Penalty",
    "PoissonRegressor",
    "Problem",
    "QuadraticProblem",
    "Quantile",
    "QuantileRegressor",
    "Regressor",
    "RegressorCV",
    "Result",
    "Ridge",
    "RidgeCV",
    "RidgeClassifier",
    "RidgeClassifierCV",
    "SparseAdditiveClassifier",
    "SparseAdditiveRegressor",
    "StabilityResult",
    "Tweedie",
    "TweedieRegressor",
    "certify",
    "cross_validate",
    "enet_path",
    "graphical_lasso",
    "hstack",
    "infer",
    "l1_min_c",
    "lars_path",
    "lasso_path",
    "load",
    "read_plink",
    "ridge_regression",
    "save",
    "sigmoid",
    "soft_threshold",
    "solve",
    "solve_path",
    "sparse_encode",
    "stability_selection",
]

_SUBMODULES = "additive", "datasets", "estimators", "plot", "theory"


def __getattr__(name: str) -> Any:
    """Import on first use whatever needs scikit-learn or matplotlib, so that `import blockcd` stays quick."""
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in __all__:
        globals()[name] = getattr(import_module(f"{__name__}.estimators"), name)
        return globals()[name]
    frame = _inspect.currentframe()
    raise _absence(name, frame and frame.f_back)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_SUBMODULES})
