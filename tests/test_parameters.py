"""A new value of a parameter gives the model that the same number would have given."""

import cvxpy as cp
import pytest

import dcmodel as dc


def test_an_exponent_follows_its_parameter():
    x, p = cp.Variable(), cp.Parameter(nonneg=True)
    problem = dc.Problem(cp.abs(x) + cp.power(cp.Constant(2.0), p), 0)
    assert problem.parameters() == [p]
    for p.value in (2, 3, 0, 1):
        assert problem.solve().value == 2**p.value


@pytest.mark.parametrize("dimensions", ["3D", "ND"])
def test_a_power_cone_follows_its_exponent(dimensions):
    x, alpha = cp.Variable(2), cp.Parameter(value=0.5)
    cone = cp.PowCone3D(2, x[1], x[0], alpha)
    if dimensions == "ND":
        cone = cp.PowConeND(cp.hstack([2, x[1]]), x[0], cp.hstack([alpha, 1 - alpha]))
    problem = dc.Problem(-x[0], 0, [cone, x[1] <= 1])
    for alpha.value in (0.3, 0.6):
        assert problem.solve().value == pytest.approx(-(2**alpha.value))
    alpha.value = 1.5
    with pytest.raises(dc.ModelError, match="exponents of a power cone"):
        problem.solve()
