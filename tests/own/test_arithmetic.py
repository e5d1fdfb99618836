"""dcmodel's own atoms. A new one needs one line in `CASES`."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special, stats
from scipy.interpolate import CubicSpline, PchipInterpolator

import dcmodel as dc
from dcmodel.evaluation.passes.entries import ByProducts, ByTerms
from dcmodel.proof import intervals

from support import Taped, solve

XP, FP = np.array([-1, 0.3, 0.9, 1.4, 2.2]), np.array([1, -2, 0.5, 3, 2.5])
SKEW = np.random.default_rng(0).normal(size=(6, 6))


def matrix(x, n, unit=1.0):
    """A well-conditioned one that is not symmetric."""
    return 4 * np.eye(n) + x[0] * SKEW[:n, :n] / 3 + unit * x[1] * SKEW.T[:n, ::-1][:, :n] / 3


def spline(kind):
    return lambda x: kind(XP, FP)(x.clip(XP[0], XP[-1]))


def pair(x, y):
    return np.array([[x[0] * y, np.sin(x[1])], [x @ x, y**3]])


ANGLES = cp.nlp if hasattr(cp.nlp, "atan") else dc  # CVXPY has them from 1.10 on.
# Of a vector of two entries in [0.2, 2.5]: as typed, as NumPy has it, and whether it can be proved.
CASES = {
    "loggamma": (dc.loggamma, special.gammaln, False),
    "log_normcdf": (lambda x: dc.log_normcdf(-9 * x), lambda x: special.log_ndtr(-9 * x), False),
    "atan": (lambda x: dc.atan(3 * x - 4), lambda x: np.arctan(3 * x - 4), True),
    "atan2": (lambda x: dc.atan2(x, 1 - x[0]), lambda x: np.arctan2(x, 1 - x[0]), True),
    "cvxpy's angles": (
        lambda x: ANGLES.atan(3 * x - 4) + ANGLES.atan2(x, 1 - x[0]),
        lambda x: np.arctan(3 * x - 4) + np.arctan2(x, 1 - x[0]),
        True,
    ),
    "linear": (lambda x: dc.interp(x, XP, FP), lambda x: np.interp(x, XP, FP), True),
    "pchip": (lambda x: dc.interp(x, XP, FP, "pchip"), spline(PchipInterpolator), False),
    "cubic": (lambda x: dc.interp(x, XP, FP, "cubic"), spline(CubicSpline), False),
    "exponent": (lambda x: dc.power(x, x[1] - 1), lambda x: x ** (x[1] - 1), True),
    "base": (lambda x: dc.power([0.3, 0], x), lambda x: [0.3, 0] ** x, True),
    "cube": (lambda x: dc.power(x[0] + 1j * x[1], 3), lambda x: (x[0] + 1j * x[1]) ** 3, True),
    "negative": (lambda x: dc.power(x[0] + 1j * x, -2), lambda x: (x[0] + 1j * x) ** -2, False),
    "cis": (lambda x: dc.cis(2 * x), lambda x: np.exp(2j * x), True),
    "phase": (lambda x: dc.power(2, x[0] + 3j * x[1]), lambda x: 2 ** (x[0] + 3j * x[1]), True),
    "own": (dc.function(special.j1, elementwise=True), special.j1, False),
    "own pair": (
        lambda x: dc.function(np.hypot, elementwise=True)(x, x[0]),
        lambda x: np.hypot(x, x[0]),
        False,
    ),
    "own matrix": (
        lambda x: dc.function(pair, shape=(2, 2))(x, x[1]), lambda x: pair(x, x[1]), False
    ),
} | {
    f"{name} {n} {unit}": (
        lambda x, name=name, n=n, unit=unit: getattr(dc, name)(matrix(x, n, unit)),
        lambda x, name=name, n=n, unit=unit: getattr(np.linalg, name)(matrix(x, n, unit)),
        n <= 2,
    )
    for name in ("det", "inv") for n in (1, 2, 3, 5) for unit in (1, 1j)
}  # fmt: skip
each_case = pytest.mark.parametrize(("typed", "plain", "provable"), CASES.values(), ids=CASES)


def scalar(value):
    """One real number that reads every entry, for an expression or an array."""
    weights = np.cos(1.0 + np.arange(value.size)).reshape(value.shape) * (1 - 0.5j)
    if not isinstance(value, cp.Expression):
        return (weights * value).sum().real
    if value.is_complex():
        return cp.real(cp.sum(cp.multiply(weights, value)))
    return cp.sum(cp.multiply(weights.real, value))


@each_case
@pytest.mark.parametrize("way", [ByTerms, ByProducts])
def test_values_and_derivatives(typed, plain, provable, way):
    at = np.array([0.7, 1.6])
    x = cp.Variable(2, value=at)
    np.testing.assert_allclose(typed(x).value, plain(at), atol=1e-12)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(typed(x))).value, plain(at), atol=1e-12)
    taped = Taped(scalar(typed(x)))
    assert taped.value(at) == pytest.approx(scalar(plain(at)), abs=1e-11)

    def slopes(f, h):
        return np.array([(f(at + step) - f(at - step)) / (2 * h) for step in h * np.eye(2)])

    rows, forward = taped.rows[0].matrix, taped.tape.forward(at)
    cost, gradient = rows.toarray()[0], slopes(lambda u: scalar(plain(u)), 1e-6)
    entries = way(taped.tape, cost, rows, np.ones(2, dtype=bool))
    found = entries.slopes(forward)
    np.testing.assert_allclose(entries.gradient(found), gradient, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(taped.subgradient(at, 1.0), gradient, rtol=1e-6, atol=1e-7)
    hessian, expected = np.zeros((2, 2)), slopes(lambda u: taped.subgradient(u, 1.0), 1e-4)
    hessian[entries.hessian_places] = entries.hessian(forward, found, cost)
    np.testing.assert_allclose(hessian, np.tril(expected), rtol=1e-4, atol=1e-4)
    if not typed(x).is_complex() and not isinstance(typed(x).args[0], cp.atoms.AddExpression):
        np.testing.assert_allclose(scalar(typed(x)).grad[x].toarray()[:, 0], gradient, atol=1e-5)


@each_case
@pytest.mark.parametrize("sign", [1, -1])
def test_the_optimum_and_its_bounds(typed, plain, provable, sign):
    x, line = cp.Variable(2, bounds=[0.2, 2.5]), np.linspace(0.2, 2.5, 24)
    values = [sign * scalar(plain(np.array([a, b]))) for a in line for b in line]
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(sign * scalar(typed(x)))))
    compiled = problem._compiler.current().typed
    with np.errstate(all="ignore"):
        box = intervals.tightened(compiled, np.inf)
        for a in np.random.default_rng(0).uniform(0.2, 2.5, (30, 2)):
            z = compiled.tape.forward(a - compiled.layout.origin).z
            assert (box.low <= z + 1e-9).all() and (z - 1e-9 <= box.high).all()
    result = problem.prove(time_limit=20 if provable else 1)
    room = 1e-6 * (1 + abs(min(values)))
    assert result.bound <= min(values) + room and result.value <= min(values) + 200 * room
    assert result.value == pytest.approx(sign * scalar(plain(x.value)), abs=room)
    assert result.proved or not provable


def test_they_print_as_typed():
    x, X = cp.Variable(name="x"), cp.Variable((2, 2), name="X")
    typed = [
        "loggamma(x)", "atan2(x, x)", "det(X)", "inv(X)", "power(2, x)", "cis(x)",
        "interp(x, [0, 1], [2, 3], kind='pchip')", "mcp(X, lam=2)", "all_but(1, X <= x)",
        "either(x <= X, [x == X, X <= x])",
    ]  # fmt: skip
    for text in typed:
        made = eval(text, vars(dc), {"x": x, "X": X})
        assert str(made).replace("Promote(x, (2, 2))", "x") == text
    assert "2 * det(X) + interp(x, [0, 1], [2, 3])" in str(
        dc.Problem.from_cvxpy(
            cp.Problem(cp.Minimize(2 * dc.det(X) + dc.interp(x, [0, 1], [2, 3])))
        ).explain()
    )


def test_a_gamma_likelihood():
    y = np.random.default_rng(0).gamma(2.5, 3.0, 300)
    k, rate = cp.Variable(pos=True), cp.Variable(pos=True)

    def likelihood(loggamma):
        mean = k * cp.log(rate) - loggamma(k) + (k - 1) * np.log(y).mean() - rate * y.mean()
        return cp.Maximize(mean)

    assert solve(likelihood(dc.loggamma)).status == "converged"
    assert k.value == pytest.approx(stats.gamma.fit(y, floc=0)[0], rel=1e-5)
    with pytest.warns(UserWarning, match="cp.loggamma is only an approximation.*dc.loggamma"):
        solve(likelihood(cp.loggamma), max_iter=1)


@pytest.mark.parametrize("method", ["auto", "dca"])
def test_a_probit_fit_beside_a_kink_and_a_cone(method):
    rng, b = np.random.default_rng(0), cp.Variable(4)
    A = rng.normal(size=(80, 4))
    A *= np.sign(A @ [1, -1, 0, 0] + rng.normal(size=80))[:, None]
    loss = 4 * cp.norm1(b) - cp.sum(dc.log_normcdf(A @ b))
    result = solve(cp.Minimize(loss), [cp.norm(b) <= 9], method=method)
    best = optimize.minimize(
        lambda v: 4 * v.sum() - special.log_ndtr(A @ (v[:4] - v[4:])).sum(),
        np.ones(8),
        bounds=[(0, None)] * 8,
    )
    assert (result.status, result.value) == ("converged", pytest.approx(best.fun, rel=1e-6))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
@pytest.mark.parametrize("name", ["loggamma", "log_normcdf"])
def test_only_a_nonconvex_model_is_warned_of_an_approximation(name, shape):
    x, sign = cp.Variable(shape, bounds=[1, 2]), 1 if name == "loggamma" else -1
    convex = sign * cp.sum(getattr(cp, name)(x))
    dc.Problem(convex, 0)
    with pytest.warns(UserWarning, match=f"dc.{name}, which is exact"):
        dc.Problem(convex, cp.sum_squares(x))


def test_a_convex_model_without_a_cone_is_its_own_proof():
    x = cp.Variable(3, bounds=[0.1, 9])
    model = cp.Problem(cp.Minimize(cp.sum(dc.loggamma(x))), [dc.log_normcdf(x[0] - 3) >= -1])
    assert dc.Problem.from_cvxpy(model).prove().proved
    assert x.value == pytest.approx([3 + special.ndtri(np.exp(-1)), 1.461632, 1.461632], abs=1e-4)


def test_a_linear_table_is_split_exactly():
    x = cp.Variable((2, 3), value=np.array([[-4, -1, 0.5], [1.4, 2, 7]]))
    g, h = dc.split(dc.interp(x, XP, FP))
    assert g.is_convex() and h.is_convex()
    np.testing.assert_allclose(g.value - h.value, np.interp(x.value, XP, FP), atol=1e-12)


@pytest.mark.parametrize("kind", ["linear", "pchip", "cubic"])
@pytest.mark.parametrize("end", [0, 3])
def test_a_descent_leaves_the_end_of_a_table(kind, end):
    x = cp.Variable(bounds=[0, 3])
    table = dc.interp(x, [0, 1, 2, 3], [4, 1, 1, 4], kind)
    assert solve(cp.Minimize(table), method="dca", x0=end).value <= 1 + 1e-6


def test_a_tables_values_may_be_a_parameter(lowerings):
    x, fp = cp.Variable(bounds=[0, 2]), cp.Parameter(3)
    problem = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(dc.interp(x, [0, 1, 2], fp))))
    for fp.value in ([3, 1, 2], [3, 2, -1]):
        assert problem.solve(x0=0.5).value == pytest.approx(min(fp.value), abs=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: dc.interp(x, [0, 2, 1], [1, 2, 3]), r"xp\[1\] = 2 is not sorted"),
        (lambda x: dc.interp(x, [0, 1, 1], [1, 2, 3], "cubic"), r"xp\[1\] = 1 is repeated"),
        (lambda x: dc.interp(x, [0, np.nan], [1, 2]), r"xp has NaN at \[1\]"),
        (lambda x: dc.interp(x, [0, 1], [np.inf, 2]), "fp has infinity"),
        (lambda x: dc.interp(x, [0, 1], [1, 2, 3]), "one length"),
        (lambda x: dc.interp(x, [0, 1], [1, 2], "akima"), "kind must be"),
        (lambda x: dc.det(x), "square matrix"),
        (lambda x: dc.atan(1j * x), "real arguments"),
        (lambda x: dc.power(-2, x), "base must be positive"),
        (lambda x: dc.mcp(x, [1, 2, 3]), "does not fit"),
        (lambda x: dc.mcp(x, [1, -2]), "Each entry of lam"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make(cp.Variable(2))


@pytest.mark.parametrize("as_parameter", [False, True])
@pytest.mark.parametrize("term", [dc.mcp, dc.scad, dc.capped_l1, dc.log_sum, dc.truncated_square])
def test_each_entry_has_its_own_constant(term, as_parameter):
    data, x, t = np.array([0.4, 1.7, -2.5, 9]), cp.Variable(4), cp.Variable()
    each = np.array([0 if term in (dc.mcp, dc.scad) else 0.1, 1, 0.8, 2])
    constant = cp.Parameter(4, nonneg=True, value=each) if as_parameter else each
    whole = solve(cp.Minimize(4 * cp.sum_squares(x - data) + cp.sum(term(x, constant))), x0=data)
    parts = [solve(cp.Minimize(4 * (t - d) ** 2 + term(t, c)), x0=d) for d, c in zip(data, each)]
    assert whole.value == pytest.approx(sum(one.value for one in parts), rel=1e-6)


def test_the_number_of_nonzeros_can_be_swept(lowerings):
    data, x, k = np.array([3.0, -1, 5, 2, -4]), cp.Variable(5), cp.Parameter(integer=True)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - data)), [dc.at_most_nonzeros(x, k)])
    for k.value in (1, 2, 3, 5, 7, 2, 0):
        model.solve(method="dc", x0=data)
        assert np.count_nonzero(x.value if k.value else x.value.round(12)) == min(k.value, 5)
        assert model.value == pytest.approx(np.sort(data**2)[::-1][int(k.value) :].sum(), abs=1e-6)
        assert k.value == 0 or len(lowerings) <= 2
