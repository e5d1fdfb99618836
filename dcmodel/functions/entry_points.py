"""The entry points that take plain functions: `minimize` and `subgradient_method`."""

import math
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.algorithms.descent import Descent
from dcmodel.algorithms.methods import Method, NmBDCA, label
from dcmodel.algorithms.nu import Harmonic
from dcmodel.algorithms.protocol import Rule
from dcmodel.algorithms.settings import Settings, Start
from dcmodel.algorithms.subgradient import SubgradientDescent
from dcmodel.compiled.compiler import Compiler
from dcmodel.display.progress import descent_bar
from dcmodel.errors import ModelError, require_number
from dcmodel.expressions.constants import first_bad_entry
from dcmodel.functions.oracle import Function, Functions
from dcmodel.modeling.model import Model
from dcmodel.options import DESCENT_OPTIONS, checks_options
from dcmodel.oracles.factory import CompiledFactory
from dcmodel.oracles.write_back import write_back
from dcmodel.records import Array
from dcmodel.result import Result, result_of
from dcmodel.search.driver import Effort, Search
from dcmodel.starts.drawn import starting_point
from dcmodel.starts.given import given_values


@checks_options(DESCENT_OPTIONS)
def minimize(
    g: Function,
    h: Function,
    x0: Any,
    *,
    h_subgradient: Function | None = None,
    argmin: Function | None = None,
    method: str | Method = "auto",
    g_gradient: Function | None = None,
    bounds: tuple[Any, Any] | None = None,
    budget: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Minimise g − h, given as functions of a NumPy array. Nothing checks that they are convex.

    Args:
        g: Returns a number, or `math.inf` outside its domain.
        h: The same.
        x0: The start. Every function receives arrays of its shape.
        h_subgradient: Returns a subgradient of h. Without it, finite differences are used, and on
            a kink they may give no subgradient at all.
        argmin: `argmin(w)` or `argmin(w, x)` returns the minimiser of g − ⟨w, ·⟩, where x is the
            current point. For `sigma` or PPMDC it needs a parameter `prox`, and must add
            prox/2·‖·‖². Without it, SciPy solves the subproblem locally.
        method: As in `Problem.solve`.
        g_gradient: The gradient of a smooth g. SciPy then uses L-BFGS-B, not Nelder–Mead.
        bounds: A pair (lower, upper) of numbers, arrays or None.
        budget: Make this many descents, as `Problem.search` does, and return a `SearchResult`.
        n_jobs: Search on this many workers.
        progress: As in `Problem.solve` and `Problem.search`.
        **options: `sigma`, `tol`, `max_iter`, `time_limit`, `seed`, `callback`, `trace` and
            `verbose`, as in `Problem.solve`.

    Returns:
        A `Result`, with the point in `result.x`.

    Examples:
        >>> import numpy as np, dcmodel as dc
        >>> g, h = lambda x: x @ x, lambda x: np.abs(x).sum()
        >>> x0 = [0.6, -0.4]
        >>> result = dc.minimize(g, h, x0, h_subgradient=np.sign, argmin=lambda w: w / 2)
        >>> result.value, result.x.tolist()
        (-0.5, [0.5, -0.5])
    """
    settings, start = Settings.checked(method, **options), _start(x0)
    functions = Functions(g, h, start, *_box(bounds, start), h_subgradient, g_gradient, argmin)
    flat, settings = start.flatten(order="F"), replace(settings, start=Start.GIVEN)
    if budget is not None or n_jobs is not None:
        effort = Effort(budget, 1 if n_jobs is None else n_jobs, progress=progress)
        return Search(functions, flat, settings, effort).run()[0]
    with descent_bar(settings, progress) as shown:
        descent = Descent(functions.oracle(settings.deadline), flat, shown).run()
    return result_of(descent, functions, label(settings.method))


@checks_options(DESCENT_OPTIONS)
def subgradient_method(
    f: Any,
    x0: Any = None,
    *,
    subgradient: Function | None = None,
    rho: float = 0.5,
    zeta: float = 0.5,
    step: float = 1.0,
    trial: str | Rule = "previous",
    nu: Rule = Harmonic(),  # noqa: B008  (rules are immutable)
    **options: Any,
) -> Result:
    r"""Minimise a convex f by the subgradient method with a non-monotone line search.

    It steps to $x - \lambda s$ for a subgradient $s$. The trial step shrinks by $\zeta$ until

    $$
    f(x - \lambda s) \le f(x) - \rho \lambda \|s\|^2 + \nu.
    $$

    It converges once $\|s\|$ is at most `tol`. Near a kink $s$ need never be small, so expect the
    status `max_iter` there. The paper proves no convergence for it.

    Args:
        f: A convex scalar CVXPY expression, or a function of a NumPy array.
        x0: The start, as in `Problem.solve` or `minimize`.
        subgradient: For a function, its subgradient. Without it, finite differences are used.
        rho: ρ in (0, 1).
        zeta: ζ in (0, 1).
        step: λ₋₁.
        trial: As in `NmBDCA`.
        nu: As in `NmBDCA`, with ‖s‖ for ‖d‖.
        **options: `tol`, `max_iter`, `time_limit`, `seed`, `callback`, `trace` and `verbose`.

    Examples:
        >>> import cvxpy as cp, dcmodel as dc
        >>> x = cp.Variable(2)
        >>> f = cp.sum_squares(x) / 4 + cp.abs(x[0]) + 2 * cp.abs(x[1])
        >>> dc.subgradient_method(f, [4, 4], max_iter=1).x.tolist()
        [1.0, 0.0]
    """
    require_number("rho", rho, 0, 1)
    if "sigma" in options:
        raise TypeError("The subgradient method has no sigma.")
    settings = Settings.checked(NmBDCA(rho, zeta, step, trial, nu), **options)
    if not isinstance(f, cp.Expression):
        start = _start(x0)
        convex = Functions(f, lambda x: 0.0, start, *_box(None, start))
        slopes = Functions(f, f, start, *_box(None, start), subgradient).oracle(math.inf)
        oracle, flat = convex.oracle(settings.deadline), start.flatten(order="F")
        oracle.route = ""
        runner = SubgradientDescent(oracle, flat, settings, lambda x: slopes.tangent(x).w).run()
        return result_of(runner, convex, "subgradient")
    model = Model(f, 0.0)
    factory = CompiledFactory.of(Compiler(model).current())
    compiled = factory.compiled
    flat = starting_point(compiled, given_values(model.variables, x0), settings.seed)
    batches = compiled.tape.reaching(compiled.g)
    runner = SubgradientDescent(
        factory.oracle(settings.deadline), flat, settings,
        lambda x: compiled.tape.gradient(x.memo.forward, compiled.g, batches),
    ).run()  # fmt: skip
    write_back(model, runner)
    return result_of(runner, factory, "subgradient")


def _start(x0: Any) -> Array:
    array = np.asarray(x0)
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise ModelError(f"x0 must be an array of real numbers, but it is {x0!r:.60}.")
    if fault := first_bad_entry(array):
        raise ModelError(f"x0 has {fault}. A start must be finite.")
    return array.astype(float)


def _box(bounds: Any, x0: Array) -> tuple[Array, Array]:
    try:
        low, high = (None, None) if bounds is None else bounds
        lower, upper = (
            np.broadcast_to(default if side is None else side, x0.shape).astype(float).flatten("F")
            for side, default in ((low, -math.inf), (high, math.inf))
        )
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"bounds must be a pair (lower, upper), each None, a number or of the shape {x0.shape}."
        ) from error
    if not (lower <= upper).all():
        raise ModelError("bounds must have lower <= upper in every entry, and no NaN.")
    return lower, upper
