"""What a re-solve keeps, such as the last origin and units while the data stays near."""

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.compiled import lowered
from dcmodel.solvers.interior.primal_dual import PrimalDual

from support import count_calls

STEPS = 20


class Tracker:
    """A pendulum that is to follow a reference, as seen from some place."""

    def __init__(self):
        self.wanted, self.gain = cp.Parameter(STEPS + 1), cp.Parameter(value=1.0)
        self.place = cp.Parameter(value=0.0)
        self.angle, self.torque = cp.Variable(STEPS + 1), cp.Variable(STEPS, bounds=[-2, 2])
        own = self.angle - self.place
        rate = self.gain * self.torque - cp.nlp.sin(own[:-1])
        cost = cp.sum_squares(own - self.wanted) + cp.sum_squares(self.torque) / 100
        model = cp.Problem(cp.Minimize(cost), [cp.diff(own) == rate / 10, own[0] == 0.3])
        self.problem = dc.Problem.from_cvxpy(model)

    def solve(self, time, gain=1.0, place=0.0, **options):
        self.wanted.value = np.sin(time + np.arange(STEPS + 1) / 5)
        self.gain.value, self.place.value = gain, place
        return self.problem.solve(**options)

    def from_zero(self, time, **numbers):
        start = {self.angle: np.zeros(STEPS + 1), self.torque: np.zeros(STEPS)}
        return self.solve(time, x0=start, **numbers)


def test_small_changes_keep_the_gauge_until_they_add_up(monkeypatch):
    tracker, times = Tracker(), np.arange(40) / 50
    found = count_calls(monkeypatch, lowered, "find_origin")
    values = [tracker.solve(time, gain=1 + time / 10).value for time in times]
    assert 2 <= len(found) <= 10
    afresh = [Tracker().solve(time, gain=1 + time / 10).value for time in times[::13]]
    assert values[::13] == pytest.approx(afresh, rel=1e-6)


@pytest.mark.parametrize("jump", [{"place": 1e7}, {"gain": 1e-4}, {"gain": -1.0}, {"gain": 0.0}])
def test_a_jump_is_gauged_anew(jump, monkeypatch):
    tracker = Tracker()
    tracker.solve(0.0)
    found = count_calls(monkeypatch, lowered, "find_origin")
    result = tracker.solve(0.0, **jump)
    assert len(found) == 1 and result.status == "converged"
    own = tracker.angle.value - tracker.place.value
    rate = tracker.gain.value * tracker.torque.value - np.sin(own[:-1])
    assert np.diff(own) == pytest.approx(rate / 10, abs=1e-7)


def test_a_solve_from_a_given_start_owes_nothing_to_earlier_ones():
    tracker = Tracker()
    for time in 0.0, 0.02, 0.04:
        tracker.solve(time)
    again, first = tracker.from_zero(0.04), Tracker().from_zero(0.04)
    assert [row.dca_value for row in again.history] == [row.dca_value for row in first.history]


@pytest.mark.parametrize("penalty", [cp.square, lambda u: u**3, cp.huber])
def test_a_soft_limit_costs_a_re_solve_no_more_steps(penalty, monkeypatch):
    """The square of a hinge has no kink to lift, and is no choice between branches."""

    def problem(excess, rows):
        cost = cp.sum_squares(angle - wanted) + 20 * cp.sum(penalty(excess))
        rows += [cp.diff(angle) == (torque - cp.nlp.sin(angle[:-1])) / 10, angle[0] == 0]
        return dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(cost), rows))

    angle, torque, wanted = cp.Variable(80), cp.Variable(79, bounds=[-2, 2]), cp.Parameter(value=1)
    soft, slack = problem(cp.pos(angle - 0.5), []), cp.Variable(80, nonneg=True)
    soft.solve()
    steps, wanted.value = count_calls(monkeypatch, PrimalDual, "_factorise"), 1.01
    value = soft.solve().value
    assert 0 < len(steps) <= 8
    assert value == pytest.approx(problem(slack, [angle <= 0.5 + slack]).solve().value, rel=1e-6)
