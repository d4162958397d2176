"""The objective written out twice, in NumPy and in cvxpy, from the arguments of a problem alone."""

import warnings
from dataclasses import dataclass, field
from importlib.util import find_spec
from unittest import SkipTest

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import huber, log_softmax, logsumexp, xlogy

import blockcd as bc

LOG_LINKS = ["poisson", "gamma", "tweedie", "negative_binomial"]
SMOOTH_LOSSES = ["squared", "tasks", "logistic", "multinomial", "huber", "squared_hinge", *LOG_LINKS]
SMOOTH_LOSSES += ["proportions", "counts", "squared_epsilon"]
SURVIVAL, KINKED = ["efron", "breslow"], ["hinge", "quantile", "epsilon"]
POWER, THETA, QUANTILE, EPSILON = 1.3, 2.0, 0.3, 0.2
LOSSES = [*SMOOTH_LOSSES, *SURVIVAL, *KINKED, "own", "own_bare"]
A, B = POWER - 1, 2 - POWER


class PseudoHuber(bc.Loss):
    """A user's loss, sqrt(1 + r^2) - 1."""

    def value(self, y, z):
        return (z - y) ** 2 / (np.hypot(1, z - y) + 1)

    def derivative(self, y, z):
        return (z - y) / np.hypot(1, z - y)

    def curvature(self, y, z):
        return np.hypot(1, z - y) ** -3


class PseudoHuberWithConjugate(PseudoHuber):
    def conjugate(self, y, u):
        return np.where(abs(u) <= 1, u * y + u * u / (1 + np.sqrt(1 - u * u)), np.inf)


@dataclass
class Case:
    """A problem's arguments.

    The loss "tasks" is the squared loss on several columns of y. "own" is `PseudoHuberWithConjugate`, and
    "own_bare" is `PseudoHuber`. "proportions" and "counts" are the logistic and the multinomial loss of these.
    """

    X: np.ndarray
    y: np.ndarray
    loss: str
    penalty: dict
    options: dict = field(default_factory=dict)
    delta: float = 1.0  # of the Huber loss; and the unit of epsilon

    kind = bc.Penalty

    def problem(self, storage=np.asfortranarray):
        objects = {"tasks": "squared", "own": PseudoHuberWithConjugate(), "own_bare": PseudoHuber()}
        objects |= {"tweedie": bc.Tweedie(POWER), "negative_binomial": bc.NegativeBinomial(THETA)}
        objects |= {"proportions": "logistic", "counts": "multinomial", "efron": "cox", "breslow": bc.Cox("breslow")}
        objects |= {"quantile": bc.Quantile(QUANTILE), "huber": "huber" if self.delta == 1 else bc.Huber(self.delta)}
        objects |= {name: bc.EpsilonInsensitive(self.epsilon, "_" in name) for name in ("epsilon", "squared_epsilon")}
        loss = objects.get(self.loss, self.loss)
        return bc.Problem(storage(self.X), self.y, loss, self.kind(**self.penalty), **self.options)

    @property
    def n_outputs(self):
        if self.loss in ("tasks", "counts"):
            return self.y.shape[-1]
        return int(self.y.max()) + 1 if self.loss == "multinomial" else 1

    @property
    def epsilon(self):
        return EPSILON * self.delta

    @property
    def proportions(self):
        return self.y / np.maximum(self.y.sum(axis=1, keepdims=True), 1e-300)

    def risk_sets(self):
        """For each term of the partial likelihood, its mass of events and the weight of each row; and the infimum."""
        (stop, event), s = self.y.T[-2:], self.shares
        start, strata = self.y[:, 0] if self.y.shape[1] == 3 else -1, np.asarray(self.options.get("strata", 0 * s))
        masses, sets, least = [], [], 0
        for stratum, time in sorted(set(zip(strata[s * event > 0], stop[s * event > 0], strict=True))):
            at_risk = s * (strata == stratum) * (start < time) * (time <= stop)
            dying = at_risk * event * (stop == time)
            count = np.count_nonzero(dying) if self.loss == "efron" else 1
            for r in range(count):
                masses.append(dying.sum() / count)
                sets.append(at_risk - r / count * dying)
                least += masses[-1] * np.log((1 - r / count) * dying.sum())
        return np.array(masses), np.array(sets), least

    @property
    def shares(self):
        weights = np.asarray(self.options.get("sample_weight", np.ones(len(self.y))), float)
        weights = weights * self.y.sum(axis=1) if self.loss == "counts" else weights
        return weights / weights.sum()

    @property
    def offset(self):
        offset = np.reshape(self.options.get("offset", np.zeros(len(self.y))), (len(self.y), -1))
        return np.broadcast_to(offset, (len(self.y), self.n_outputs))

    @property
    def scale(self):
        if not self.options.get("standardize"):
            return np.ones(self.X.shape[1])
        X = self.X - self.X[self.shares.argmax()]
        deviation = np.sqrt(self.shares @ (X - self.shares @ X) ** 2)
        return np.where(deviation > 0, deviation, 1)

    def column_values(self, name, default):
        return np.broadcast_to(np.asarray(self.penalty.get(name, default), float), self.X.shape[1])

    def groups(self):
        labels = np.asarray(self.penalty.get("groups", np.arange(self.X.shape[1])))
        order = labels.argsort(kind="stable")
        members = np.split(order, np.unique(labels[order], return_index=True)[1][1:])
        return zip(members, self.penalty.get("group_weights", [len(m) ** 0.5 for m in members]), strict=True)

    def bounds(self):
        excluded = np.isinf(self.column_values("weights", 1))
        for members, weight in self.groups() if "group_weights" in self.penalty else ():
            excluded[members] |= np.isinf(weight)
        lower, upper = self.column_values("lower", -np.inf), self.column_values("upper", np.inf)
        return np.where(excluded, 0, lower), np.where(excluded, 0, upper)

    def penalty_value(self, W, lib):
        """W has one row per column of X, and `lib` is NumPy or cvxpy."""
        multiply, norm = (np.multiply, np.linalg.norm) if lib is np else (cp.multiply, cp.norm)
        V = multiply(self.scale[:, None], W)
        weights = np.nan_to_num(self.column_values("weights", 1), posinf=0)
        l1, l2, group = (self.penalty.get(name, 0) for name in ("l1", "l2", "group"))
        value = l1 * lib.sum(weights @ lib.abs(V)) + l2 / 2 * lib.sum(weights @ lib.square(V))
        for members, weight in self.groups() if group else ():
            value += group * weight * norm(V[members], "fro") if weight < np.inf else 0
        return value

    def further_rules(self, W):
        return []

    def scores(self, W, intercept):
        if self.loss in SURVIVAL:
            return (self.X - self.X[0]) @ W + self.offset
        pivot = self.X[0] * self.options.get("fit_intercept", False)  # keeps large means from rounding each row
        return (self.X - pivot) @ W + (pivot @ W + intercept) + self.offset

    def objective(self, coef, intercept):
        W = np.reshape(coef, (-1, self.X.shape[1])).T
        lower, upper = self.bounds()
        assert (lower <= W.T).all() and (upper >= W.T).all()
        Z, y = self.scores(W, intercept), self.y
        Z[self.shares == 0] = 0  # a row of no weight may overflow
        z, r = Z[:, 0], Z - y.reshape(len(y), -1)
        if self.loss in SURVIVAL:
            masses, sets, least = self.risk_sets()
            total = masses @ logsumexp(np.where(sets > 0, z, -np.inf), axis=1, b=sets)
            return total - self.shares @ (y[:, -1] * z) - least + self.penalty_value(W, np)
        losses = {
            "proportions": lambda: sum(xlogy(p, p) + p * np.logaddexp(0, t) for p, t in ((y, -z), (1 - y, z))),
            "counts": lambda: (xlogy(p := self.proportions, p) - p * log_softmax(Z, axis=1)).sum(axis=1),
            "quantile": lambda: np.maximum(QUANTILE * (y - z), (1 - QUANTILE) * (z - y)),
            "epsilon": lambda: np.maximum(abs(y - z) - self.epsilon, 0),
            "squared_epsilon": lambda: np.maximum(abs(y - z) - self.epsilon, 0) ** 2,
            "squared": lambda: r[:, 0] ** 2 / 2,
            "tasks": lambda: (r**2).sum(axis=1) / 2,
            "logistic": lambda: np.logaddexp(0, (1 - 2 * y) * z),
            "multinomial": lambda: logsumexp(Z, axis=1) - Z[np.arange(len(y)), y.astype(int)],
            "poisson": lambda: np.exp(z) - y * z + xlogy(y, y) - y,
            "gamma": lambda: np.expm1(np.log(y) - z) + (z - np.log(y)),
            "tweedie": lambda: y * np.exp(-A * z) / A + np.exp(B * z) / B - y**B / (A * B),
            "negative_binomial": lambda: xlogy(y, y) - y * z + (y + THETA) * np.log((np.exp(z) + THETA) / (y + THETA)),
            "huber": lambda: huber(self.delta, r[:, 0]),
            "own": lambda: PseudoHuber().value(y, z),
            "hinge": lambda: np.maximum(1 - y * z, 0),
            "squared_hinge": lambda: np.maximum(1 - y * z, 0) ** 2,
        }
        return self.shares @ losses[self.loss.removesuffix("_bare")]() + self.penalty_value(W, np)

    def optimum(self):
        """The objective at cvxpy's solution, which is never below the true optimum."""
        (n, d), y, K = self.X.shape, self.y, self.n_outputs
        W, b = cp.Variable((d, K)), cp.Variable((1, K))
        Z = self.X @ W + np.ones((n, 1)) @ b + self.offset
        z = Z[:, 0]

        def partial_likelihood():
            masses, sets, _ = self.risk_sets()
            terms = [cp.log_sum_exp(z[one > 0] + np.log(one[one > 0])) for one in sets]
            return masses @ cp.hstack(terms) - cp.multiply(y[:, -1], z)

        losses = {
            **dict.fromkeys(SURVIVAL, partial_likelihood),
            "proportions": lambda: cp.logistic(z) - cp.multiply(y, z),
            "counts": lambda: cp.log_sum_exp(Z, axis=1) - cp.sum(cp.multiply(self.proportions, Z), axis=1),
            "quantile": lambda: cp.maximum(QUANTILE * (y - z), (1 - QUANTILE) * (z - y)),
            "epsilon": lambda: cp.pos(cp.abs(y - z) - self.epsilon),
            "squared_epsilon": lambda: cp.square(cp.pos(cp.abs(y - z) - self.epsilon)),
            "squared": lambda: cp.square(z - y) / 2,
            "tasks": lambda: cp.sum(cp.square(Z - y), axis=1) / 2,
            "logistic": lambda: cp.logistic(cp.multiply(1 - 2 * y, z)),
            "multinomial": lambda: cp.log_sum_exp(Z, axis=1) - Z[np.arange(n), y.astype(int)],
            "poisson": lambda: cp.exp(z) - cp.multiply(y, z),
            "gamma": lambda: cp.multiply(y, cp.exp(-z)) + z,
            "tweedie": lambda: cp.multiply(y, cp.exp(-A * z)) / A + cp.exp(B * z) / B,
            "negative_binomial": lambda: cp.multiply(y + THETA, cp.logistic(z - np.log(THETA))) - cp.multiply(y, z),
            "huber": lambda: cp.huber(z - y, self.delta) / 2,
            "own": lambda: cp.norm(cp.vstack([np.ones(n), z - y]), axis=0) - 1,
            "hinge": lambda: cp.pos(1 - cp.multiply(y, z)),
            "squared_hinge": lambda: cp.square(cp.pos(1 - cp.multiply(y, z))),
        }
        lower, upper = self.bounds()
        rules = [W[j] >= lower[j] for j in np.flatnonzero(lower > -1e6)]  # far bounds upset cvxpy
        rules += [W[j] <= upper[j] for j in np.flatnonzero(upper < 1e6)]
        rules += self.further_rules(W)
        intercept = self.options.get("fit_intercept", False) and self.loss not in SURVIVAL
        objective = self.shares @ losses[self.loss.removesuffix("_bare")]() + self.penalty_value(W, cp)
        if not find_spec("clarabel"):
            raise SkipTest("Clarabel has no build for this Python")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cp.Problem(cp.Minimize(objective), rules if intercept else [*rules, b == 0]).solve(
                cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11, max_step_fraction=0.9
            )
        return self.objective(np.clip(W.value.T, lower, upper), b.value[0] * intercept)


def sample(loss, n=60, d=12, seed=0, density=0.6):
    """Correlated columns of unequal scale, with zeros and non-zero means; labels that depend on a third."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) + 0.7 * rng.standard_normal((n, 1)) + 0.5
    X *= (rng.random((n, d)) < density) * rng.uniform(0.5, 2, d)
    Z = X[:, ::3] @ rng.standard_normal((len(range(0, d, 3)), 3))
    Z = (Z - Z.mean(axis=0)) / Z.std(axis=0) + 0.3
    noisy = Z + rng.logistic(size=(n, 3))
    labels = {
        "squared": noisy[:, 0],
        "tasks": noisy,
        "logistic": 1.0 * (noisy[:, 0] > 0),
        "multinomial": 1.0 * noisy.argmax(axis=1),
        "poisson": 1.0 * rng.poisson(np.exp(0.7 * Z[:, 0])),
        "huber": Z[:, 0] + rng.standard_t(2, n),
        "hinge": np.sign(noisy[:, 0]),
        "squared_hinge": np.sign(noisy[:, 0]),
    }
    labels["gamma"] = rng.gamma(2, np.exp(0.7 * Z[:, 0]) / 2)
    labels["tweedie"] = labels["poisson"] * rng.gamma(2, 0.5, n)
    labels["negative_binomial"] = 1.0 * rng.poisson(labels["gamma"])
    labels["proportions"] = rng.binomial(4, 1 / (1 + np.exp(-Z[:, 0]))) / 4
    labels["counts"] = 1.0 * rng.poisson(np.exp(Z / 2))
    stop, event = np.ceil(10 * rng.exponential(np.exp(-Z[:, 0]))), rng.random(n) < 0.7
    labels["efron"], labels["breslow"] = np.c_[stop, event], np.c_[np.floor(stop * rng.random(n) ** 2), stop, event]
    return X, labels.get(loss, labels["huber"])


def all_options(n, seed=0):
    rng = np.random.default_rng(seed)
    weights, offset = rng.integers(0, 4, n), 0.3 * rng.standard_normal(n)
    return dict(fit_intercept=True, sample_weight=weights, offset=offset, standardize=True)


STORAGES = {
    "columns": np.asfortranarray,
    "rows": np.ascontiguousarray,
    "csc": sp.csc_array,
    "csr": sp.csr_matrix,
}


def assert_certified(case, result, optimum, tol):
    """The result reports its own objective, meets the tolerance, and its gap covers its true error."""
    objective = case.objective(result.coef, result.intercept)
    assert result.converged
    np.testing.assert_allclose(result.objective, objective, rtol=1e-10)
    assert objective - optimum <= result.gap + 1e-14 * objective
    assert objective - optimum <= tol * objective
    assert result.gap <= tol * result.objective or result.gap == np.inf
