"""The front door: checks a model, compiles it, runs it, and writes the values back."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.algorithms.constraints import FIRM_WEIGHT
from dcmodel.algorithms.factory import check_stationarity
from dcmodel.algorithms.methods import Method
from dcmodel.algorithms.run import Runner
from dcmodel.algorithms.settings import Callback, Settings, Subgradient
from dcmodel.compiled.compiler import Compiler
from dcmodel.display import explanation
from dcmodel.display.progress import descent_bar
from dcmodel.display.text import Text, html_table, plain_table
from dcmodel.errors import ModelError
from dcmodel.expressions.printing import readable
from dcmodel.launch import Launcher, collector_paused
from dcmodel.modeling.cautions import warn_of_approximations, warn_of_hidden_signs
from dcmodel.modeling.model import Model
from dcmodel.options import DESCENT_OPTIONS, checks_options
from dcmodel.oracles.factory import CompiledFactory
from dcmodel.oracles.write_back import write_back
from dcmodel.proof.driver import Goal, Proof
from dcmodel.records import Array, Evaluation, Iteration, Run, Stationarity
from dcmodel.result import Result, SearchResult
from dcmodel.search.driver import Effort, Search
from dcmodel.sensitivity.derivatives import Sensitivity
from dcmodel.sensitivity.joint import Joint
from dcmodel.sensitivity.solution import Solution, joint_of
from dcmodel.starts.drawn import starting_point
from dcmodel.starts.given import given_values
from dcmodel.subproblem.choice import resolve_solver


class Steps(Iterator[Iteration]):
    """A solve that advances by one `Iteration` at each `next`."""

    def __init__(self, runner: Runner, finish: Callable[[], Result]) -> None:
        self._rows, self._finish = iter(runner), finish
        self._result: Result | None = None

    def __next__(self) -> Iteration:
        try:
            return next(self._rows)
        except StopIteration:
            self._result = self._result or self._finish()
            raise

    @property
    def result(self) -> Result:
        """The result so far, with the status `stopped` until the end. It sets the variables."""
        return self._result or self._finish()


class Problem:
    """Minimise g − h, for convex g and h.

    The model is checked at once and compiled once. A new value of a `cp.Parameter` takes effect at
    the next solve, which by default warm-starts from the last.

    Args:
        g: A convex scalar CVXPY expression, or a number.
        h: The same.
        constraints: One CVXPY constraint or a list. Those that are not convex are split, and met
            by an exact penalty.

    Raises:
        ModelError: If g or h is not convex or not scalar, or the data is not finite.

    Examples:
        >>> import cvxpy as cp, dcmodel as dc
        >>> x = cp.Variable(2)
        >>> g = cp.sum_squares(x) + cp.norm1(x) - 2.5 * x[0]
        >>> result = dc.Problem(g, cp.sum_squares(x) / 2).solve(x0=[0.5, 1])
        >>> round(result.value, 6), x.value.round(6).tolist()
        (-1.125, [1.5, 0.0])
    """

    def __init__(self, g: Any, h: Any, constraints: Any = ()) -> None:
        began = time.perf_counter()
        with collector_paused():
            self._adopt(Model(g, h, constraints), began)

    @classmethod
    def from_cvxpy(cls, problem: cp.Problem) -> "Problem":
        """Split a CVXPY problem's objective and constraints. Values keep the problem's own sense.

        Examples:
            >>> import cvxpy as cp, dcmodel as dc
            >>> x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
            >>> model = cp.Problem(cp.Maximize(x * y), [x + 2 * y <= 4])
            >>> round(dc.Problem.from_cvxpy(model).solve().value, 6)
            2.0
        """
        began, self = time.perf_counter(), cls.__new__(cls)
        with collector_paused():
            self._adopt(Model.from_cvxpy(problem), began)
        return self

    def _adopt(self, model: Model, began: float) -> None:
        self._model, self._compiler = model, Compiler(model)
        self._launcher = Launcher(self._compiler, began)
        self._joint: Joint | None = None
        warn_of_hidden_signs(model)
        warn_of_approximations(model)

    @property
    def g(self) -> cp.Expression:
        """The convex part. Raises `ModelError` for a model that has no global split."""
        return self._model.given[0] if self._model.given else readable(self._model.split[0])

    @property
    def h(self) -> cp.Expression:
        """The convex part that is subtracted."""
        return self._model.given[1] if self._model.given else readable(self._model.split[1])

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The constraints as they were given."""
        return list(self._model.constraints)

    def variables(self) -> list[cp.Variable]:
        """The variables, in the order in which flat arrays hold them."""
        return list(self._model.variables)

    def parameters(self) -> list[cp.Parameter]:
        """The parameters."""
        return list(self._model.parameters)

    @checks_options()
    def solve(
        self,
        method: str | Method = "auto",
        *,
        x0: Any = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        sigma: float = 0.0,
        tol: float = 1e-7,
        max_iter: int = 10_000,
        time_limit: float | None = None,
        seed: int | None = 0,
        callback: Callback | None = None,
        trace: bool = False,
        verbose: bool = False,
        penalty: float | None = None,
        subgradient: Subgradient | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Descend once to a critical point, and set each variable's `.value`.

        Args:
            method: `"auto"`, `"dca"`, `"bdca"`, `"nmbdca"`, `"ppmdc"`, `"indca"`, or an object
                such as `NmBDCA(step=4)`.
            x0: An array for a single variable, or a dict from variables to arrays. A variable
                left out starts at its `.value`, or else at a seeded random point. A start outside
                the convex constraints or a domain is moved to the nearest point inside.
            solver: A CVXPY solver for the subproblem. Without one, dcmodel picks a route.
            solver_options: Options for the named solver.
            sigma: Adds σ/2‖x‖² to both g and h.
            tol: Stop once ‖d‖ is this small. For `"auto"` it is relative to ‖x‖.
            max_iter: The most iterations.
            time_limit: The most seconds.
            seed: For the random start, and for the subgradients that `"auto"` tries.
            callback: Receives each `Iteration`, and stops the run by returning true.
            trace: Keep x, w, y and the trial steps in each `Iteration`.
            verbose: Print a line for each iteration.
            penalty: The first weight on nonconvex constraints, as a pure number. A low one lets
                the objective steer the early steps. It is 0.01, or for `"auto"` 1,000 from a
                feasible `x0`, which keeps the run in that basin.
            subgradient: For a textbook method, a function that chooses wᵏ. It receives xᵏ and the
                subgradient of h that dcmodel would take, both flat, and returns one of its own.
            progress: Whether to show the time and the value on one line. By default a long solve
                does so in a terminal or a notebook.
        """
        settings = Settings.checked(
            method, sigma=sigma, tol=tol, max_iter=max_iter, time_limit=time_limit, seed=seed,
            callback=callback, trace=trace, verbose=verbose, penalty=penalty,
            subgradient=subgradient,
        )  # fmt: skip
        with descent_bar(settings, progress) as shown:
            launch = self._launcher.prepare(shown, x0, solver, solver_options, single=True)
            descent, finish = self._launcher.descent(launch)
            descent.run()
        return finish()

    @checks_options({*DESCENT_OPTIONS, "subgradient"})
    def iterate(
        self,
        method: str | Method = "auto",
        *,
        x0: Any = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        trace: bool = True,
        **options: Any,
    ) -> Steps:
        """Step through a solve by hand, with a trace by default. It has no `progress`.

        Its other arguments are those of `solve`.

        Examples:
            >>> import cvxpy as cp, dcmodel as dc
            >>> x = cp.Variable()
            >>> steps = dc.Problem(x**2, x**2 / 2).iterate("dca", x0=8)
            >>> next(steps).y, next(steps).y
            (array([4.]), array([2.]))
        """
        settings = Settings.checked(method, trace=trace, **options)
        launch = self._launcher.prepare(settings, x0, solver, solver_options, single=True)
        return Steps(*self._launcher.descent(launch))

    @checks_options(DESCENT_OPTIONS)
    def search(
        self,
        method: str | Method = "auto",
        *,
        budget: int | None = None,
        time_limit: float | None = None,
        x0: Any = None,
        seed: int | None = 0,
        n_jobs: int = 1,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        callback: Callable[[Run], Any] | None = None,
        progress: bool | None = None,
        round_size: int | None = None,
        **options: Any,
    ) -> SearchResult:
        """Descend many times in search of the global minimum, and set the variables to the best.

        The same start, seed and budget give the same answer for any `n_jobs`.

        Args:
            method: The method of each descent.
            budget: The number of descents. It is 100 where neither limit is given.
            time_limit: The most seconds for the whole search.
            x0: The start of the first descent.
            seed: For every random choice.
            n_jobs: The number of joblib workers, or −1 for all cores.
            solver: As in `solve`.
            solver_options: As in `solve`.
            callback: Receives each `Run`, and stops the search by returning true.
            progress: Whether to show a bar. By default a long search shows one in a terminal or
                a notebook.
            round_size: How many descents are planned at once, and so can run side by side. By
                default it starts at 4 and grows. Set it on a large cluster.
            **options: `sigma`, `tol`, `max_iter`, `penalty`, `trace` and `verbose`, as in `solve`.

        Examples:
            >>> import cvxpy as cp, dcmodel as dc
            >>> x = cp.Variable()
            >>> problem = dc.Problem(x**4 + x, 3 * x**2)
            >>> round(problem.solve(x0=1).value, 3), round(problem.search(budget=20).value, 3)
            (-1.07, -3.514)
        """
        effort = Effort(budget, n_jobs, round_size, progress)
        settings = Settings.checked(
            method, time_limit=time_limit, seed=seed, callback=callback, **options
        )
        launch = self._launcher.prepare(settings, x0, solver, solver_options)
        result, polish = Search(launch.factory, launch.start, launch.settings, effort).run()
        self._launcher.record(launch, result)
        write_back(self._model, polish)
        return result

    @checks_options(DESCENT_OPTIONS)
    def prove(
        self,
        gap: float = 1e-4,
        *,
        atol: float = 1e-6,
        time_limit: float | None = 60,
        x0: Any = None,
        seed: int | None = 0,
        n_jobs: int = 1,
        method: str | Method = "auto",
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> Result:
        """Search, and bound the optimum from the other side, until the two meet. Set the variables.

        The result's `proved` says whether |value − bound| ≤ max(gap·|value|, atol) at a feasible
        point. The arithmetic is floating-point, so that holds to the solvers' tolerances.

        Args:
            gap: The relative gap to close.
            atol: The absolute gap that will also do.
            time_limit: The most seconds. The best point and bound so far are then returned.
            x0: The start of the first descent.
            seed: For the search.
            n_jobs: The number of the search's workers.
            method: The method of each descent.
            solver: As in `solve`.
            solver_options: As in `solve`.
            progress: Whether to show a bar with the value, the bound and the gap.
            **options: `sigma`, `tol`, `max_iter` and `penalty`, as in `search`. `verbose=True`
                prints the value, the bound and the gap whenever one of them improves.

        Examples:
            >>> import cvxpy as cp, dcmodel as dc
            >>> x = cp.Variable(2, bounds=[-1, 2])
            >>> result = dc.Problem(cp.sum(x), cp.sum_squares(x)).prove()
            >>> round(result.value, 6), result.proved
            (-4.0, True)
        """
        goal, effort = Goal(gap, atol), Effort(None, n_jobs, progress=progress)
        settings = Settings.checked(method, time_limit=time_limit, seed=seed, **options)
        launch = self._launcher.prepare(settings, x0, solver, solver_options)
        names = [variable.name() for variable in self._model.variables]
        owners = np.repeat(names, launch.factory.compiled.layout.lengths)
        proof = Proof(launch.factory, launch.start, launch.settings, effort, goal, owners)
        result, best = proof.run()
        self._launcher.record(launch, result, local=False)
        write_back(self._model, best)
        return result

    def sensitivity(self) -> Sensitivity:
        """The derivatives of the last solution in the parameters. Integers are held fixed.

        Raises:
            ModelError: If the last solve did not converge, or a parameter has changed since.
        """
        point = self._launcher.solved_point()
        return Sensitivity(self._refined([point[one.id] for one in self._model.variables]))

    def _refined(self, point: list[Array]) -> Solution:
        self._joint = joint_of(self._model, self._joint)
        values = {one.id: value for one, value in zip(self._model.variables, point)}
        return Solution(self._compiler.current(), self._joint, values, self._launcher.sharpened)

    def stationarity(self, point: Any = None, *, seed: int = 0) -> Stationarity:
        """Check whether some subgradient of h gives descent from a point.

        Args:
            point: A `Result`, or anything that `x0` may be. By default, the variables' values.
            seed: For the subgradients that are tried.
        """
        if isinstance(point, Result):
            point = {variable: point[variable] for variable in self._model.variables}
        launch = self._launcher.prepare(Settings.checked("auto", seed=seed), point)
        return check_stationarity(launch.factory, launch.start, FIRM_WEIGHT, seed)

    def evaluate(self, point: Any = None) -> Evaluation:
        """The objective, g, h and a subgradient of h at a point, without setting any variable.

        Args:
            point: Anything that `x0` may be. By default, the variables' values.

        Examples:
            >>> import cvxpy as cp, dcmodel as dc
            >>> x = cp.Variable(2)
            >>> dc.Problem(cp.sum_squares(x), cp.norm1(x)).evaluate([3, -1])
            Evaluation(value=6.0, g=10.0, h=4.0, w=array([ 1., -1.]), feasible=True)
        """
        values = given_values(self._model.variables, point)
        factory = CompiledFactory.of(self._compiler.current(), any_split=True)
        for variable in self._model.variables:
            if variable.id not in values:
                raise ModelError(f"There is no value for {variable.name()} to evaluate at.")
        return factory.evaluate(starting_point(factory.compiled, values, 0))

    def explain(self, solver: str | None = None) -> Text:
        """The model, its split, its domains, the subproblem, and the route chosen to solve it."""
        solver, compiler = resolve_solver(solver, None), self._compiler
        factory = CompiledFactory.of(compiler.current(), solver=solver) if compiler.ready else None
        return explanation.explain(self._model, factory, solver)

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self._model}  # Solver objects do not pickle, and copies get new ids.

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._adopt(state["model"], time.perf_counter())

    def __repr__(self) -> str:
        return plain_table("DC problem: minimise g − h", explanation.summary(self._model))

    def _repr_html_(self) -> str:
        return html_table("DC problem: minimise g − h", explanation.summary(self._model))
