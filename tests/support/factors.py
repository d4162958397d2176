"""Random data frames as they really come: rare, nested and eventless levels, free factors, repeats and outliers."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from folded import judged, sorted_l1
from generate import Dice, chunked, labels, mapped
from optimality import assert_honest, polish, violation
from oracle import KINKED, LOSSES, SURVIVAL, Case
from recession import runs_away

import blockcd as bc

BOUNDED_SLOPE = "huber", "quantile", "epsilon"
MILD = 1e3  # an outlier that is far from every fit, but inflates the objective by little
MODEST = 1e4  # times the size of the scores: what a coefficient may add to them, unless it runs away


@dataclass
class FrameDraw:
    frame: pd.DataFrame
    case: Case  # on the indicators
    kind: type  # of the penalty
    storage: str
    task: str  # "fit", "path" or "cv"
    mild_y: np.ndarray | None  # if y has gross outliers: the same with mild ones
    notes: list

    @property
    def strengths(self):
        return np.linspace(1, 0.3, self.case.X.shape[1]) * self.case.penalty["l1"]

    def problem(self, alpha=1.0):
        case, changes = self.at(alpha), {}
        if self.kind is bc.SLOPE:
            changes["penalty"] = bc.SLOPE(alpha * self.strengths)
        elif self.kind is not bc.Penalty:
            changes["penalty"] = self.kind(**case.penalty)
        if self.storage == "tall":
            import dask.array as da

            changes["y"] = da.from_array(case.y, (len(case.y) // 3 + 1, *case.y.shape[1:]))
        X = {
            "frame": lambda: self.frame,
            "dense": lambda: case.X,
            "sparse": lambda: sp.csc_array(case.X),
            "map": lambda: mapped(case.X, "C"),
            "tall": lambda: chunked(case.X, np.asarray),
        }[self.storage]()
        return case.problem().replace(X=X, **changes)

    def at(self, alpha):
        scaled = {name: alpha * self.case.penalty.get(name, 0) for name in ("l1", "l2", "group")}
        return replace(self.case, penalty=self.case.penalty | scaled)

    def __str__(self):
        case = self.case
        terms = [f"{name}={case.penalty[name]:.2g}" for name in ("l1", "l2", "group") if name in case.penalty]
        words = [case.loss, "{} x {}".format(*case.X.shape), self.storage, self.task, self.kind.__name__, *terms]
        return ", ".join([*words, *self.notes, *case.options])


def draw_frame(seed):
    dice = Dice([seed, 2])
    rng, loss = dice.rng, dice.pick(*LOSSES, "logistic", "poisson")
    n = int(rng.integers(*dice.pick((30, 100), (100, 300), (100, 300), (300, 1500))))
    n = min(n, 250) if loss in SURVIVAL else n  # the checks hold every pair
    frame = columns(dice, n)
    X = pd.concat([pd.get_dummies(frame[[name]], dtype=float) for name in frame], axis=1)
    sources = np.array([name.split("_")[0] for name in X])
    X = X.to_numpy()
    y, unit = labels(dice, loss, X / np.where(X.std(axis=0) > 0, X.std(axis=0), 1))
    y = y / unit
    if dice.chance(0.5, "eventless"):
        y = without_events(dice, loss, y, frame)
    mild_y = None
    if loss in BOUNDED_SLOPE and dice.chance(0.5, "outliers"):
        rows = rng.choice(n, dice.pick(1, 1, 3), replace=False)
        mild_y, signs = y.copy(), rng.choice([-1, 1], len(rows))
        mild_y[rows], y[rows] = MILD * signs, dice.pick(1e8, 1e8, 1e12, 1e30) * signs

    options = {"fit_intercept": True} if dice.chance(0.9) else {}
    options |= {"standardize": True} if dice.chance(0.6) else {}
    if dice.chance(0.2):
        options["sample_weight"] = np.where(np.arange(n) < 4, 1, rng.integers(0, 4, n))
    if dice.chance(0.2):
        options["offset"] = rng.standard_normal(n)
    if loss in SURVIVAL and dice.chance(0.3):
        options["strata"] = dice.pick(rng.integers(3, size=n), pd.factorize(frame["f0"])[0])
    task = dice.pick("fit", "fit", "path", "path", "cv")
    kinds = [bc.Penalty] * 5 + [bc.MCP, bc.SCAD] * (loss not in KINKED)
    kind = dice.pick(*kinds, *[bc.SLOPE] * (loss not in (*KINKED, "tasks", "multinomial", "counts")))
    case = Case(X, y, loss, frame_penalty(dice, kind, sources, task), options)
    storage = dice.pick(*["frame"] * 6, "dense", "sparse", "map", "tall")
    if storage == "tall" and (task == "cv" or loss in KINKED):
        storage = "frame"
    return FrameDraw(frame, case, kind, storage, task, mild_y, dice.notes)


def columns(dice, n):
    rng, found = dice.rng, {}
    for j in range(dice.pick(1, 2, 4)):
        count = min(dice.pick(2, 3, 6, 15, 40), n // 6)
        codes = rng.choice(count, n, p=rng.dirichlet(np.full(count, dice.pick(0.3, 1, 10))))
        codes[rng.integers(n)] = count * dice.chance(0.3)  # perhaps a level of one row
        found[f"f{j}"] = codes
    if dice.chance(0.25, "nested"):
        found["nested"] = 3 * found["f0"] + rng.integers(dice.pick(1, 2), size=n)
    found = {name: [f"L{code:03d}" for code in codes] for name, codes in found.items()}
    for j in range(dice.pick(1, 3, 8)):
        found[f"x{j}"] = rng.standard_normal(n) * dice.pick(1, 1, 100) + dice.pick(0, 0, 5)
    if dice.chance(0.25, "repeated"):
        found["again"] = found["x0"] * dice.pick(1, -2)
    if dice.chance(0.2, "rare number"):
        found["rare"] = (rng.random(n) < 0.04) * rng.uniform(0.5, 2, n)
    return pd.DataFrame(found)


def without_events(dice, loss, y, frame):
    """Take the events from the rarest levels of a factor, or all but one of them. The first rows keep every class."""
    y, counts = y.copy(), frame["f0"].value_counts()
    rows = np.flatnonzero(frame["f0"].isin(counts.index[1:][-dice.pick(1, 2) :]))
    rows = rows[rows > 3][dice.pick(0, 0, 1) :]
    if loss in (*SURVIVAL, "counts"):
        y[rows, -1] = 0
    elif loss in ("logistic", "proportions", "multinomial", "poisson", "tweedie", "negative_binomial"):
        y[rows] = 0
    elif "hinge" in loss:
        y[rows] = -1
    return y


def frame_penalty(dice, kind, sources, task):
    strength = dice.power(-2.5, -1)
    if kind is bc.SLOPE:
        return {"l1": strength}
    terms = dice.pick("l1", "l1", "l1", "group", "group", "group l1", "l1 l2")
    if kind is bc.Penalty and dice.chance(0.2):
        terms = dice.pick("l2", "l2" if task != "fit" else "")
    chosen = dict.fromkeys(terms.split(), strength)
    names = np.unique(sources)
    free = np.isin(names, dice.pick([], ["f0"], ["f0"], ["f0", "nested", "f1"], ["f0", "rare"], ["x0", "again", "f0"]))
    free[names == "x0"] &= not free.all()
    if free.any():
        dice.notes.append(f"free {'+'.join(names[free])}")
        chosen["weights"] = 1.0 * ~np.isin(sources, names[free])
    if "group" in chosen:
        chosen["groups"] = names.searchsorted(sources)
        chosen["group_weights"] = np.sqrt(np.bincount(chosen["groups"])) * ~free
    if dice.chance(0.1, "bounds"):
        chosen["lower"] = np.where(np.isin(sources, ["f0", "x0"]), 0, -np.inf)
    return chosen


def fits_of(drawn):
    """Each alpha that is to be checked, with its fit."""
    problem, options = drawn.problem(), {"memory": 1e6} if drawn.storage == "map" else {}
    if drawn.task == "fit":
        return [(1.0, bc.solve(problem, **options))]
    if drawn.task == "path":
        path = bc.solve_path(problem, 20, eps=0.01, **options)
        assert_starts_at_the_top(drawn, path)
    else:
        folds = np.arange(len(drawn.frame)) % 3
        found = bc.cross_validate(problem, 12, cv=folds, eps=0.03, **options)
        assert np.isfinite(found.scores).all(), "a score is not finite"
        path = found.path
    statuses = [point.status for point in path]
    checked = {0, len(path) // 2, len(path) - 1, *map(statuses.index, set(statuses))}
    return [(path.alphas[i], path[i]) for i in sorted(checked)]


def free_columns(case):
    held = (case.penalty.get("l1", 0) + case.penalty.get("l2", 0)) * case.column_values("weights", 1) > 0
    for members, weight in case.groups() if case.penalty.get("group") else ():
        held[members] |= weight > 0
    return ~held


def assert_starts_at_the_top(drawn, path):
    """No penalised coefficient has moved at the first alpha, and some has just below it."""
    case = drawn.case
    if case.penalty.get("l2") or drawn.kind in (bc.MCP, bc.SCAD) or case.loss in KINKED or path.alphas[0] < 1e-9:
        return
    penalised = ~free_columns(case)
    assert abs(path[0].coef[..., penalised]).max() < 1e-4, "the grid starts too low"
    below = bc.solve(drawn.problem(0.98 * path.alphas[0]), tol=1e-9)
    no_signal = abs(path.alphas[0] - 1) < 1e-6
    assert no_signal or below.coef[..., penalised].any(), "the grid starts too high"


def levelled(drawn, case, result):
    """The coefficients on which MCP or SCAD is at its highest."""
    gamma, sizes = drawn.kind().gamma, abs(np.atleast_2d(result.coef)) * case.scale
    weights = case.column_values("weights", 1)
    level = (sizes >= gamma * case.penalty["l1"] * weights) & (case.penalty["l2"] * weights == 0)
    for members, weight in case.groups() if case.penalty["group"] else ():
        level[:, members] &= np.linalg.norm(sizes[:, members]) >= gamma * case.penalty["group"] * weight
    return level


def judge_frame(drawn, alpha, result):
    """Return what became of one fit, or raise an AssertionError if it is wrong."""
    case, concave = drawn.at(alpha), drawn.kind in (bc.MCP, bc.SCAD)
    assert np.isfinite(result.objective) and np.isfinite(result.coef).all(), "not finite"
    if result.status not in ("converged", "no_minimiser"):
        return "unconverged", repr(result)
    free = levelled(drawn, case, result) if concave else free_columns(case)
    endless = runs_away(case, free)
    assert endless == (result.status == "no_minimiser"), f"{result.status}, but the linear programme says otherwise"
    assert endless == bool(result.info.get("runaway")), "the runaway columns are not named"

    names = drawn.problem().feature_names or [f"x{j}" for j in range(case.X.shape[1])]
    others = ~np.isin(names, result.info.get("runaway", ()))
    added = abs(np.atleast_2d(result.coef) * abs(case.X).max(axis=0))[:, others].max(initial=0)
    assert added <= MODEST * (1 + abs(case.y).max()), f"a coefficient adds {added:.2g} to the scores"

    vanished = result.objective < 1e-9 or (concave and loss_of(case, result) < 1e-7)
    if concave:
        objective, distance = judged(case, drawn.kind, drawn.kind().gamma, result)
        assert abs(objective - result.objective) <= 1e-8 * objective + 1e-12, f"the objective is really {objective!r}"
        if distance > (1e-3 if endless else 1e-4) and not vanished:  # a runaway stops where its slope is small
            return "unconfirmed", f"{result!r}, violation {distance:.2g}"
    elif drawn.kind is bc.SLOPE:
        best = bc.solve(replace(drawn, storage="dense").problem(alpha), tol=1e-10)
        assert_honest(sorted_l1(replace(case, penalty={}), alpha * drawn.strengths), result, best, 1e-6)
    else:
        best = polish(case, result)
        assert_honest(case, result, best, 1e-6)
        excess = case.objective(result.coef, result.intercept) - case.objective(best.coef, best.intercept)
        assert excess <= 1e-6 * result.objective + 1e-12, f"it is {excess:.2g} above the infimum"
        if drawn.mild_y is not None:
            assert_ignores_outliers(replace(case, y=drawn.mild_y), result)
        elif case.loss in KINKED and case.penalty["group"]:  # `violation` has no exact test for a group at zero
            assert result.objective - case.optimum() <= result.gap + 1e-13, "cvxpy does better"
        elif not vanished and (distance := violation(case, best)) > 1e-5:
            return "unconfirmed", f"{result!r}, violation {distance:.2g} at {best!r}"
    return ("no minimiser", repr(result)) if endless else ("optimal", "")


def loss_of(case, result):
    return replace(case, penalty={}).objective(result.coef, result.intercept)


def assert_ignores_outliers(mild, result):
    """The fit solves the problem with mild outliers too, unless that one reaches out to them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.ConvergenceWarning)
        best = bc.solve(mild.problem(), tol=1e-9)
    reach = max(abs(mild.scores(fit.coef[:, None], fit.intercept)).max() for fit in (best, result))
    if abs(mild.scores(best.coef[:, None], best.intercept)).max() < MILD / 10 and reach < 1e7:
        excess = mild.objective(result.coef, result.intercept) - best.objective
        assert excess <= 1e-5 * best.objective, f"outliers leave it {excess:.2g} above the optimum"
