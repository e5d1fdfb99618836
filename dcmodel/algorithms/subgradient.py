"""The subgradient method with a non-monotone line search, from the paper's conclusions."""

from collections.abc import Callable, Iterator

from dcmodel.algorithms.linesearch import ask_nu, ask_trial, backtrack
from dcmodel.algorithms.methods import NmBDCA
from dcmodel.algorithms.oracle import Oracle
from dcmodel.algorithms.protocol import Halt, Point, Ray, State, norm
from dcmodel.algorithms.run import Boost, Runner
from dcmodel.algorithms.settings import Settings, check_clock
from dcmodel.algorithms.trial import resolve_trial
from dcmodel.records import Array, Iteration, Status

_SMALLEST_STEP = 1e-16  # On a kink only a step this short may pass.


class SubgradientDescent(Runner):
    """Minimises a convex f, which is the oracle's objective."""

    def __init__(
        self, oracle: Oracle, x0: Array, settings: Settings, subgradient: Callable[[Point], Array]
    ) -> None:
        super().__init__(oracle, x0, settings)
        self.subgradient = subgradient

    def iterations(self) -> Iterator[Iteration]:
        oracle, settings, method = self.oracle, self.settings, self.settings.method
        assert isinstance(method, NmBDCA)
        trial = resolve_trial(method.trial)
        x = oracle.start(self.x0)
        self.consider(x)
        values: list[float] = []
        last_step = method.step

        for k in range(settings.max_iter):
            check_clock(settings.deadline)
            s = self.subgradient(x)
            length = norm(s)
            if length <= settings.tol:
                self.consider(x, solved=True)
                yield self.record(x, s, x, length, Boost(x))
                return
            values.append(x.objective + oracle.frame.constant)
            state = State(
                k, length, 0.0, values, self.history, last_step, method.step, method.rho, 0.0
            )
            boost = self.search(x, s, ask_trial(trial, state), ask_nu(method.nu, state), method)
            self.consider(boost.point)
            yield self.record(x, s, x, length, boost)
            if boost.step == 0:
                raise Halt(
                    Status.SOLVER_ERROR,
                    "The line search found no step. On a kink it needs a larger ν.",
                )
            x, last_step = boost.point, boost.step
        raise self.out_of_iterations()

    def search(self, x: Point, s: Array, first: float, nu: float, method: NmBDCA) -> Boost:
        """The first λ with f(x − λs) ≤ f(x) − ρλ‖s‖² + ν."""
        ray = Ray(lambda step: self.oracle.evaluate(x.x - step * s))
        required_decrease = method.rho * s.dot(s)
        return backtrack(
            x,
            ray,
            first,
            method.zeta,
            lambda step: required_decrease * step,
            nu,
            smallest=_SMALLEST_STEP,
        )
