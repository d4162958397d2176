"""The options of a fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util import validation as check
from ..result import Iterate

METHODS = "auto", "bcgd", "bcm", "gd", "gd-backtracking"
ORDERS = {"cyclic": 0, "permuted": 1, "random": 2}  # as in _kernels/order.pxd
MOST_PASSES = 2**60  # kernels count them in 64 bits

# The arguments of `forced`. To force one solver rules out the others, and so it is with the quasi-Newton spaces.
SOLVER_CHOICES = "direct", "row_space", "dual", "interior_point", "quasi_newton", "gram", "active_set", "simplex"
SPACE_CHOICES = "kernel_space", "span_space", "hessian_space", "copied_space", "sampled_space", "diagonal_space"
SWEEP_CHOICES = (
    "gram_cache", "quantised", "hessian", "factorisation", "refinement", "screening", "gradient_steps", "pivots",
)  # fmt: skip
CHOICES = *SOLVER_CHOICES, *SPACE_CHOICES, *SWEEP_CHOICES, "polish"

_forced: ContextVar[dict[str, bool] | None] = ContextVar("forced", default=None)


@contextmanager
def forced(**choices: bool) -> Iterator[None]:
    """Take or avoid some of the `CHOICES`, whatever they cost. This is for tests and benchmarks.

    A choice that a problem does not allow is still not taken. `Result.info` says what ran.
    """
    for name in choices:
        check.choice("a choice", name, CHOICES)
    token = _forced.set((_forced.get() or {}) | choices)
    try:
        yield
    finally:
        _forced.reset(token)


def forced_choice(choices: dict[str, bool], name: str) -> bool | None:
    """Return whether the forced `choices` demand this one or rule it out, or None if they leave it to the router."""
    if name in choices:
        return choices[name]
    for rivals in SOLVER_CHOICES, SPACE_CHOICES:
        if name in rivals and any(choices.get(rival) for rival in rivals):
            return False
    return None


@dataclass
class Options:
    """The arguments of `solve`, checked."""

    method: str = "auto"
    order: str = "auto"
    tol: float = 1e-6
    max_passes: int = 100_000
    x0: Any = None
    random_state: Any = 0
    n_threads: int | None = None
    memory: float | None = None
    trace: bool = False
    callback: Callable[[Iterate], Any] | None = None
    verbose: int = False

    def __post_init__(self) -> None:
        check.choice("method", self.method, METHODS)
        check.choice("order", self.order, ("auto", *ORDERS))
        self.tol = check.number("tol", self.tol)
        self.max_passes = min(check.integer("max_passes", self.max_passes, 0), MOST_PASSES)
        self.trace = check.flag("trace", self.trace)
        if not isinstance(self.verbose, int | np.integer | np.bool_):
            raise TypeError(f"verbose must be True, False or an integer, not {self.verbose!r}")
        if self.n_threads is not None:
            self.n_threads = check.integer("n_threads", self.n_threads, 1)
        if self.memory is not None:
            self.memory = check.number("memory", self.memory)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {self.callback!r}")
        self.has_minimiser = False  # the data have shown it, so the solver is not to guess otherwise
        # This is shown each point that fell short, and may end the fit as having no minimiser.
        self.review: Callable[[Any], bool] | None = None
        self.is_only_scored = False  # nobody reads its coefficients, so exact steps may end sooner
        self.bounded_rmatvec: Callable[..., Any] | None = None  # stands in for that of a matrix, to share its reads
        self.seed = as_seed(self.random_state)
        self.forced = _forced.get() or {}

    def __copy__(self) -> "Options":
        """Every fit makes one, and the general way takes ten times as long."""
        other = object.__new__(Options)
        vars(other).update(vars(self))
        return other

    @property
    def is_followed(self) -> bool:
        """Whether the caller wants to hear of a fit as it goes."""
        return bool(self.trace or self.callback or self.verbose)

    @property
    def order_code(self) -> int:
        """Permuted order is the default: cyclic order stalls on correlated columns."""
        return ORDERS.get(self.order, ORDERS["permuted"])

    def next_seed(self) -> int:
        """Advance the seed by Knuth's linear congruential generator, and return it."""
        self.seed = (6364136223846793005 * self.seed + 1442695040888963407) % 2**64
        return self.seed


def as_seed(random_state: Any) -> int:
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8), "little")
    return check.integer("random_state", random_state, 0) % 2**64
