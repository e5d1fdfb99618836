"""The named methods keep their steps from release to release.

`python tests/algorithms/test_frozen_iterates.py` writes the record for the installed package.
"""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc
from dcmodel.teaching import paper_problem

RECORD = Path(__file__).parents[1] / "data" / "iterates.json"
METHODS = "dca", "ppmdc", "indca", "bdca", "nmbdca"
STEPS = 5


def from_paper(name):
    problem = paper_problem(name)
    return problem, problem.starts(1)[0]


def as_typed(objective, constraints, x0):
    return dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(objective), constraints)), x0


def regression():
    rng, x = np.random.default_rng(0), cp.Variable(6)
    misfit = cp.sum_squares(rng.normal(size=(10, 6)) @ x - rng.normal(size=10))
    return as_typed(misfit + dc.mcp(x, 1.0), [], np.ones(6))


def clusters():
    points, centres = np.random.default_rng(0).normal(size=(20, 2)), cp.Variable((3, 2))
    distances = cp.vstack([cp.sum((points - centres[[j]]) ** 2, axis=1) for j in range(3)])
    return as_typed(cp.sum(cp.min(distances, axis=0)), [], points[:3] + 0.1)


def outside_a_disc():
    x = cp.Variable(2)
    return as_typed(cp.sum_squares(x - [0.3, 0.1]), [cp.norm(x) >= 1], [-1.0, 2.0])


def spread_spectrum():
    s = cp.Variable((2, 2), symmetric=True)
    objective = cp.sum_squares(s - np.array([[1.0, 2], [2, -1]])) - cp.lambda_max(s)
    return as_typed(objective, [s >> 0], np.eye(2))


def waves():
    x = cp.Variable(2)
    return as_typed(cp.nlp.sin(x[0]) * x[1] + cp.sum_squares(x - 1), [], [2.0, 3.0])


MODELS = {f"paper {k}": lambda k=k: from_paper(k) for k in ("6.1", "6.2", "6.4")}
MODELS |= {
    make.__name__: make for make in (regression, clusters, outside_a_disc, spread_spectrum, waves)
}


def iterates(model, method):
    problem, x0 = MODELS[model]()
    history = problem.solve(method, x0=x0, trace=True, max_iter=STEPS).history
    return [[*row.x, *row.y] for row in history]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", MODELS)
def test_the_first_steps_are_those_on_record(model, method):
    expected = json.loads(RECORD.read_text())[f"{model}, {method}"]
    found = iterates(model, method)
    # Once a run has arrived, a solver's noise decides how many more steps it takes.
    found += found[-1:] * (len(expected) - len(found))
    np.testing.assert_allclose(found[: len(expected)], expected, atol=1e-3)


if __name__ == "__main__":
    lines = [
        f'"{model}, {method}": {np.round(iterates(model, method), 5).tolist()}'
        for model in MODELS
        for method in METHODS
    ]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
