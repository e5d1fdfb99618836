"""The benchmark models. Each call builds new expressions, so that no run profits from another."""

import itertools
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


class Split(NamedTuple):
    x: cp.Variable
    g: cp.Expression
    h: cp.Expression
    constraints: list


def squared_distances(points, centres):
    return cp.vstack([cp.sum_squares(points - centre, axis=1) for centre in centres])


def clustering_split(points, k) -> Split:
    centres = cp.Variable((k, points.shape[1]))
    # Without an axis on sum_squares, for which CVXPY's own .grad has no answer.
    rows = [cp.sum(cp.square(points - centres[j : j + 1]), axis=1) for j in range(k)]
    others = [sum(rows[i] for i in range(k) if i != j) for j in range(k)] if k <= 4 else None
    distances = cp.vstack(rows)
    largest = cp.maximum(*others) if others else cp.sum_largest(distances, k - 1, axis=0)
    return Split(centres, cp.sum(distances), cp.sum(largest), [])


def clustering(points, k):
    """As it is natural to type it: a sum of minima."""
    centres = cp.Variable((k, points.shape[1]))
    nearest = cp.min(squared_distances(points, centres), axis=0)
    return cp.Problem(cp.Minimize(cp.sum(nearest))), centres


def box_qp(q, c):
    x = cp.Variable(len(c))
    return cp.Problem(cp.Maximize(cp.quad_form(x, q) / 2 + c @ x), [x >= 0, x <= 1]), x


def box_qp_split(q, c) -> Split:
    """The negative of the box QP, split by eigenvalues."""
    x, (values, vectors) = cp.Variable(len(c)), np.linalg.eigh(-q / 2)
    up, down = (cp.psd_wrap((vectors * side.clip(0)) @ vectors.T) for side in (values, -values))
    return Split(x, cp.quad_form(x, up) - c @ x, cp.quad_form(x, down), [x >= 0, x <= 1])


def sensing_data(m, n, seed=0):
    """An oversampled cosine matrix, whose neighbouring columns are nearly parallel."""
    rng = np.random.default_rng(seed)
    a = np.cos(2 * np.pi * rng.random((m, 1)) * np.arange(n) / 10) / np.sqrt(m)
    truth = np.zeros(n)
    truth[rng.choice(n // 20, m // 16, replace=False) * 20] = rng.normal(size=m // 16)
    return a, a @ truth


def sparse_sensing_data(m, n, stored, seed=0):
    rng = np.random.default_rng(seed)
    where = rng.integers(m, size=stored), rng.integers(n, size=stored)
    a = sp.csr_array((rng.normal(size=stored) / np.sqrt(stored / n), where), shape=(m, n))
    return a, a @ (rng.normal(size=n) * (rng.random(n) < 0.01))


def sensing(a, b, weight=0.01) -> Split:
    x = cp.Variable(a.shape[1])
    return Split(x, cp.sum_squares(a @ x - b) / 2 + weight * cp.norm1(x), weight * cp.norm(x), [])


def portfolio(n=1000, factors=8, holdings=30, seed=0) -> Split:
    rng = np.random.default_rng(seed)
    loadings, own = rng.normal(0, 0.1, (factors, n)), rng.uniform(0.01, 0.09, n)
    x = cp.Variable(n)
    risk = cp.sum_squares(loadings @ x) + own @ cp.square(x)
    g = risk - rng.normal(0.005, 0.002, n) @ x + 0.02 * cp.sum(x)
    return Split(x, g, 0.02 * cp.sum_largest(x, holdings), [x >= 0, cp.sum(x) == 1])


def regression_data(m=1000, n=5000, nonzeros=50, seed=0):
    rng = np.random.default_rng(seed)
    a, truth = rng.normal(size=(m, n)), np.zeros(n)
    truth[rng.choice(n, nonzeros, replace=False)] = rng.normal(size=nonzeros)
    b = a @ truth + 0.5 * rng.normal(size=m)
    return a, b, 0.05 * np.abs(a.T @ b).max() / m


def mcp_objective(a, b, x, lam):
    """Of the regression with γ = 3, for a peer that reports only x."""
    size = np.minimum(np.abs(x), 3 * lam)
    return np.sum((a @ x - b) ** 2) / (2 * len(b)) + np.sum(lam * size - size**2 / 6)


def packing(radii):
    """Circles in the smallest square, with one scalar constraint for each pair."""
    centres = cp.Variable((len(radii), 2))
    apart = [
        cp.norm(centres[i] - centres[j]) >= radii[i] + radii[j]
        for i, j in itertools.combinations(range(len(radii)), 2)
    ]
    half_side = cp.max(cp.max(cp.abs(centres), axis=1) + radii)
    return cp.Problem(cp.Minimize(half_side), apart), centres
