"""Random problems, each a function of its seed alone, over every loss, penalty, option, scale and format."""

import tempfile
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from oracle import KINKED, LOG_LINKS, LOSSES, STORAGES, SURVIVAL, Case

import blockcd as bc

# Rows and columns, as ranges, and how often each is drawn. The last four reach the routes for large problems.
SHAPES = [
    ((1, 6), (1, 6), 0.1),
    ((6, 80), (1, 40), 0.55),
    ((15, 80), (80, 600), 0.15),
    ((200, 3000), (2, 40), 0.12),
    ((150, 500), (80, 300), 0.05),
    ((500, 900), (500, 1200), 0.02),
    ((8000, 30000), (20, 80), 0.01),
]
# Large enough for 16-bit columns, Gram matrices, the dual solver and threads: tall, long, square and wide.
MEDIUM_SHAPES = [
    ((5000, 40000), (10, 120), 1),
    ((3000, 6000), (150, 600), 1),
    ((600, 1800), (500, 1800), 1),
    ((100, 500), (3000, 12000), 1),
]
SPARSE_SHAPES = [((2000, 4000), (1000, 2000), 1), ((800, 1500), (3000, 6000), 1)]  # the checks hold them dense


def wide_indices(X):
    X = sp.csc_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


FORMATS = STORAGES | {"coo": sp.coo_array, "int64 indices": wide_indices, "strided": lambda X: X.repeat(2, 1)[:, ::2]}


def mapped(X, order):
    with tempfile.TemporaryFile() as file:  # the map outlives the name
        on_disk = np.memmap(file, X.dtype, "w+", shape=X.shape, order=order)
    on_disk[:] = X
    return on_disk


def chunked(X, convert):
    import dask.array as da

    lazy = da.from_array(X, (len(X) // 3 + 1, X.shape[1] // 2 + 1), name=False)
    return lazy.map_blocks(convert, meta=convert(X[:0, :0]))


OUTSIDE = {
    "row-major map": lambda X: mapped(X, "C"),
    "column-major map": lambda X: mapped(X, "F"),
    "dense chunks": lambda X: chunked(X, np.asarray),
    "sparse chunks": lambda X: chunked(X, sp.csr_array),
}


@dataclass
class Draw:
    case: Case
    storage: str
    dtype: type
    options: dict  # of solve; empty at default settings
    points: int  # of a path, or 0 for one fit
    notes: list
    budget: dict = field(default_factory=dict)  # the `memory` option, for X outside memory

    def problem(self):
        return self.case.problem(lambda X: (FORMATS | OUTSIDE)[self.storage](X.astype(self.dtype)))

    def at(self, alpha):
        """The case with its penalty times alpha."""
        scaled = {name: alpha * self.case.penalty.get(name, 0) for name in ("l1", "l2", "group")}
        return replace(self.case, penalty=self.case.penalty | scaled)

    def __str__(self):
        case = self.case
        words = [case.loss, "{} x {}".format(*case.X.shape), self.storage, self.dtype.__name__, *self.notes]
        words += [repr(bc.Penalty(**case.penalty)), *case.options, *self.options, *["path"] * bool(self.points)]
        return ", ".join(words + [f"{name}={value:.3g}" for name, value in self.budget.items()])


class Dice:
    def __init__(self, seed):
        self.rng, self.notes = np.random.default_rng(seed), []

    def chance(self, probability, note=None):
        happens = self.rng.random() < probability
        self.notes += [note] if happens and note else []
        return happens

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def power(self, low, high, size=None):
        return 10.0 ** self.rng.uniform(low, high, size)


def draw(seed, shapes=SHAPES, design=None, losses=LOSSES):
    dice = Dice(seed)
    loss = dice.pick(*losses, "squared", "squared", "logistic")
    odds = np.array([share for _, _, share in shapes])
    rows, columns, _ = shapes[dice.rng.choice(len(shapes), p=odds / odds.sum())]
    n, d = int(dice.rng.integers(*rows)), int(dice.rng.integers(*columns))
    n = n if loss in ("squared", "tasks", "huber") else max(n, 4)
    n = min(n, 1500) if loss in SURVIVAL else n  # the checks hold every risk set
    dtype = dice.pick(*[np.float64] * 6, np.float32, np.float32, np.int8)

    X = (design or matrix)(dice, n, d, dtype)
    y, y_unit = labels(dice, loss, X)
    options = {name: True for name in ("fit_intercept", "standardize") if dice.chance(0.5)}
    if dice.chance(0.3):
        weights = dice.pick(dice.rng.integers(0, 4, n), dice.power(-2, 2, n)) * dice.pick(1, 1, 1e-30, 1e30)
        weights[:4] = weights.max() or 1  # these rows hold every class
        options["sample_weight"] = weights
    if dice.chance(0.25):
        options["offset"] = y_unit * dice.pick(0.3, 2) * dice.rng.standard_normal(n)
    if loss in SURVIVAL and dice.chance(0.3):
        options["strata"] = dice.rng.integers(dice.pick(2, 5, n // 3), size=n)
    if dtype is not np.int8:
        X = distort(dice, X, dtype, options.get("fit_intercept", False) or loss in SURVIVAL)
    case = Case(X, y, loss, {}, options, y_unit * dice.pick(0.1, 1, 3) if loss == "huber" or "epsilon" in loss else 1)
    points = dice.pick(2, 5, 20) if dice.chance(0.2) else 0
    case.penalty = penalty(dice, case, y_unit, points)
    return Draw(case, dice.pick(*FORMATS), dtype, settings(dice, case, y_unit), points, dice.notes)


def draw_medium(seed):
    """A problem that reaches the fast routes. Nearly half lie outside memory, under a budget below its dense size."""
    dice = Dice([seed, 1])  # not the stream of `draw`
    if dice.chance(0.2):
        drawn, inside, outside = draw(seed, SPARSE_SHAPES, sparse_matrix), ("csc", "csr"), ["sparse chunks"]
    else:
        drawn, inside, outside = draw(seed, MEDIUM_SHAPES, rough_matrix), ("columns", "rows"), list(OUTSIDE)[:3]
    if drawn.case.loss in KINKED or dice.chance(0.5):
        return replace(drawn, storage=dice.pick(*inside))
    size = drawn.case.X.size * np.dtype(drawn.dtype).itemsize
    return replace(drawn, storage=dice.pick(*outside), budget=dict(memory=dice.pick(0.3, 0.9) * size))


def sparse_matrix(dice, n, d, dtype):
    """A few dozen entries in a row, and some columns far fuller than others, as with words in documents."""
    X, count = np.zeros((n, d)), n * dice.pick(5, 15, 40)
    columns = (d * dice.rng.random(count) ** dice.pick(1, 2, 4)).astype(int)
    values = dice.pick(1, dice.rng.geometric(0.3, count).clip(max=100), dice.rng.standard_normal(count))
    X[dice.rng.integers(n, size=count), columns] = np.ceil(values) if dtype is np.int8 else values
    return X


def rough_matrix(dice, n, d, dtype):
    """`matrix`, with what is hard on rounded columns and on Gram matrices."""
    rng, X = dice.rng, matrix(dice, n, d, dtype)
    if dice.chance(0.2, "rare columns"):
        X[:, ::4] = rng.random(X[:, ::4].shape) < dice.power(-3, -1)
    if dtype is np.int8:
        return X
    if dice.chance(0.2, "chained"):
        step = dice.pick(0.5, 0.2, 0.05)
        for j in range(1, d):
            X[:, j] = np.sqrt(1 - step**2) * X[:, j - 1] + step * X[:, j]
    if dice.chance(0.2, "heavy tails"):
        X *= rng.lognormal(0, dice.pick(1, 2), X.shape)
    if dice.chance(0.2, "outliers"):
        X[rng.integers(n, size=10), rng.integers(d, size=10)] *= dice.power(2, 6)
    return X


def matrix(dice, n, d, dtype):
    rng = dice.rng
    X = rng.standard_normal((n, d))
    if dice.chance(0.4, "correlated"):
        rank = dice.pick(1, 3)
        X += dice.pick(1, 3, 30) * rng.standard_normal((n, rank)) @ rng.standard_normal((rank, d))
    if dice.chance(0.15, "0/1"):
        X = 1.0 * (X > 0.8)
    elif dtype is np.int8:
        X = np.round(X / abs(X).max() * 100)
    if dice.chance(0.4, "zeros"):
        X *= rng.random((n, d)) < dice.pick(0.03, 0.2, 0.6)
    if dice.chance(0.15, "repeated columns"):
        X[:, rng.integers(d, size=d // 3 + 1)] = X[:, rng.integers(d, size=d // 3 + 1)]
    if dice.chance(0.1, "repeated rows"):
        X[n // 2 :] = X[: n - n // 2]
    if dice.chance(0.15, "constant columns"):
        X[:, rng.integers(d, size=2)] = 0, 3
    return X


def distort(dice, X, dtype, intercept):
    """Units and means that the labels know nothing of."""
    d, wide = X.shape[1], dtype is np.float64
    if dice.chance(0.2, "means"):
        X = X + dice.pick(1, 10, 1e3, 1e6 if wide else 1e3) ** (1 if intercept else 0.3) * (dice.rng.random(d) < 0.5)
    if dice.chance(0.2, "mixed scales"):
        X = X * dice.power(-2, 4, d)
    if dice.chance(0.2, "scaled"):
        X = X * dice.pick(1e-2, 1e3, 1e-10, 1e10, *[1e-60, 1e60] * wide)
    return X.astype(dtype).astype(float)


def labels(dice, loss, X):
    """Labels, and the size of the scores that fit them."""
    rng, d = dice.rng, X.shape[1]
    outputs = dice.pick(2, 3, 4) if loss in ("tasks", "multinomial", "counts") else 1
    Z = X @ (rng.standard_normal((d, outputs)) * (rng.random((d, 1)) < dice.pick(3 / d, 0.3, 1)))
    Z = (Z - Z.mean(axis=0)) / (1e-9 + Z.std(axis=0)) + dice.pick(0, 0, 0.5, -2)
    noise = 0 if dice.chance(0.1, "noiseless") else dice.pick(0.1, 1, 1, 3)
    noisy = Z + noise * rng.standard_t(2 if loss == "huber" else 10, Z.shape)
    if loss in SURVIVAL:
        stop = np.exp(-dice.pick(1, 5) * np.clip(noisy[:, 0], -50, 50))
        stop = np.ceil(dice.pick(1, 10) * stop) if dice.chance(0.5, "ties") else stop
        event = (rng.random(len(X)) < dice.pick(0.1, 0.7, 1)) | (np.arange(len(X)) < 4)
        start = [stop * rng.random(len(X)) * (rng.random(len(X)) < 0.7)] if dice.chance(0.3, "delayed entry") else []
        return np.column_stack([*start, stop, event]), 1
    if loss in ("proportions", "counts"):
        y = 1.0 * rng.poisson(dice.pick(1, 30) * np.exp(np.minimum(Z if outputs > 1 else np.c_[Z, -Z], 6)))
        y[0] += 1
        return y if outputs > 1 else y[:, 0] / np.maximum(y.sum(axis=1), 1), 1
    if loss in LOG_LINKS:
        mean = dice.pick(0.3, 1, 1, 1e3) * np.exp(np.minimum(Z[:, 0], 6))
        y = 1.0 * rng.poisson(mean)
        y[0] += 1
        if loss in ("gamma", "tweedie"):
            y = (mean if loss == "gamma" else y) * rng.gamma(dice.pick(0.5, 5), 1, len(y))
        return y, 1
    if loss in ("logistic", "multinomial", "hinge", "squared_hinge"):
        y = 1.0 * (noisy.argmax(axis=1) if outputs > 1 else noisy[:, 0] > 0)
        y[: max(outputs, 2)] = range(max(outputs, 2))
        return 2 * y - 1 if "hinge" in loss else y, 1
    y = noisy if loss == "tasks" else noisy[:, 0]
    if dice.chance(0.02, "constant y"):
        y = np.full_like(y, dice.pick(0, 0.7))
    unit = dice.pick(1e-2, 1e4, 1e-40, 1e40) if not loss.startswith("own") and dice.chance(0.25, "scaled y") else 1
    return unit * y, unit


def penalty(dice, case, y_unit, points):
    rng, X, d = dice.rng, case.X, case.X.shape[1]
    spreads = X.std(axis=0) / case.scale
    x_unit = np.median(spreads[np.ptp(X, axis=0) > 0]) if np.ptp(X, axis=0).any() else abs(X).max() or 1
    x_unit = x_unit or 1
    strength = dice.power(*((-4, -2) if X.size < 2e4 and dice.chance(0.15, "weak") else (-2, 0)))
    terms = dice.pick("l1", "l1", "l1", "l2", "l1 l2", "l1 l2", "group", "group", "group l1", "group l2", "group l1 l2")
    if case.loss in KINKED and dice.chance(0.3):
        terms = "l2"
    elif not points and X.size < 1e5 and dice.chance(0.08):
        terms = ""
    slope = y_unit if case.loss in KINKED else 1  # its derivatives have no units
    chosen = {
        name: strength * x_unit * (x_unit if name == "l2" else y_unit) * dice.power(-1, 0) / slope
        for name in terms.split()
    }
    if "group" in chosen and dice.chance(0.85):
        labels = rng.integers(d // dice.pick(2, 4, 10, 300) + 1, size=d)
        chosen["groups"] = np.sort(labels) if dice.chance(0.5) else labels
        if dice.chance(0.25):
            chosen["group_weights"] = odd_weights(dice, len(np.unique(labels)), zeros=d < 100)
    if dice.chance(0.25):
        chosen["weights"] = odd_weights(dice, d, zeros=True)
    if dice.chance(0.25):
        reach = np.inf if "group" in chosen else 0.1 * y_unit / x_unit / case.scale
        lower, upper = (np.where(rng.random(d) < 0.3, side * reach, side * np.inf) for side in (-1, 1))
        lower[rng.random(d) < dice.pick(0.2, 1)] = 0
        if "group" not in chosen and "weights" not in chosen and dice.chance(0.3, "bounds that exclude 0"):
            lower[0] = 0.1 * y_unit / (abs(X[:, 0]).max() or x_unit)
            upper[0] = dice.pick(lower[0], np.inf)
        chosen |= dict(lower=lower, upper=upper)
    return chosen


def odd_weights(dice, count, zeros):
    weights = dice.power(-0.7, 0.7, count)
    weights[dice.rng.integers(count, size=dice.pick(0, 1, 3))] = np.inf
    weights[dice.rng.integers(count, size=dice.pick(0, 1, 3) * zeros)] = 0
    return weights


def settings(dice, case, y_unit):
    if dice.chance(0.65):
        return {}
    d = case.X.shape[1]
    shape = (case.n_outputs, d) if case.n_outputs > 1 else (d,)
    sizes = abs(case.X).max(axis=0)
    x0 = dice.pick(0.01, 1, 100) * y_unit * dice.rng.standard_normal(shape) / np.where(sizes > 0, sizes, np.inf)
    choices = {
        "tol": dice.pick(0.1, 1e-3, 1e-9),
        "max_passes": dice.pick(0, 1, 3, 20),
        "order": dice.pick("cyclic", "permuted", "random"),
        "x0": x0,
        "n_threads": 3,
        "memory": 0,
        "random_state": 7,
    }
    return {name: value for name, value in choices.items() if dice.chance(0.3)}
