"""Pictures and matrices at real size, each beside the loop that its field would write.

Each case gives dcmodel's solve and the peer's. Both return the objective reached.
"""

import time
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import dcmodel as dc

from harness import (
    geometric_mean,
    heading,
    in_new_process,
    row,
    seconds,
    timed,
    versus,
    versus_heading,
)

SETTLED = 1e-6  # the relative gain at which a peer's outer loop ends


def _by_dcmodel(objective, constraints=(), **options):
    model = cp.Problem(cp.Minimize(objective), list(constraints))
    return partial(model.solve, method="dc", **options)


def _until_settled(step, value, state):
    last = np.inf
    while last - (now := value(state)) > SETTLED * abs(now):
        last, state = now, step(state)
    return min(last, now)


def _soft(v, level):
    return v - v.clip(-level, level)


def denoising(n, seed, weight=0.08, knee=0.3):
    """The peer reweights total variation, and takes accelerated steps on each dual."""
    rng, (i, j) = np.random.default_rng(seed), np.indices((n, n)) / n
    clean = sum(h * (np.hypot(i - a, j - b) < r / 3) for a, b, r, h in rng.random((6, 4)))
    noisy, u = clean + 0.1 * rng.normal(size=(n, n)), cp.Variable((n, n))
    jumps = sum(cp.sum(cp.log1p(cp.abs(cp.diff(u, axis=axis)) / knee)) for axis in (0, 1))

    def slopes(u):
        return np.stack([np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:])])

    def picture(p):
        return noisy + np.diff(p[0], axis=0, prepend=0) + np.diff(p[1], axis=1, prepend=0)

    def value(p):
        u = picture(p)
        return ((u - noisy) ** 2).sum() / 2 + weight * knee * np.log1p(abs(slopes(u)) / knee).sum()

    def step(p):
        limit, q = weight / (1 + abs(slopes(picture(p))) / knee), p
        for k in range(100):
            p, before = (q + slopes(picture(q)) / 8).clip(-limit, limit), p
            q = p + k / (k + 3) * (p - before)
        return p

    ours = _by_dcmodel(cp.sum_squares(u - noisy) / 2 + weight * knee * jumps, x0=noisy)
    return ours, partial(_until_settled, step, value, np.zeros((2, n, n)))


def network(n, seed, weight=0.12, cap=0.2):
    """A sparse inverse covariance. The peer runs ADMM on the entries that are below the cap."""
    rng = np.random.default_rng(seed)
    links = np.diag(rng.choice([-0.4, 0.4], n - 1), 1)
    draws = rng.multivariate_normal(np.zeros(n), np.linalg.inv(np.eye(n) + links + links.T), 1000)
    sample, off = np.corrcoef(draws.T), 1 - np.eye(n)
    x = cp.Variable((n, n), symmetric=True)
    penalty = weight * dc.capped_l1(cp.multiply(off, x), cap)

    def value(state):
        x = state[0]
        loss = (sample * x).sum() - np.linalg.slogdet(x)[1]
        return loss + weight * np.minimum(off * abs(x), cap).sum()

    def step(state, rho=0.5):
        (z, dual), level = state, weight / rho * off * (abs(state[0]) < cap)
        while True:
            values, vectors = np.linalg.eigh(z - dual - sample / rho)
            x = vectors * (values + np.sqrt(values**2 + 4 / rho)) / 2 @ vectors.T
            z, before = _soft(x + dual, level), z
            dual = dual + x - z
            if max(abs(x - z).max(), abs(z - before).max()) < 1e-4:
                return z, dual

    ours = _by_dcmodel(cp.trace(sample @ x) - cp.log_det(x) + penalty, x0=np.eye(n))
    return ours, partial(_until_settled, step, value, (np.eye(n), np.zeros((n, n))))


def completion(n, seed, rank=4):
    """A limit on the rank. The peer fills in the gaps, and truncates the singular values."""
    rng, x = np.random.default_rng(seed), cp.Variable((n, n))
    data = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, n)) + 0.1 * rng.normal(size=(n, n))
    seen = rng.random((n, n)) < 0.4

    def step(x):
        left, values, right = np.linalg.svd(np.where(seen, data, x))
        return left[:, :rank] * values[:rank] @ right[:rank]

    def value(x):
        return ((seen * (x - data)) ** 2).sum()

    ours = _by_dcmodel(cp.sum_squares(cp.multiply(seen, x - data)), [dc.rank_at_most(x, rank)])
    return ours, partial(_until_settled, step, value, np.zeros((n, n)))


def robust_intensities(n, seed):
    """Phase retrieval with outliers. The peer takes subgradient steps of falling length."""
    rng, x = np.random.default_rng(seed), cp.Variable(n)
    a, true = rng.normal(size=(8 * n, n)), rng.normal(size=n)
    b = np.where(rng.random(8 * n) < 0.1, 3 * n * rng.random(8 * n), (a @ true) ** 2)
    start = true + 0.5 * rng.normal(size=n)

    def peer():
        x = start
        for k in range(600):
            slope = (np.sign((image := a @ x) ** 2 - b) * image) @ a
            x = x - 0.1 * n**0.5 * 0.98**k * slope / np.linalg.norm(slope)
        return abs((a @ x) ** 2 - b).sum()

    return _by_dcmodel(cp.norm1(cp.square(a @ x) - b), x0=start), peer


def topics(documents, seed, words=500, count=6):
    """Probabilistic latent semantic analysis. The peer is EM, on the counts that are not zero."""
    rng = np.random.default_rng(seed)
    mixed = rng.dirichlet(np.full(count, 0.3), documents)
    table = sp.coo_array(rng.poisson(100 * mixed @ rng.dirichlet(np.full(words, 0.1), count)))
    (i, j), counts = table.coords, table.data
    start = rng.dirichlet(np.full(count, 10), documents), rng.dirichlet(np.full(words, 10), count)

    def fitted(w, h):
        return np.einsum("ik,ki->i", w[i], h[:, j])

    def step(state):
        w, h, means = state
        ratios = sp.coo_array((counts / means, (i, j)), table.shape)
        w, h = (f / f.sum(axis=1, keepdims=True) for f in (w * (ratios @ h.T), h * (w.T @ ratios)))
        return w, h, fitted(w, h)

    def peer():
        return _until_settled(step, lambda s: -counts @ np.log(s[2]), (*start, fitted(*start)))

    w, h = (cp.Variable(factor.shape, nonneg=True) for factor in start)
    misfit = -cp.sum(cp.multiply(table.toarray(), cp.log(w @ h)))
    rows = cp.sum(w, axis=1) == 1, cp.sum(h, axis=1) == 1
    return _by_dcmodel(misfit, rows, x0=dict(zip((w, h), start))), peer


CASES = {
    "denoising, 128 × 128; reweighted total variation": partial(denoising, 128),
    "sparse inverse covariance, 100 × 100; reweighted ADMM": partial(network, 100),
    "completion at rank 4, 100 × 100; truncated SVDs": partial(completion, 100),
    "phase retrieval with outliers, 200 unknowns; subgradients": partial(robust_intensities, 200),
    "six topics in 500 documents of 500 words; EM": partial(topics, 500),
}


def _once(case, n, side):
    solve, began = case(n, 0)[side], time.perf_counter()
    return solve(), time.perf_counter() - began


def fields(data, repeats):
    versus_heading("Kinks and matrices, beside each field's own loop", "NumPy")
    ratios = []
    for name, case in CASES.items():
        pairs = [case(seed) for seed in range(repeats)]
        ratios.append(versus(name, *(timed(lambda solve: solve, side) for side in zip(*pairs))))
    geometric_mean(ratios)
    columns = "dcmodel", "Objective", "Peak memory", "NumPy", "Objective", "Speed-up"
    heading("The same at ten times the entries, each once in a new process", "Model", *columns)
    for case, n in (denoising, 162), (denoising, 512), (network, 158), (network, 500):
        (ours, time_), peak = in_new_process(_once, case, n, 0)
        theirs, their_time = _once(case, n, 1)
        cells = seconds(time_), f"{ours:.7g}", f"{peak:.2f} GiB", seconds(their_time)
        row(f"{case.__name__}, {n} × {n}", *cells, f"{theirs:.7g}", f"{their_time / time_:.3g}×")
