"""The strategies of each method. Nothing else in the package knows what "auto" means."""

from dataclasses import dataclass
from functools import cached_property

from dcmodel.algorithms.checks import FirstOrderCheck, InfeasibilityCheck, aim_for
from dcmodel.algorithms.constraints import ExactPenalty, Unconstrained
from dcmodel.algorithms.divergence import Divergence, FollowDivergence
from dcmodel.algorithms.linesearch import LineSearch, ScaleFreeSearch, TextbookSearch
from dcmodel.algorithms.majorization import FixedSplit, LocalSplit
from dcmodel.algorithms.methods import PPMDC, Auto, Boosted, Method, NmBDCA
from dcmodel.algorithms.newton import LeaveSlowSplit, Newton
from dcmodel.algorithms.protocol import Oracle
from dcmodel.algorithms.refinement import (
    EdgeDamping,
    Extrapolation,
    OtherSubgradients,
    ReturnToBest,
    WeightReset,
)
from dcmodel.algorithms.settings import Settings
from dcmodel.algorithms.strategy import Strategy
from dcmodel.algorithms.termination import AbsoluteStep, RelativeStep, Termination
from dcmodel.algorithms.trial import resolve_trial

_NEWTON_RESTARTS = 8  # Each costs about a solve, and few feasible models need more.


@dataclass(frozen=True)
class Preset:
    """A method, as the strategies that the loop runs with."""

    majorization: FixedSplit
    constraints: Unconstrained
    line_search: LineSearch
    termination: Termination
    refinements: tuple[Strategy, ...] = ()

    @cached_property
    def strategies(self) -> tuple[Strategy, ...]:
        """All that have hooks, in the order in which they are asked."""
        return self.termination, Divergence(), self.constraints, *self.refinements


def takes_any_split(method: Method) -> bool:
    """A named method runs on the global split wherever there is one, however loose."""
    return not isinstance(method, Auto)


def preset_for(settings: Settings, oracle: Oracle) -> Preset:
    method = settings.method
    auto = isinstance(method, Auto)
    # Adding σ/2‖x‖² to g and h changes the subproblem just as a proximal term does.
    prox = settings.sigma + (method.alpha if isinstance(method, PPMDC) else 0.0)
    solved_once = oracle.convex and prox == 0
    aim = aim_for(settings.tol)
    refinements: list[Strategy] = [InfeasibilityCheck(), ReturnToBest()]
    if auto and oracle.local:
        refinements.insert(0, Newton(aim, restarts=_NEWTON_RESTARTS * settings.thorough))
    if auto and settings.thorough:
        refinements.append(OtherSubgradients())
    if oracle.boostable and not solved_once:
        refinements.append(FollowDivergence())
        if auto:
            refinements += [Extrapolation(), EdgeDamping()]
        if auto and settings.thorough and oracle.penalised and not oracle.local:
            refinements.append(WeightReset())
    if auto and not oracle.local:
        refinements.append(LeaveSlowSplit())
    return Preset(
        majorization=LocalSplit(prox)
        if oracle.local
        else FixedSplit(prox, auto and not solved_once),
        constraints=ExactPenalty(settings.weight) if oracle.penalised else Unconstrained(),
        line_search=_line_search(method) if oracle.boostable else LineSearch(),
        termination=RelativeStep(settings.tol) if auto else AbsoluteStep(settings.tol),
        refinements=(*refinements, FirstOrderCheck(aim)),
    )


def _line_search(method: Method) -> LineSearch:
    if isinstance(method, Auto):
        return ScaleFreeSearch()
    if not isinstance(method, Boosted):
        return LineSearch()
    return TextbookSearch(
        step=method.step,
        rho=method.rho,
        zeta=method.zeta,
        trial=resolve_trial(method.trial),
        rule=method.nu if isinstance(method, NmBDCA) else None,
    )
