import csv
import itertools
import runpy
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from sklearn.cluster import KMeans

EXAMPLES = Path(__file__).parents[1] / "examples"


class Page:
    """An example's variables, after running it."""

    def __init__(self, name):
        plt.close("all")  # Another test in this process may have left a figure open.
        vars(self).update(runpy.run_path(str(EXAMPLES / name)))
        self.pictures = len(plt.get_fignums())
        plt.close("all")


def gallery(name):
    page = Page(f"gallery/{name}.py")
    assert page.pictures == 1
    return page


def test_quickstart():
    page = Page("quickstart.py")
    plain, boosted, auto = page.results
    assert plain.iterations > 8 * max(boosted.iterations, auto.iterations)
    assert plain.value >= max(boosted.value, auto.value)
    assert page.hits["DCA"] < page.hits["BDCA"] < page.hits["nmBDCA"]


def test_sparse_regression():
    page = gallery("sparse_regression")
    x, lam = page.x.value, page.lam.value
    assert not page.path[0].any() and 0 < np.count_nonzero(x) < 10
    gradient = page.A.T @ (page.A @ x - page.b) / len(page.b)
    slope = np.sign(x) * (lam - np.abs(x) / 3).clip(0)
    np.testing.assert_allclose((gradient + slope)[x != 0], 0, atol=1e-4)
    assert (np.abs(gradient[x == 0]) <= lam).all()


def test_compressed_sensing():
    by_l1, ours = gallery("compressed_sensing").errors
    assert ours < 1e-6 and by_l1 > 0.1


def test_clustering():
    page = gallery("clustering")
    assert page.model.value == pytest.approx(
        KMeans(6, n_init=20, random_state=0).fit(page.homes).inertia_
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_portfolio():
    page, best = gallery("portfolio"), -np.inf
    for held in map(list, itertools.combinations(range(16), 4)):
        risk = page.covariance[np.ix_(held, held)]
        system = np.block([[6 * risk, np.ones((4, 1))], [np.ones(4), 0]])
        w = np.linalg.solve(system, [*page.returns[held], 1])[:4]
        best = max(best, page.returns[held] @ w - 3 * w @ risk @ w) if w.min() >= 0 else best
    assert np.count_nonzero(page.w.value > 1e-6) == 4
    assert page.model.value == pytest.approx(best, abs=1e-7)


def test_ramp_classifier():
    accuracy = gallery("ramp_classifier").accuracy
    assert accuracy["ramp"] > 0.97 > 0.95 > accuracy["hinge"]


def test_localisation():
    assert gallery("localisation").errors.max() < 1.5


def test_circle_packing():
    page = gallery("circle_packing")
    assert page.covered > 0.72
    assert max(np.max(one.violation()) for one in [page.inside, *page.apart]) < 1e-6


def test_path_planning():
    """No choice of sides for the three discs gives a shorter path."""
    page = gallery("path_planning")
    found = page.model.value
    assert max(np.max(one.violation()) for one in page.constraints) < 1e-6
    lengths = []
    for sides in itertools.product((-1, 1), repeat=3):
        beside = [c + 1.5 * s * r * np.array([-1, 1]) for (c, r), s in zip(page.obstacles, sides)]
        corners = np.array([page.start, *beside, page.goal])
        x0 = np.array([np.interp(np.linspace(0, 4, 51), range(5), axis) for axis in corners.T]).T
        lengths.append(page.model.solve(method="dc", x0={page.path: x0, page.length: 100}))
    assert found == pytest.approx(min(lengths), rel=1e-6) and round(found, 3) == 14.892


def test_sharpe_ratio():
    page, y = gallery("sharpe_ratio"), cp.Variable(8, nonneg=True)
    scaled = [page.returns @ y == 1, y <= 0.3 * cp.sum(y)]  # the convex form, in y = w / return
    variance = cp.Problem(cp.Minimize(cp.quad_form(y, page.covariance)), scaled).solve("CLARABEL")
    assert page.model.value == pytest.approx(variance**-0.5, rel=1e-6)


def test_pooling():
    page = gallery("pooling")
    assert page.result.proved and page.result.value == pytest.approx(400)
    assert max(page.profits) == pytest.approx(400)


def test_output_feedback():
    page = gallery("output_feedback")
    slowest = np.linalg.eigvals(page.closed.value).real.max()
    assert -slowest > page.rate.value - 1e-3 and page.rate.value == pytest.approx(4 / 3, abs=1e-3)


def test_pendulum():
    page, angle, speed = gallery("pendulum"), 0.0, 0.0
    for torque in page.torque.value:
        speed += page.dt * (torque - np.sin(angle) - 0.1 * speed)
        angle += page.dt * speed
    assert (angle, speed) == pytest.approx((np.pi, 0), abs=1e-4)
    assert page.model.status == cp.OPTIMAL and np.abs(page.torque.value).max() <= 0.7


def test_curve_fit():
    page = gallery("curve_fit")
    from_the_truth = scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * page.t) * np.cos(p[2] * page.t + p[3]) - page.y,
        [2, 0.3, 4.2, 0.7],
    )
    assert page.model.value == pytest.approx(2 * from_the_truth.cost, rel=1e-6)


def test_matrix_factorisation():
    page = gallery("matrix_factorisation")
    at_any_signs = (np.linalg.svd(page.M, compute_uv=False)[3:] ** 2).sum()
    assert at_any_signs <= page.model.value < 1.02 * at_any_signs
    assert (np.corrcoef(page.pure, page.found)[:3, 3:].max(axis=1) > 0.99).all()


def test_phase_retrieval():
    page = gallery("phase_retrieval")
    np.testing.assert_allclose(page.found, page.signal, atol=1e-5)


def test_boolean_least_squares():
    page = gallery("boolean_least_squares")
    np.testing.assert_allclose(page.x.value, page.bits, atol=1e-6)
    assert page.wrong[0] > 0


def test_power_allocation():
    page = gallery("power_allocation")
    grid = np.array(list(itertools.product(np.linspace(0, 1, 9), repeat=5)))
    best = np.log2(1 + grid * page.own / (grid @ page.cross.T + 0.02)).sum(axis=1).max()
    assert page.model.value >= best - 1e-7


def test_epidemic():
    page = gallery("epidemic")
    by_scipy = scipy.optimize.minimize(
        lambda rates: np.abs(page.infected(rates) - page.counts).sum(),
        [0.6, 0.2],
        method="Nelder-Mead",
        tol=1e-9,
    )
    assert page.model.value == pytest.approx(by_scipy.fun, rel=1e-6)
    np.testing.assert_allclose(page.rates.value, [0.6, 0.2], atol=0.005)


def test_dispatch():
    page = gallery("dispatch")
    choices = [[0, *(p for low, high in own for p in range(low, high + 1))] for own in page.ranges]
    grid = np.meshgrid(*choices)
    costs = sum(np.interp(p, page.outputs, table) for p, table in zip(grid, page.costs))
    assert page.model.status == cp.OPTIMAL
    assert page.model.value == pytest.approx(costs[sum(grid) == page.demand].min())


def test_count_regression():
    page = gallery("count_regression")

    def loss(p):
        mean = np.exp(p[0] + p[1] * page.dose)
        return -scipy.stats.nbinom.logpmf(page.counts, p[2], p[2] / (p[2] + mean)).sum()

    fit = scipy.optimize.minimize(loss, [0.5, 1.1, 2.5], method="Nelder-Mead", tol=1e-9).x
    moves = 1e-3 * np.eye(3)
    hessian = [
        [
            loss(fit + a + b) - loss(fit + a - b) - loss(fit - a + b) + loss(fit - a - b)
            for a in moves
        ]
        for b in moves
    ]
    np.testing.assert_allclose(page.estimates, fit, rtol=1e-4)
    np.testing.assert_allclose(page.errors**2, 4e-6 * np.linalg.inv(hessian).diagonal(), rtol=1e-3)


def test_penalty_tuning():
    page = gallery("penalty_tuning")
    assert page.tuned.fun < min(page.losses) + 1e-3 and len(page.visited) < 20


def test_learned_controller():
    np.testing.assert_allclose(gallery("learned_controller").learned, [4, 0.5], rtol=1e-3)


def run(script, *arguments):
    command = [sys.executable, "-X", "utf8", str(EXAMPLES / script), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=600)


def test_reproducing_the_paper(tmp_path):
    done = run(
        "reproduce_paper.py",
        "--out",
        tmp_path,
        "--starts",
        2,
        "--problems",
        "6.2",
        "6.4",
        "--jobs",
        1,
    )
    assert done.returncode == 0, done.stderr
    assert {path.name for path in tmp_path.iterdir()} == {
        "table.csv",
        "table.txt",
        "causes.csv",
        "causes.txt",
        "rules.csv",
        "rules.txt",
        "sigma.csv",
        "sigma.png",
        "convergence.png",
    }
    explained = next(csv.DictReader((tmp_path / "causes.csv").read_text().splitlines()))
    assert abs(float(explained["mean k"].split()[0]) - 10.82) < 4
    first = next(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert (first["method"], first["% at optimum"], first["published mean k"]) == (
        "nmBDCA",
        "100.0",
        "10.82",
    )


def test_the_benchmark_runs_on_a_folder_of_data(tmp_path):
    assert "pcb3038.tsp is missing" in run("benchmarks/run.py", tmp_path, "--only", "numpy").stderr
    points = np.random.default_rng(0).uniform(0, 100, (100, 2))
    lines = "".join(f"{i + 1} {x} {y}\r\n" for i, (x, y) in enumerate(points))
    (tmp_path / "tsplib").mkdir()
    text = f"DIMENSION : 100\r\nNODE_COORD_SECTION\r\n{lines}EOF"
    (tmp_path / "tsplib/pcb3038.tsp").write_bytes(text.encode("utf-16"))
    done = run("benchmarks/run.py", tmp_path, "--only", "numpy", "--repeats", 1)
    assert done.returncode == 0, done.stderr
    cells = next(line for line in done.stdout.splitlines() if "sensing, 64" in line).split("|")
    assert float(cells[3]) == pytest.approx(float(cells[5]), rel=1e-4)


def test_denoising():
    noisy, restored = gallery("denoising").errors
    assert restored < noisy / 10


def test_sparse_network():
    page = gallery("sparse_network")
    assert (page.found == (page.true != 0)).all() and (page.correlated != page.found).sum() > 1000


def test_power_flow():
    page = gallery("power_flow")
    V, p = page.V.value, page.p.value
    np.testing.assert_allclose(V * np.conj(page.Y @ V), page.surplus.value, atol=1e-6)
    assert page.model.status == cp.OPTIMAL and page.full.any()
    # A generator that is free to move produces until its marginal cost is the local price.
    free = (p > 1e-3) & (p < 4 - 1e-3)
    assert free.sum() >= 3
    np.testing.assert_allclose(page.prices[:8][free], (page.fuel + 2 * p)[free], rtol=1e-4)


def test_predictive_control():
    page = gallery("predictive_control")
    assert page.statuses == {cp.OPTIMAL}
    assert abs(page.place[-1]) < 0.3 and np.abs(page.angle).max() < 0.4
