"""Each of these fails when CVXPY changes a private name that `expressions.internals` uses."""

import cvxpy as cp
import numpy as np
import pytest

from dcmodel.expressions import internals
from dcmodel.expressions.analysis import analyse


def test_own_domain_leaves_out_the_operands():
    x = cp.Variable(nonneg=True, value=3.0)
    (constraint,) = internals.own_domain(cp.log(cp.sqrt(x) - 2))
    assert constraint.violation() == pytest.approx(2 - np.sqrt(3))


@pytest.mark.filterwarnings("error")
def test_leaf_value_of_a_sparsity_pattern():
    x = cp.Variable((2, 2), sparsity=([0], [1]))
    assert internals.leaf_value(x) is None
    x.save_value(np.ones((2, 2)))
    assert internals.leaf_value(x).tolist() == [[0, 1], [0, 0]]


def test_the_caches_of_curvature():
    node = cp.Variable() + 1
    told = True, False, False, True, True
    internals.tell_traits(node, told)
    answers = node.is_constant, node.is_convex, node.is_concave, node.is_nonneg, node.is_nonpos
    assert tuple(answer() for answer in answers) == told


def test_definiteness_can_be_told():
    matrix = cp.Constant(np.array([[0.0, 1], [1, 0]]))
    internals.tell_definiteness(matrix, lambda _: (True, False))
    assert matrix.is_psd() and not matrix.is_nsd()


def test_mixed_signs_can_be_told():
    constant = cp.Constant(np.zeros(2))
    internals.tell_mixed_signs(constant)
    assert not (constant.is_nonneg() or constant.is_nonpos() or constant.is_imag())


def test_geo_mean_mask():
    assert internals.geo_mean_mask(cp.geo_mean(cp.Variable(3), [1, 0, 2])).tolist() == [1, 0, 1]


def test_support_function():
    u, y = cp.Variable(2), cp.Variable(2, value=[1, -2])
    twin = internals.support_function(cp.suppfunc(u, [cp.abs(u) <= 1])(cp.Variable(2)), y)
    assert twin.value == pytest.approx(3) and u.value is None


def test_with_arguments_keeps_settings_and_drops_caches():
    x = cp.Variable((2, 2), value=np.ones((2, 2)))
    node = analyse(cp.sum(x, axis=0, keepdims=True))
    twin = internals.with_arguments(node, [cp.exp(x - 1)])
    assert twin.value.tolist() == [[2, 2]] and node.is_affine() and not twin.is_affine()


def test_first_column_and_clarabel_cones():
    x, y = cp.Variable(3), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x) + 7 * y[0]), [x == 1, cp.norm(y) <= 1])
    data = problem.get_problem_data("CLARABEL")[0]
    assert data["c"][internals.first_column(data, y)] == 7
    names = [type(cone).__name__ for cone in internals.clarabel_cones(data["dims"])]
    assert names == ["ZeroConeT", "NonnegativeConeT", "SecondOrderConeT"]


def test_reserving_ids():
    wanted = internals.next_id() + 100
    internals.reserve_ids(wanted)
    assert cp.Variable().id == wanted


def test_storing_an_outcome():
    x = cp.Variable(value=2.0)
    problem = cp.Problem(cp.Minimize(x))
    stats = {"solver_name": "OURS", "num_iters": 3, "setup_time": 0.5}
    internals.store_outcome(problem, cp.OPTIMAL, 2.0, [x], **stats)
    assert (problem.solution.primal_vars, problem.compilation_time) == ({x.id: 2}, 0.5)
    assert (problem.status, problem.value, problem.solver_stats.num_iters) == ("optimal", 2, 3)
    assert problem.solution.opt_val == 2
