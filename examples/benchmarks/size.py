"""Large models: peak memory, and how the time grows."""

import time

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

import dcmodel as dc

import models
from datasets import read_points
from harness import heading, in_new_process, row, seconds


def clustering(path, every):
    return models.clustering(read_points(path)[::every], 10)[0]


def clustering_by_maxima(path, every):
    """As it is often printed: h is the largest of the k sums that leave one centre out."""
    points, centres = read_points(path)[::every], cp.Variable((10, 2))
    distances = models.squared_distances(points, centres).T
    others = [cp.sum(distances[:, np.delete(np.arange(10), j)], axis=1) for j in range(10)]
    return cp.Problem(cp.Minimize(cp.sum(distances) - cp.sum(cp.maximum(*others))))


def sensing():
    _, g, h, _ = models.sensing(*models.sparse_sensing_data(20_000, 100_000, 1_000_000))
    return cp.Problem(cp.Minimize(g - h))


def phases():
    rng, z = np.random.default_rng(0), cp.Variable((200, 200), complex=True)
    target = rng.normal(size=z.shape) + 1j * rng.normal(size=z.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(z - target)), [cp.abs(z) == 1])


def from_a_loop(n):
    x = cp.Variable(n)
    terms = [cp.square(x[i] - i / n) + cp.abs(x[i] - x[i - 1]) - cp.abs(x[i]) for i in range(n)]
    return cp.Problem(cp.Minimize(AddExpression(terms)))


def solve(make, arguments):
    model, began = make(*arguments), time.perf_counter()
    result = dc.Problem.from_cvxpy(model).solve()
    return (
        result.status,
        result.value,
        result.iterations,
        result.timings.compile,
        time.perf_counter() - began,
    )


def large(data, repeats):
    heading(
        "Large models, each once in a new process",
        "Model",
        "Status",
        "Objective",
        "Compiling",
        "An iteration",
        "In all",
        "Peak memory",
    )
    path = data / "tsplib/pla85900.tsp"
    for name, make, *arguments in [
        ("clustering 8,590 points, k = 10", clustering, path, 10),
        ("clustering 85,900 points, k = 10", clustering, path, 1),
        ("8,590 points, with h as a `maximum` of k sums", clustering_by_maxima, path, 10),
        ("85,900 points, the same", clustering_by_maxima, path, 1),
        ("sparse sensing, 100,000 variables, 10⁶ nonzeros", sensing),
        ("200 × 200 complex, `abs(Z) == 1`", phases),
        ("3,000 scalar terms from a loop", from_a_loop, 1_000),
        ("30,000 scalar terms from a loop", from_a_loop, 10_000),
    ]:
        (status, value, count, compiling, total), peak = in_new_process(solve, make, arguments)
        times = map(seconds, (compiling, (total - compiling) / count, total))
        row(name, status, f"{value:.7g}", *times, f"{peak:.2f} GiB")
