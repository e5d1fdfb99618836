"""Control models: re-solves and heated bodies beside Ipopt, and bilinear matrix inequalities."""

import time
from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy import linalg

import dcmodel as dc
from dcmodel.errors import import_optional

from harness import EXTRA, Timed, heading, row, seconds, timed, versus, versus_heading
from nonlinear import QUIET

HORIZON, DT, FORCE = 30, 0.05, 10.0
WEIGHTS, EFFORT = np.array([1, 0.1, 10, 0.1]), 0.01
WARM = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-6,
    "ipopt.warm_start_bound_push": 1e-6,
    "ipopt.warm_start_mult_bound_push": 1e-6,
}
Controller = Callable[[np.ndarray], tuple[float, float]]  # from a state to the force and the cost


def _cart_and_pole(x, force, sin, cos, times) -> list:
    sine, cosine = sin(x[2]), cos(x[2])
    push = (force + 0.1 * times(sine, 0.5 * x[3] ** 2 - 9.81 * cosine)) / (1 + 0.1 * sine**2)
    return [x[1], push, x[3], (9.81 * sine - times(push, cosine)) / 0.5]


def _our_controller() -> Controller:
    plan, now = cp.Variable((4, HORIZON + 1), value=np.zeros((4, HORIZON + 1))), cp.Parameter(4)
    force = cp.Variable(HORIZON, bounds=[-FORCE, FORCE], value=np.zeros(HORIZON))
    rates = cp.vstack(_cart_and_pole(plan[:, :-1], force, cp.nlp.sin, cp.nlp.cos, cp.multiply))
    cost = cp.Minimize(cp.sum(WEIGHTS @ cp.square(plan)) + EFFORT * cp.sum_squares(force))
    rules = [plan[:, 0] == now, cp.diff(plan, axis=1) == DT * rates]
    problem = dc.Problem.from_cvxpy(cp.Problem(cost, rules))

    def control(state: np.ndarray) -> tuple[float, float]:
        now.value = state
        value = problem.solve().value
        return force.value[0], value

    return control


def _ipopts_controller() -> Controller:
    casadi = import_optional("casadi", "This benchmark", EXTRA)
    plan, force, now = (
        casadi.SX.sym("x", *shape) for shape in ((4, HORIZON + 1), (1, HORIZON), (4, 1))
    )
    states = casadi.vertsplit(plan[:, :-1])
    rates = casadi.vertcat(*_cart_and_pole(states, force, casadi.sin, casadi.cos, casadi.times))
    problem = {
        "x": casadi.veccat(force, plan),
        "p": now,
        "f": casadi.sum2(casadi.DM(WEIGHTS).T @ plan**2) + EFFORT * casadi.sumsqr(force),
        "g": casadi.veccat(plan[:, 0] - now, plan[:, 1:] - plan[:, :-1] - DT * rates),
    }
    solver, start = casadi.nlpsol("ipopt", "ipopt", problem, QUIET | WARM), {}
    upper = np.repeat([FORCE, np.inf], [HORIZON, plan.numel()])

    def control(state: np.ndarray) -> tuple[float, float]:
        found = solver(p=state, lbx=-upper, ubx=upper, lbg=0, ubg=0, **start)
        start.update(x0=found["x"], lam_x0=found["lam_x"], lam_g0=found["lam_g"])
        return float(found["x"][0]), float(found["f"])

    return control


def _closed_loop(make: Callable[[], Controller], seeds: int) -> Timed:
    """The median step of 60 from each seed, and the mean cost of their plans."""
    times, costs = [], []
    for rng in map(np.random.default_rng, range(seeds)):
        control, state = make(), np.array([0, 0, 0.5, 0])
        for _ in range(60):
            began = time.perf_counter()
            force, cost = control(state)
            times.append(time.perf_counter() - began)
            costs.append(cost)
            rates = _cart_and_pole(state, force, np.sin, np.cos, np.multiply)
            state = state + DT * np.array(rates) + rng.normal(0, 0.01, 4)
    return Timed(float(np.median(times)), float(np.mean(costs)))


def _body(side: int, axes: int, seed: int) -> tuple[sp.csc_matrix, np.ndarray]:
    """The negative Laplacian on a square or a cube, and the temperatures that are wanted."""
    second = sp.diags([-1.0, 2, -1], [-1, 0, 1], (side, side)) * (side + 1) ** 2
    grid = np.arange(1, side + 1) / (side + 1)
    waves = np.sin(np.outer(np.random.default_rng(seed).uniform(3, 7, axes), grid))
    return reduce(partial(sp.kronsum, format="csc"), [second] * axes), 1 + reduce(np.kron, waves)


def _heated_by_dcmodel(side: int, axes: int, seed: int) -> Callable[[], float]:
    laplacian, wanted = _body(side, axes, seed)
    warmth, heat = cp.Variable(wanted.size), cp.Variable(wanted.size, bounds=[-20, 50])
    cost = (cp.sum_squares(warmth - wanted) + 1e-4 * cp.sum_squares(heat)) / wanted.size
    rules = [laplacian @ warmth + cp.exp(warmth) == heat, warmth <= 1.2]
    return lambda: cp.Problem(cp.Minimize(cost), rules).solve(method="dc", seed=seed)


def _heated_by_ipopt(side: int, axes: int, seed: int) -> Callable[[], float]:
    casadi = import_optional("casadi", "This benchmark", EXTRA)
    laplacian, wanted = _body(side, axes, seed)
    warmth, heat = (casadi.MX.sym("x", wanted.size) for _ in range(2))
    problem = {
        "x": casadi.vertcat(warmth, heat),
        "f": (casadi.sumsqr(warmth - wanted) + 1e-4 * casadi.sumsqr(heat)) / wanted.size,
        "g": casadi.DM(laplacian) @ warmth + casadi.exp(warmth) - heat,
    }
    lower, upper = np.repeat([[-np.inf, -20], [1.2, 50]], wanted.size, axis=1)
    ends = {"lbx": lower, "ubx": upper, "lbg": 0, "ubg": 0}
    return lambda: casadi.nlpsol("ipopt", "ipopt", problem, QUIET)(**ends)["f"]


def beside_ipopt(data: Path, repeats: int) -> None:
    versus_heading("Control, beside Ipopt", "Ipopt")
    loops = (_closed_loop(make, repeats) for make in (_our_controller, _ipopts_controller))
    versus("one re-solve for a cart and pole, over 30 steps", *loops)
    for name, side, axes in ("plate", 99, 2), ("cube", 18, 3):
        sides = (partial(one, side, axes) for one in (_heated_by_dcmodel, _heated_by_ipopt))
        times = (timed(one, range(repeats)) for one in sides)
        versus(f"heating a {name}, {2 * side**axes:,} variables", *times)


def _state_feedback(states: int, inputs: int, seed: int) -> tuple[bool, float]:
    """Whether the least trace of P is found, as the Riccati equation has it, and the time."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(states, states)), rng.normal(size=(states, inputs))
    P, K = cp.Variable((states, states), symmetric=True), cp.Variable((inputs, states))
    closed = A + B @ K
    rules = [P >> 0, closed.T @ P + P @ closed << -np.eye(states) - K.T @ K]
    began = time.perf_counter()
    value = cp.Problem(cp.Minimize(cp.trace(P)), rules).solve(method="dc", time_limit=10)
    best = np.trace(linalg.solve_continuous_are(A, B, np.eye(states), np.eye(inputs)))
    return abs(value / best - 1) <= 1e-3, time.perf_counter() - began


def matrix_inequalities(data: Path, repeats: int) -> None:
    columns = "States", "Inputs", "At the Riccati equation's value", "Median time"
    heading("State feedback as a bilinear matrix inequality", *columns)
    for states, share in product((4, 8), (4, 2)):
        runs = [_state_feedback(states, states // share, seed) for seed in range(2 * repeats)]
        right, times = zip(*runs)
        row(states, states // share, f"{sum(right)} of {len(runs)}", seconds(np.median(times)))
