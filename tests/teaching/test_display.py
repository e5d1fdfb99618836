import sys

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.teaching import plots

from support import worked_example


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


def curve(ax, label):
    return next(line for line in ax.lines if label in line.get_label()).get_xydata()


@pytest.fixture
def traced():
    problem, _ = worked_example()
    return problem, problem.solve(dc.NmBDCA(rho=0.1), x0=[0.5, 1], trace=True)


def test_explain():
    x, p = cp.Variable(2, name="x"), cp.Parameter(name="p")
    problem = dc.Problem(cp.sum_squares(x), -cp.log(x[0]), [x <= p, cp.norm(x) >= 1])
    assert "once every parameter has a value" in problem.explain()
    p.value = 3
    for part in (
        "g = sum_squares(x)   (convex)",
        "h = -log(x[0])   (convex)",
        "x <= p",
        "argmin g(x) − ⟨w, x⟩ + τ",
        "DC constraints: 1\n  norm(x) >= 1",
        "x[0] >= 0 (the domain of log(x[0]))",
        "Route: CLARABEL, because",
    ):
        assert part in problem.explain()
    assert "Route: SCS, because you named" in problem.explain("scs")


def test_narration(traced):
    problem, result = traced
    lines = result.narrate(0).splitlines()
    assert "w = (0.5, 1)" in lines[2] and "y = (1, 0)" in lines[3] and "(0.5, -1)" in lines[4]
    assert [line.split()[-1] for line in lines[6:13]] == ["rejected"] * 6 + ["accepted"]
    assert "φ = 0.375" in lines[6] and "against -1.1125" in lines[6]
    with pytest.raises(ValueError, match="trace=True"):
        problem.solve().narrate()


def test_history_as_a_frame(traced, monkeypatch):
    problem, result = traced
    frame = result.history.to_frame()
    assert frame["value"].tolist() == [row.value for row in result.history]
    assert "y" in frame and "y" not in problem.solve().history.to_frame()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="install pandas"):
        result.history.to_frame()


def test_convergence(traced, ax):
    assert plots.convergence({"mine": traced[1]}, -1.125, ax=ax) is ax
    assert curve(ax, "mine")[0].tolist() == [0, 2]
    plots.convergence(traced[1], quantity="step", ax=ax)
    assert curve(ax, "nmBDCA")[0, 1] == pytest.approx(1.25**0.5 * 65 / 64)


@pytest.mark.parametrize("sigma", [0, 2])
def test_the_convex_model_touches_from_above(ax, sigma):
    x = cp.Variable()
    problem = dc.Problem(x**4 - x, 3 * x**2)
    result = problem.solve("dca", x0=0.5, trace=True, sigma=sigma)
    assert plots.convex_model(problem, result, 0, (-2, 2), ax) is ax
    (grid, bound), phi = curve(ax, "upper bound").T, curve(ax, r"\phi")[:, 1]
    assert 0 <= (bound - phi).min() < 1e-3
    assert grid[bound.argmin()] == pytest.approx(result.history[0].y[0], abs=0.01)


def test_path_and_ray(traced, ax):
    assert plots.path(*traced, ax=ax) is ax
    assert curve(ax, "DCA step")[:2].tolist() == [[0.5, 1], [1, 0]]
    assert curve(ax, "boost")[:2].tolist() == [[1, 0], [1 + 1 / 128, -1 / 64]]
    ax.clear()
    functions = (lambda x: x @ x + np.abs(x).sum() - 2.5 * x[0], lambda x: x @ x / 2)
    assert plots.search_ray(functions, traced[1], ax=ax) is ax
    step, phi = curve(ax, r"\phi").T
    np.testing.assert_allclose(phi, -1 + 0.75 * step + 0.625 * step**2)
    np.testing.assert_allclose(curve(ax, "non-monotone")[:, 1], -1 - 0.125 * step**2 + 0.0125)


def test_search_progress(traced, ax):
    result = traced[0].search(budget=6)
    assert plots.search_progress(result, ax=ax) is ax
    assert curve(ax, "best so far")[-1].tolist() == [6, pytest.approx(-1.125)]


def test_without_matplotlib_the_extra_is_named(traced, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match='install the extra "plot"'):
        plots.convergence(traced[1])
