"""The oracle for fused terms, constraints and L2 matrices, and random problems that have them."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from oracle import SMOOTH_LOSSES, SURVIVAL, Case, all_options, sample
from scipy.optimize import LinearConstraint

import blockcd as bc

LOSSES = [*SMOOTH_LOSSES, *SURVIVAL, "own"]


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


class StructuredCase(Case):
    @property
    def kind(self):
        return bc.Fused if "fused" in self.penalty else bc.Penalty

    def penalty_value(self, W, lib):
        V = (np.multiply if lib is np else cp.multiply)(self.scale[:, None], W)
        M = self.penalty.get("l2_matrix")
        plain = self if M is None else replace(self, penalty=self.penalty | {"l2": 0})
        value = Case.penalty_value(plain, W, lib)
        if M is not None:
            sizes, axes = np.linalg.eigh(dense(M))
            value += self.penalty["l2"] / 2 * lib.sum(lib.square((axes * np.sqrt(np.maximum(sizes, 0))).T @ V))
        if "fused" in self.penalty:
            D = dense(self.penalty.get("D", np.diff(np.eye(W.shape[0]), axis=0)))
            value += self.penalty["fused"] * lib.sum(lib.abs(D @ V))
        return value

    def further_rules(self, W):
        if "constraints" not in self.options:
            return []
        given = self.options["constraints"]
        rules = []
        for row, lower, upper in zip(dense(given.A), given.lb, given.ub, strict=True):
            if lower == upper:
                rules.append(row @ W == lower)
            else:
                rules += [row @ W >= lower] * bool(lower > -np.inf) + [row @ W <= upper] * bool(upper < np.inf)
        return rules

    def violation(self, coef):
        if "constraints" not in self.options:
            return 0.0
        given = self.options["constraints"]
        t = np.atleast_2d(coef) @ dense(given.A).T
        return np.abs(t - np.clip(t, given.lb, given.ub)).max()


def structures(d, rng):
    """Each is the arguments of a penalty, and any constraints."""
    steps = np.diff(np.eye(d), axis=0)
    side = int(d**0.5)
    across = np.diff(np.eye(side), axis=0)
    grid = np.vstack([np.kron(np.eye(side), across), np.kron(across, np.eye(side))]) @ np.eye(side**2, d)
    A = rng.standard_normal((4, d))
    inside = A @ rng.uniform(0, 1 / d, d)
    mixed = LinearConstraint(A, inside - [0, 0.05, np.inf, 0], inside + np.array([0, 0.05, 0, np.inf]))
    root = rng.standard_normal((d // 2, d))
    free_first = np.append([0, np.inf], rng.uniform(0.5, 2, d - 2))
    return {
        "chain": (dict(fused=0.05), None),
        "sparse chain": (dict(fused=0.03, l1=0.02), None),
        "bounded chain": (dict(fused=0.03, l2=0.01, lower=-0.1, upper=0.2), None),
        "weighted chain": (dict(fused=0.03, l1=0.02, weights=free_first), None),
        "grouped chain": (dict(fused=0.02, group=0.02, groups=np.arange(d) % (d // 3)), None),
        "trend": (dict(fused=0.1, D=bc.Fused.trend(d, 1)), None),
        "grid": (dict(fused=0.02, l1=0.01, D=sp.csc_array(grid)), None),
        "any D": (dict(fused=0.02, D=rng.standard_normal((d + 3, d))), None),
        "zero sum": (dict(l1=0.03), LinearConstraint(np.ones(d), 0, 0)),
        "simplex": (dict(l2=0.01, lower=0), LinearConstraint(np.ones(d), 1, 1)),
        "monotone": (dict(l1=0.01), LinearConstraint(sp.csr_array(steps), 0, np.inf)),
        "mixed": (dict(l1=0.02, l2=0.01, fused=0.01), mixed),
        "grouped constraints": (dict(group=0.04, groups=np.arange(d) // 3), mixed),
        "smooth": (dict(l2=0.5, l2_matrix=sp.csr_array(steps.T @ steps)), None),
        "sparse and smooth": (dict(l1=0.03, l2=0.05, l2_matrix=root.T @ root), None),
    }


NAMES = list(structures(9, np.random.default_rng(0)))


def structured_case(name, loss, n=60, d=12, seed=0, options=None):
    X, y = sample(loss, n, d, seed)
    penalty, constraints = structures(d, np.random.default_rng(seed))[name]
    options = all_options(n, seed) if options is None else dict(options)
    if constraints is not None:
        options["constraints"] = constraints
    return StructuredCase(X, y, loss, penalty, options)
