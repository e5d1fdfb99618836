"""What a user would write without dcmodel."""

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp


class PlainLoop:
    """DCA by a parametrised `problem.solve()`, with CVXPY's own `.grad` and `.value`."""

    def __init__(self, x, g, h):
        self.x, self.g, self.h, self.w = x, g, h, cp.Parameter(x.size)
        self.problem = cp.Problem(cp.Minimize(g - self.w @ cp.vec(x, order="F")))

    def run(self, x0):
        """The value reached, and the number of iterations."""
        x, iterations = self.x, 0
        x.value = x0
        value = self.g.value - self.h.value
        while True:
            gradient, before, iterations = self.h.grad[x], x.value, iterations + 1
            self.w.value = np.ravel(gradient.toarray() if sp.issparse(gradient) else gradient)
            self.problem.solve(solver="CLARABEL")
            last, value = value, self.g.value - self.h.value
            if np.linalg.norm(x.value - before) < 1e-7 or last - value < 1e-9 * (1 + abs(value)):
                return value, iterations


def boosted_dca(evaluate, dca_point, x):
    """The line search of "auto". `evaluate` returns the value, and what `dca_point` can reuse."""
    value, memo = evaluate(x)
    step = 2.0
    for k in range(10_000):
        y = dca_point(x, memo)
        d, (lower, memo) = y - x, evaluate(y)
        gain, x, value = value - lower, y, lower
        if np.linalg.norm(d) <= 1e-7 * np.linalg.norm(y) or gain <= 0:
            break
        growth = 3.0
        while step >= 0.15:
            trial = evaluate(y + step * d)
            if trial[0] - lower <= gain * (0.5 / (k + 1) - 1e-6 * step**2):
                x, (value, memo) = y + step * d, trial
                break
            step, growth = 0.2 * step, 1.0
        step = max(1.0, step * growth)
    return value


def clustering(points, centres, expanded):
    """With `expanded`, ‖a − c‖² is ‖a‖² − 2⟨a, c⟩ + ‖c‖²: one matrix product, but fewer digits."""
    k, total = len(centres), (points**2).sum()

    def evaluate(centres):
        if not expanded:
            distances = ((points - centres[:, None]) ** 2).sum(axis=2)
            return distances.min(axis=0).sum(), distances
        scores = (centres**2).sum(axis=1)[:, None] - 2 * centres @ points.T
        return total + scores.min(axis=0).sum(), scores

    def dca_point(centres, scores):
        nearest = scores.argmin(axis=0)
        sums = np.stack([np.bincount(nearest, column, k) for column in points.T], axis=1)
        return centres + (sums - np.bincount(nearest, minlength=k)[:, None] * centres) / len(points)

    return boosted_dca(evaluate, dca_point, centres)


def sensing(a, b, weight, x0):
    """The subproblem by warm-started ADMM on one factorisation, as is usual for this model."""
    delta = 10 * weight
    inverse = scipy.linalg.solve(a @ a.T + delta * np.eye(len(a)), a, assume_a="pos")
    pull, u = a.T @ b, np.zeros(len(x0))

    def evaluate(x):
        return np.sum((a @ x - b) ** 2) / 2 + weight * (np.abs(x).sum() - np.linalg.norm(x)), None

    def dca_point(z, _):
        nonlocal u
        target = pull + weight * z / (np.linalg.norm(z) or 1.0)
        for _ in range(5_000):
            right = target + delta * (z - u)
            x = (right - a.T @ (inverse @ right)) / delta
            last, z = z, np.sign(x + u) * np.maximum(np.abs(x + u) - weight / delta, 0)
            u = u + x - z
            if max(np.linalg.norm(x - z), np.linalg.norm(z - last)) <= 1e-7 * np.linalg.norm(z):
                break
        return z

    return boosted_dca(evaluate, dca_point, x0)


def alternating_least_squares(data, mask, u, v):
    """Each half step solves one small system for each row, on that row's entries alone."""
    seen, rank = sp.csr_array(mask * 1.0), len(v)
    values, (rows, columns) = sp.csr_array(mask * data), mask.nonzero()
    targets, v, last = data[rows, columns], v.T, np.inf

    def fitted(seen, values, other):
        grams = seen @ (other[:, :, None] * other[:, None]).reshape(len(other), -1)
        return np.linalg.solve(grams.reshape(-1, rank, rank), (values @ other)[..., None])[..., 0]

    while True:
        u = fitted(seen, values, v)
        v = fitted(seen.T, values.T, u)
        value = ((np.einsum("ij,ij->i", u[rows], v[columns]) - targets) ** 2).sum()
        if last - value <= 1e-7 * value:
            return value
        last = value


def dictionary(data, weight, atoms, codes):
    """A proximal gradient step on the codes, and then a projected one on the atoms."""
    last = np.inf
    while True:
        step = 1 / np.linalg.norm(atoms, 2) ** 2
        codes = codes - step * atoms.T @ (atoms @ codes - data)
        codes = np.sign(codes) * (np.abs(codes) - step * weight).clip(0)
        atoms = atoms - (atoms @ codes - data) @ codes.T / np.linalg.norm(codes, 2) ** 2
        atoms /= np.linalg.norm(atoms, axis=0).clip(1)
        value = ((atoms @ codes - data) ** 2).sum() / 2 + weight * np.abs(codes).sum()
        if last - value <= 1e-9 * value:
            return value
        last = value


def largest_holdings(covariance, returns, most):
    """Solve without the limit, and then again on the assets with the largest weights."""
    held = np.arange(len(returns))
    for _ in range(2):
        w, risk = cp.Variable(held.size, nonneg=True), cp.psd_wrap(covariance[np.ix_(held, held)])
        objective = cp.Minimize(cp.quad_form(w, risk) - returns[held] @ w)
        value = cp.Problem(objective, [cp.sum(w) == 1]).solve(solver="CLARABEL")
        held = held[np.argsort(-w.value)[:most]]
    return value
