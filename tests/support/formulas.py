"""The paper's iterations in plain NumPy, from the arguments of a problem alone."""

import numpy as np
from oracle import EPSILON, THETA, A, B
from scipy.special import expit, log_softmax, logsumexp, softmax, xlogy

from blockcd._solver.options import Options
from blockcd._textbook.methods import visits

CURVATURES = {"squared": 1, "tasks": 1, "logistic": 1 / 4, "huber": 1, "squared_hinge": 2, "multinomial": 1 / 2}
CURVATURES |= {"proportions": 1 / 4, "counts": 1 / 2, "squared_epsilon": 2}


class Plain:
    """An `oracle.Case` on a matrix W, with a row for each standardised column and a last one for the intercept."""

    def __init__(self, case):
        self.case, (n, self.d) = case, case.X.shape
        self.extra = extra = int(case.options.get("fit_intercept", False))
        self.A = np.column_stack([case.X / case.scale, np.ones((n, extra))])
        self.shares, self.offset, self.y = case.shares[:, None], case.offset, case.y.reshape(n, -1)
        if case.loss == "multinomial":
            self.y = self.y == np.arange(case.n_outputs)
        if case.loss == "counts":
            self.y = case.proportions

        def rows(values, last):
            return np.append(values, [last] * extra)[:, None]

        weights = np.nan_to_num(case.column_values("weights", 1), posinf=0)
        self.l1, self.l2 = (rows(case.penalty.get(name, 0) * weights, 0) for name in ("l1", "l2"))
        lower, upper = case.bounds()
        self.lower, self.upper = rows(lower * case.scale, -np.inf), rows(upper * case.scale, np.inf)
        self.blocks = [(members, case.penalty.get("group", 0) * weight) for members, weight in case.groups()]
        self.blocks += [([self.d], 0)] * extra

    def loss(self, W):
        Z, y = self.A @ W + self.offset, self.y
        values = {
            "proportions": lambda: np.logaddexp(0, Z) - y * Z + xlogy(y, y) + xlogy(1 - y, 1 - y),
            "counts": lambda: xlogy(y, y) - y * log_softmax(Z, axis=1),
            "squared_epsilon": lambda: np.maximum(abs(Z - y) - EPSILON, 0) ** 2,
            "logistic": lambda: np.logaddexp(0, Z) - y * Z,
            "multinomial": lambda: y * (logsumexp(Z, axis=1, keepdims=True) - Z),
            "poisson": lambda: np.exp(Z) - y * Z + xlogy(y, y) - y,
            "gamma": lambda: y * np.exp(-Z) - 1 + Z - np.log(y),
            "tweedie": lambda: y * np.exp(-A * Z) / A + np.exp(B * Z) / B - y**B / (A * B),
            "negative_binomial": lambda: xlogy(y, y) - y * Z + (y + THETA) * np.log((np.exp(Z) + THETA) / (y + THETA)),
            "huber": lambda: np.where(abs(Z - y) <= 1, (Z - y) ** 2 / 2, abs(Z - y) - 0.5),
            "squared_hinge": lambda: np.maximum(1 - y * Z, 0) ** 2,
        }.get(self.case.loss, lambda: (Z - y) ** 2 / 2)()
        return (self.shares * values).sum()

    def gradient(self, W):
        Z, y = self.A @ W + self.offset, self.y
        derivatives = {
            "proportions": lambda: expit(Z) - y,
            "counts": lambda: softmax(Z, axis=1) - y,
            "squared_epsilon": lambda: 2 * np.sign(Z - y) * np.maximum(abs(Z - y) - EPSILON, 0),
            "logistic": lambda: expit(Z) - y,
            "multinomial": lambda: softmax(Z, axis=1) - y,
            "poisson": lambda: np.exp(Z) - y,
            "gamma": lambda: 1 - y * np.exp(-Z),
            "tweedie": lambda: np.exp(B * Z) - y * np.exp(-A * Z),
            "negative_binomial": lambda: (y + THETA) * expit(Z - np.log(THETA)) - y,
            "huber": lambda: np.clip(Z - y, -1, 1),
            "squared_hinge": lambda: -2 * y * np.maximum(1 - y * Z, 0),
        }.get(self.case.loss, lambda: Z - y)()
        return self.A.T @ (self.shares * derivatives)

    def lipschitz(self, rows=slice(None)):
        return CURVATURES.get(self.case.loss, 1) * np.linalg.norm(np.sqrt(self.shares) * self.A[:, rows], 2) ** 2

    def prox(self, block, V, eta):
        """The minimiser of eta |T - V|^2 / 2 + R(T) on a block. A group term needs equal l2 within it."""
        rows, gamma = block
        T = np.sign(V) * np.maximum(eta * abs(V) - self.l1[rows], 0) / (eta + self.l2[rows])
        T = np.clip(T, self.lower[rows], self.upper[rows])
        return T * max(1 - gamma / (eta + self.l2[rows].max()) / np.linalg.norm(T), 0) if gamma and T.any() else T

    def step(self, W, blocks, eta):
        V, W = W - self.gradient(W) / eta, W.copy()
        for block in blocks:
            W[block[0]] = self.prox(block, V[block[0]], eta)
        return W

    def minimise(self, W, block):
        """Plain steps on one block until they change nothing."""
        eta = self.lipschitz(block[0]) * (10 if self.case.loss == "poisson" else 1)
        for _ in range(100_000):
            W, before = self.step(W, [block], eta), W
            if abs(W - before).max() < 1e-14:
                return W
        raise AssertionError("the reference did not converge")

    def backtrack(self, W, eta):
        while True:
            new = self.step(W, self.blocks, eta)
            if self.loss(new) <= self.loss(W) + np.vdot(self.gradient(W) + eta / 2 * (new - W), new - W):
                return new, eta
            eta *= 2

    def iterates(self, method, order, passes, x0, random_state):
        """The coefficients and the intercept after each pass."""
        W = np.vstack([(x0 * self.case.scale).reshape(-1, self.d).T, np.zeros((self.extra, self.case.n_outputs))])
        W, eta = np.clip(W, self.lower, self.upper), (self.shares * self.A**2).sum(axis=0).max()
        orders = visits(len(self.blocks), Options(order=order, random_state=random_state))
        for _ in range(passes):
            if method == "gd":
                W = self.step(W, self.blocks, self.lipschitz())
            elif method == "gd-backtracking":
                W, eta = self.backtrack(W, eta / 2)
            else:
                for j in range(len(self.blocks)) if order == "cyclic" else next(orders):
                    block = self.blocks[j]
                    W = self.minimise(W, block) if method == "bcm" else self.step(W, [block], self.lipschitz(block[0]))
            yield (W[: self.d].T / self.case.scale).reshape(x0.shape), W[self.d :].sum(axis=0)
