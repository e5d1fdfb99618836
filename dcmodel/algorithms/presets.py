"""The strategies of each method. Nothing else in the package knows what "auto" means."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dcmodel.algorithms.acceleration import Anderson
from dcmodel.algorithms.checks import ACCEPTABLE, FirstOrderCheck, InfeasibilityCheck, aim_for
from dcmodel.algorithms.constraints import FIRM_WEIGHT, FIRST_WEIGHT, ExactPenalty
from dcmodel.algorithms.divergence import Divergence, FollowDivergence
from dcmodel.algorithms.exchange import Exchange
from dcmodel.algorithms.linesearch import LineSearch, ScaleFreeSearch, TextbookSearch
from dcmodel.algorithms.majorization import FixedSplit, InertialSplit, LocalSplit
from dcmodel.algorithms.methods import PPMDC, Auto, Boosted, InertialDCA, Method, NmBDCA
from dcmodel.algorithms.newton import LeaveSlowSplit, Newton, RoundRelaxation
from dcmodel.algorithms.opening import Opening
from dcmodel.algorithms.protocol import Oracle
from dcmodel.algorithms.refinement import (
    ConvexRelative,
    EdgeDamping,
    Extrapolation,
    LeaveOrigin,
    OtherSubgradients,
    ReturnToBest,
    SupportFit,
    WeightReset,
)
from dcmodel.algorithms.settings import Settings, Start
from dcmodel.algorithms.strategy import Strategy, Unconstrained
from dcmodel.algorithms.termination import AbsoluteStep, RelativeStep, Termination
from dcmodel.algorithms.trial import resolve_trial

_NEWTON_RESTARTS = 24  # Each costs about a solve, and few feasible models need more.


@dataclass(frozen=True)
class Preset:
    """A method, as the strategies that the loop runs with."""

    majorization: FixedSplit
    constraints: Unconstrained
    line_search: LineSearch
    termination: Termination
    refinements: tuple[Strategy, ...] = ()
    opening: Opening | None = None
    repairs_start: bool = True

    @cached_property
    def strategies(self) -> tuple[Strategy, ...]:
        """All that have hooks, in the order in which they are asked."""
        return self.termination, Divergence(), self.constraints, *self.refinements

    @cached_property
    def proposers(self) -> list[Strategy]:
        return self._with(Strategy.propose)

    @cached_property
    def advancers(self) -> list[Strategy]:
        return self._with(Strategy.advance)

    def _with(self, hook: Callable[..., Any]) -> list[Strategy]:
        """Those that override a hook. Asking the others at every step would be all overhead."""
        return [one for one in self.strategies if getattr(type(one), hook.__name__) is not hook]


def is_textbook(method: Method) -> bool:
    """Such a method takes one random start, and the global split wherever there is one."""
    return not isinstance(method, Auto)


def preset_for(settings: Settings, oracle: Oracle) -> Preset:
    method = settings.method
    auto = isinstance(method, Auto)
    # Adding σ/2‖x‖² to g and h changes the subproblem just as a proximal term does.
    prox = settings.sigma + (method.alpha if isinstance(method, PPMDC) else 0.0)
    solved_once = oracle.convex and prox == 0
    first = settings.penalty or FIRST_WEIGHT
    keeps_basin = auto and settings.start == Start.GIVEN and settings.penalty is None
    # A textbook method goes past its own stopping rule only where the status would be false.
    aim = max(aim_for(settings.tol), 0.0 if auto else ACCEPTABLE)
    refinements: list[Strategy] = [InfeasibilityCheck(), ReturnToBest()]
    by_newton = (
        auto and oracle.local and oracle.penalised and oracle.boostable and oracle.has_newton()
    )
    repairs = not by_newton or (settings.start != Start.INHERITED and oracle.gains_from_repair())
    if auto and oracle.local:
        restarts = _NEWTON_RESTARTS * settings.thorough
        refinements.insert(0, Newton(aim, restarts, persistent=settings.thorough, repaired=repairs))
    if auto and oracle.local and not oracle.boostable and settings.start == Start.DRAWN:
        refinements.insert(0, RoundRelaxation())
    if auto and settings.thorough and (oracle.boostable or not oracle.local):
        refinements.append(OtherSubgradients())
    # Along a path of penalties, each solve is to follow the last, and quickly.
    follows = settings.start == Start.INHERITED and not oracle.penalised
    if auto and ((settings.thorough and not follows) or not oracle.boostable) and not solved_once:
        refinements.append(Exchange())
    if oracle.boostable and not solved_once:
        refinements.append(FollowDivergence())
        if auto:
            refinements += [Extrapolation(), EdgeDamping()]
        if auto and not oracle.local:
            refinements.append(Anderson())
        if auto and settings.thorough and oracle.penalised and not oracle.local:
            strays = settings.penalty is None
            refinements += [WeightReset(only_from_infeasible=keeps_basin)] * strays
        if auto and settings.start != Start.INHERITED and settings.thorough:
            refinements.append(ConvexRelative())
        if auto and settings.start == Start.DRAWN and settings.thorough and not oracle.local:
            refinements.append(LeaveOrigin())
    if auto and not oracle.local:
        refinements.append(LeaveSlowSplit())
    majorization = FixedSplit(prox, loose=auto and not solved_once)
    if oracle.local:
        majorization = LocalSplit(prox, newton=auto and not oracle.boostable)
    elif isinstance(method, InertialDCA):
        majorization = InertialSplit(prox, gamma=method.gamma)
    return Preset(
        majorization=majorization,
        constraints=ExactPenalty(first, FIRM_WEIGHT if keeps_basin else first)
        if oracle.penalised
        else Unconstrained(),
        line_search=_line_search(method) if oracle.boostable else LineSearch(),
        termination=RelativeStep(settings.tol) if auto else AbsoluteStep(settings.tol),
        refinements=(*refinements, SupportFit(), FirstOrderCheck(aim)),
        opening=Opening() if auto and not prox and oracle.prefers_multipliers() else None,
        repairs_start=repairs,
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
