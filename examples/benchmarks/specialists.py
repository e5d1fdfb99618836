"""Models that people run at size, each beside the tool that is made for it.

Each case makes its data from a seed, and gives two functions that return the objective reached.
Typing the model is not timed, but compiling it is.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

import dcmodel as dc
from dcmodel.errors import import_optional

import handwritten
from harness import EXTRA, timed, versus, versus_heading

Solve = Callable[[], float]


def _by_dcmodel(objective: cp.Expression, constraints: list, **options) -> Solve:
    return partial(cp.Problem(cp.Minimize(objective), constraints).solve, method="dc", **options)


def _low_rank(rng: np.random.Generator, m: int, n: int, rank: int) -> np.ndarray:
    return rng.random((m, rank)) @ rng.random((rank, n)) + 0.1 * rng.random((m, n))


def factorisation(seed: int) -> tuple[Solve, Solve]:
    rng = np.random.default_rng(seed)
    data, u0, v0 = _low_rank(rng, 200, 150, 5), rng.random((200, 5)), rng.random((5, 150))
    u, v = cp.Variable(u0.shape, nonneg=True), cp.Variable(v0.shape, nonneg=True)

    decomposition = import_optional("sklearn.decomposition", "This benchmark", EXTRA)

    def peer() -> float:
        nmf = decomposition.NMF(5, init="custom", tol=1e-6, max_iter=20_000)
        return (
            (nmf.fit_transform(data, W=u0.copy(), H=v0.copy()) @ nmf.components_ - data) ** 2
        ).sum()

    return _by_dcmodel(cp.sum_squares(u @ v - data), [], x0={u: u0, v: v0}), peer


def completion(seed: int) -> tuple[Solve, Solve]:
    """A twentieth of the entries is seen."""
    rng, n, rank = np.random.default_rng(seed), 2000, 10
    data, mask = _low_rank(rng, n, n, rank), rng.random((n, n)) < 0.05
    u0, v0 = rng.random((n, rank)), rng.random((rank, n))
    u, v = cp.Variable(u0.shape), cp.Variable(v0.shape)
    misfit = cp.sum_squares(cp.multiply(mask, u @ v - data))
    peer = partial(handwritten.alternating_least_squares, data, mask, u0, v0)
    return _by_dcmodel(misfit, [], x0={u: u0, v: v0}), peer


def dictionary(seed: int) -> tuple[Solve, Solve]:
    rng, weight = np.random.default_rng(seed), 0.1
    atoms = rng.normal(size=(10, 20))
    data = (
        atoms
        / np.linalg.norm(atoms, axis=0)
        @ (rng.normal(size=(20, 50)) * (rng.random((20, 50)) < 0.15))
    )
    d0, c0 = rng.normal(size=(10, 20)) / 5, rng.normal(size=(20, 50)) / 10
    d0 /= np.linalg.norm(d0, axis=0).clip(1)
    d, c = cp.Variable(d0.shape), cp.Variable(c0.shape)
    objective = cp.sum_squares(d @ c - data) / 2 + weight * cp.sum(cp.abs(c))
    ours = _by_dcmodel(objective, [cp.norm(d, axis=0) <= 1], x0={d: d0, c: c0})
    return ours, partial(handwritten.dictionary, data, weight, d0, c0)


def classifier(rows: int, seed: int) -> tuple[Solve, Solve]:
    """The peer minimises the hinge loss. Both are judged by the ramp loss."""
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(rows, 20))
    labels = np.sign(points @ rng.normal(size=20)) * rng.choice([-1, 1], rows, p=[0.05, 0.95])
    w, b = cp.Variable(20), cp.Variable()
    objective = cp.sum(dc.ramp(cp.multiply(labels, points @ w + b))) + cp.sum_squares(w) / 2
    svm = import_optional("sklearn.svm", "This benchmark", EXTRA)

    def peer() -> float:
        fit = svm.SVC(kernel="linear").fit(points, labels)
        return (1 - labels * fit.decision_function(points)).clip(0, 1).sum() + (
            fit.coef_**2
        ).sum() / 2

    return _by_dcmodel(objective, []), peer


def holdings(seed: int) -> tuple[Solve, Solve]:
    rng, n, most = np.random.default_rng(seed), 1000, 10
    loadings = rng.normal(0, 0.1, (n, 20))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, n))
    returns, w = rng.normal(0.05, 0.02, n), cp.Variable(n, nonneg=True)
    objective = cp.quad_form(w, covariance) - returns @ w
    ours = _by_dcmodel(objective, [cp.sum(w) == 1, dc.at_most_nonzeros(w, most)])
    return ours, partial(handwritten.largest_holdings, covariance, returns, most)


def phases(seed: int) -> tuple[Solve, Solve]:
    rng, z = np.random.default_rng(seed), cp.Variable((200, 200), complex=True)
    target = rng.normal(size=z.shape) + 1j * rng.normal(size=z.shape)
    ours = _by_dcmodel(cp.sum_squares(z - target), [cp.abs(z) == 1])
    return ours, lambda: (np.abs(target / np.abs(target) - target) ** 2).sum()


def covariance(seed: int) -> tuple[Solve, Solve]:
    samples = np.random.default_rng(seed).normal(size=(20, 10))

    def solve(**options) -> Solve:
        s = cp.Variable((10, 10), symmetric=True)
        fit = sum(cp.matrix_frac(y, s) for y in samples) / len(samples)
        return _by_dcmodel(cp.log_det(s) + fit, [], x0=np.eye(10), **options)

    return solve(), solve(solver="SCS")


CASES = {
    "nonnegative factors, 200 × 150, rank 5; scikit-learn's `NMF`": factorisation,
    "masked factors, 2,000 × 2,000, rank 10; alternating least squares": completion,
    "a 10 × 20 dictionary; alternating proximal gradient steps": dictionary,
    "ramp loss, 1,000 × 20; scikit-learn's linear `SVC`": partial(classifier, 1_000),
    "ramp loss, 10,000 × 20; the same": partial(classifier, 10_000),
    "at most 10 of 1,000 assets; CVXPY, refitted on its largest weights": holdings,
    "200 × 200 complex, `abs(Z) == 1`; the closed form": phases,
    '`log_det` and twenty `matrix_frac`, 10 × 10; ourselves with `solver="SCS"`': covariance,
}


def specialists(data: Path, repeats: int) -> None:
    versus_heading("Beside the specialists", "Peer")
    for name, case in CASES.items():
        pairs = [case(seed) for seed in range(repeats)]
        versus(name, *(timed(lambda solve: solve, side) for side in zip(*pairs)))
