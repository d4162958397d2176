"""The options of a fit, and the count of its passes."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _threads
from .. import _validation as check
from ..result import Iterate, Trace

METHODS = "auto", "bcgd", "bcm", "gd", "gd-backtracking"
ORDERS = {"cyclic": 0, "permuted": 1, "random": 2}  # as in _kernels/order.pxd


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

    def __post_init__(self) -> None:
        check.choice("method", self.method, METHODS)
        check.choice("order", self.order, ("auto", *ORDERS))
        self.tol = check.number("tol", self.tol)
        self.max_passes = min(check.integer("max_passes", self.max_passes, 0), 2**60)
        self.trace = check.flag("trace", self.trace)
        if self.n_threads is not None:
            self.n_threads = check.integer("n_threads", self.n_threads, 1)
        if self.memory is not None:
            self.memory = check.number("memory", self.memory)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {self.callback!r}")
        self.seed = as_seed(self.random_state)

    @property
    def order_code(self) -> int:
        """Permuted order is the default: cyclic order stalls on correlated columns."""
        return ORDERS.get(self.order, ORDERS["permuted"])

    @property
    def watched(self) -> bool:
        return self.trace or self.callback is not None

    @property
    def may_pivot(self) -> bool:
        """Whether a path may take steps that are not sweeps in any order, and show none of them."""
        return self.order == "auto" and not self.watched

    def next_seed(self) -> int:
        self.seed = (6364136223846793005 * self.seed + 1442695040888963407) % 2**64
        return self.seed


def as_seed(random_state: Any) -> int:
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8), "little")
    return check.integer("random_state", random_state, 0) % 2**64


class Monitor:
    """Counts the passes of one fit, and shows each to the trace and the callback.

    A solver adds to `passes`, and asks `may_go_on` before the next one. Only then is `look` called for the
    present (coef, intercept, objective), so an entry includes whatever step followed its pass.
    """

    def __init__(self, options: Options) -> None:
        self.options, self.watched = options, options.watched
        self.passes, self.stopped = 0, False
        self.look: Callable[[], tuple[Any, Any, float]]
        self.objectives: list[float] = []
        self.seconds: list[float] = []
        self.started = time.perf_counter()

    @property
    def remaining(self) -> int:
        return 0 if self.stopped else self.options.max_passes - self.passes

    @property
    def stride(self) -> int:
        """How many passes a kernel may run before it returns."""
        return 1 if self.watched else self.remaining

    def may_go_on(self) -> bool:
        _threads.checkpoint()
        if self.watched and len(self.objectives) <= self.passes:
            self.record()
        return self.remaining > 0

    def record(self) -> None:
        paused = time.perf_counter()
        coef, intercept, objective = self.look()
        while len(self.objectives) <= self.passes:
            n_passes = len(self.objectives)
            self.objectives.append(objective)
            self.seconds.append(paused - self.started)
            if n_passes and self.options.callback is not None and not self.stopped:
                self.stopped = bool(self.options.callback(Iterate(coef, intercept, objective, n_passes)))
        self.started += time.perf_counter() - paused  # watching is not part of the fit's time

    def trace(self, objective: float) -> Trace | None:
        """The trace, ending at the certified objective."""
        if self.watched:
            self.may_go_on()
            self.objectives[-1] = objective
        if not self.options.trace:
            return None
        return Trace(np.array(self.objectives), np.arange(len(self.objectives)), np.array(self.seconds))
