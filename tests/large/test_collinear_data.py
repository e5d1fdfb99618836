"""A change of the unknowns that only mixes the columns of the data leaves the fit as it is."""

import cvxpy as cp
import numpy as np
import pytest

from dcmodel.solvers.lagrangian.function import Lagrangian

from support import count_calls, solve


def in_units(data):
    return data * np.logspace(-3, 3, data.shape[1])


def as_years(data):
    """The first column is the intercept."""
    return np.hstack([data[:, :1], 2000 + 10 * data[:, 1:4], data[:, 4:]])


def as_twins(data):
    return np.hstack([data[:, :2], data[:, 1:2] + 1e-4 * data[:, 2:3], data[:, 3:]])


MIXINGS = {"units": in_units, "years": as_years, "twins": as_twins}
FITS = {
    "a wave": lambda u, y: (cp.sum_squares(cp.nlp.tanh(u / 4) - np.tanh(y / 4)), []),
    "roots of moduli": lambda u, y: (cp.sum(cp.sqrt(1 + cp.abs(u - y))), []),
    "a capped loss": lambda u, y: (cp.sum(cp.minimum(cp.huber(u - y), 900)), []),
    "under a ceiling": lambda u, y: (cp.sum(cp.log1p((u - y) ** 2)), [u <= 2]),
    "the largest miss": lambda u, y: (cp.norm_inf(u + 0.1 * cp.nlp.sin(u) - y), []),
}


def fitted(fit, mixing, shape, **options):
    rng, x = np.random.default_rng(0), cp.Variable(shape[1])
    data = np.hstack([np.ones((shape[0], 1)), rng.normal(size=(shape[0], shape[1] - 1))])
    y = data[:, :4].sum(axis=1) / 2 + 0.3 * rng.normal(size=shape[0])
    cost, rows = fit(mixing(data) @ x, y)
    return solve(cp.Minimize(cost), rows, seed=0, **options)


@pytest.mark.parametrize("mixing", MIXINGS.values(), ids=MIXINGS)
@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_the_value_stays(fit, mixing):
    plain, mixed = (fitted(fit, one, (600, 60), x0=np.zeros(60)) for one in (np.array, mixing))
    assert mixed.status == "converged" and mixed.value == pytest.approx(plain.value, rel=1e-4)


@pytest.mark.parametrize("mixing", MIXINGS.values(), ids=MIXINGS)
@pytest.mark.parametrize("start", [0.0, 1e-9])
def test_the_work_stays(start, mixing, monkeypatch):
    """From a tiny start, the answer is a billion times as far out."""
    calls, options = count_calls(monkeypatch, Lagrangian, "__call__"), {"x0": np.full(450, start)}
    plain = fitted(FITS["a wave"], np.array, (1500, 450), **options)
    before = len(calls)
    mixed = fitted(FITS["a wave"], mixing, (1500, 450), **options)
    assert (mixed.status, mixed.route) == ("converged", "augmented Lagrangian")
    assert mixed.value == pytest.approx(plain.value, rel=1e-5) and len(calls) <= 4 * before


def test_classes_are_told_apart_by_features_that_are_not_centred():
    rng, values = np.random.default_rng(0), []
    data = rng.normal(size=(2_000, 30))
    classes = np.eye(4)[np.digitize(data[:, :8].sum(axis=1) + rng.normal(size=2_000), [-2, 0, 2])]
    for features in (data, data + 200):
        weights, levels = cp.Variable((30, 4)), cp.Variable((1, 4))
        scores = features @ weights + levels
        loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(classes, scores))
        result = solve(cp.Minimize(loss + 9 * cp.sum(cp.log1p(weights**2 / 9))), max_iter=100)
        assert result.status == "converged"
        values.append(result.value)
    assert values[1] == pytest.approx(values[0], rel=1e-5)


WIDE = {
    "moduli": lambda u, y, x: cp.norm1(u - y) + 25 * cp.sum(cp.log1p(cp.abs(x))),
    "logistic": lambda u, y, x: (
        cp.sum(cp.logistic(-cp.multiply(np.sign(y), u))) + 30 * cp.sum(cp.log1p(x**2))
    ),
}


@pytest.mark.parametrize("cost", WIDE.values(), ids=WIDE)
def test_more_features_than_rows_need_no_centring_either(cost):
    rng, values = np.random.default_rng(0), []
    data = rng.normal(size=(200, 800))
    y = data[:, :6].sum(axis=1) + 0.2 * rng.normal(size=200)
    for features in (data, data + 5):
        x, level = cp.Variable(800), cp.Variable()
        result = solve(cp.Minimize(cost(features @ x + level, y, x)), seed=0, max_iter=150)
        assert result.status == "converged"
        values.append(result.value)
    assert values[1] == pytest.approx(values[0], rel=1e-4)
