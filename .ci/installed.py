"""Checks an installed dcmodel that has none of its extras."""

from importlib.resources import files

import cvxpy as cp

import dcmodel as dc

assert "site-packages" in dc.__file__ and (files("dcmodel") / "py.typed").is_file()

x = cp.Variable(2)
model = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.abs(x[0]) - cp.abs(x[1]) >= 2])
assert abs(model.solve(method="dc", budget=8, n_jobs=2) - 4) < 1e-6

result = model.solver_stats.extra_stats
for feature in (result.history.to_frame, lambda: dc.teaching.plots.convergence(result)):
    try:
        feature()
    except ImportError as error:
        assert "install" in str(error)
    else:
        raise AssertionError("An extra is installed, so this environment is not clean.")
print("The installed package works.")
