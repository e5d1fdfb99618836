"""The strategies of each method. Nothing else in the package knows what "auto" means."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dcmodel.algorithms.acceleration import Anderson
from dcmodel.algorithms.checks import (
    ACCEPTABLE,
    InfeasibilityCheck,
    LocalCheck,
    SplitCheck,
    aim_for,
)
from dcmodel.algorithms.constraints import FIRM_WEIGHT, FIRST_WEIGHT, ExactPenalty
from dcmodel.algorithms.divergence import Divergence, FollowDivergence
from dcmodel.algorithms.exchange import Exchange
from dcmodel.algorithms.linesearch import LineSearch, ScaleFreeSearch, TextbookSearch
from dcmodel.algorithms.majorization import FixedSplit, InertialSplit, LocalSplit, Majorization
from dcmodel.algorithms.methods import PPMDC, Auto, Boosted, InertialDCA, Method, NmBDCA
from dcmodel.algorithms.newton import LeaveSlowSplit, Newton, RoundRelaxation
from dcmodel.algorithms.opening import Opening
from dcmodel.algorithms.oracle import NewtonMethod, Oracle
from dcmodel.algorithms.protocol import Point
from dcmodel.algorithms.refinement import (
    ConvexRelative,
    EdgeDamping,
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
from dcmodel.records import Array

_NEWTON_RESTARTS = 24  # Each costs about a solve, and few feasible models need more.


@dataclass(frozen=True)
class Preset:
    """A method, as the strategies that the loop runs with."""

    start: Callable[[Array], Point]
    majorization: Majorization
    constraints: Unconstrained
    line_search: LineSearch
    termination: Termination
    refinements: tuple[Strategy, ...] = ()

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


def relaxed_for(settings: Settings, oracle: Oracle, x0: Array) -> Oracle | None:
    split = None if is_textbook(settings.method) else oracle.split
    return None if split is None else split.relaxed(x0)


def opening_for(settings: Settings, oracle: Oracle) -> Opening | None:
    if is_textbook(settings.method) or settings.sigma or not (rounds := oracle.multipliers):
        return None
    leaves_origin = oracle.split is not None and settings.start == Start.DRAWN
    return Opening(rounds, vanished=LeaveOrigin.vanished * leaves_origin)


def preset_for(settings: Settings, oracle: Oracle) -> Preset:
    method, traits, split = settings.method, oracle.traits, oracle.split
    auto = isinstance(method, Auto)
    # Adding σ/2‖x‖² to g and h changes the subproblem just as a proximal term does.
    prox = settings.sigma + (method.alpha if isinstance(method, PPMDC) else 0.0)
    iterates = not traits.convex or prox > 0
    first = settings.penalty or FIRST_WEIGHT
    keeps_basin = auto and settings.start == Start.GIVEN and settings.penalty is None
    penalty = ExactPenalty(first, FIRM_WEIGHT if keeps_basin else first)
    # A textbook method goes past its own stopping rule only where the status would be false.
    aim = max(aim_for(settings.tol), 0.0 if auto else ACCEPTABLE)
    newton, start = oracle.newton if auto else None, oracle.start
    refinements: list[Strategy] = [InfeasibilityCheck(), ReturnToBest()]
    if newton is not None:
        repairs = not traits.continuous or (
            settings.start != Start.INHERITED
            and (not traits.penalised or newton.gains_from_repair(settings.start == Start.DRAWN))
        )
        start = start if repairs else newton.start
        restarts = _NEWTON_RESTARTS * settings.thorough
        refinements.insert(0, Newton(newton, aim, restarts, settings.thorough, repairs))
    if auto and split is None and not traits.continuous and settings.start == Start.DRAWN:
        refinements.insert(0, RoundRelaxation(newton))
    if auto:
        refinements += _escapes(settings, oracle, newton, iterates)
    if traits.continuous and iterates:
        refinements.append(FollowDivergence())
        refinements += _accelerations(settings, oracle, keeps_basin) if auto else []
    majorization: Majorization
    if split is None:
        majorization = LocalSplit(prox, newton=None if traits.continuous else newton)
        refinements.append(LocalCheck(aim))
    else:
        majorization = FixedSplit(prox, split, loose=auto and iterates)
        if isinstance(method, InertialDCA):
            majorization = InertialSplit(prox, split, gamma=method.gamma)
        refinements += [LeaveSlowSplit(split)] * (auto and traits.continuous)
        refinements += [SupportFit(split), SplitCheck(aim, split=split)]
    return Preset(
        start=start,
        majorization=majorization,
        constraints=penalty if traits.penalised else Unconstrained(),
        line_search=_line_search(method) if traits.continuous else LineSearch(),
        termination=RelativeStep(settings.tol) if auto else AbsoluteStep(settings.tol),
        refinements=tuple(refinements),
    )


def _escapes(
    settings: Settings, oracle: Oracle, newton: NewtonMethod | None, iterates: bool
) -> Iterator[Strategy]:
    """What "auto" tries at a critical point."""
    traits, exact = oracle.traits, oracle.split is not None
    if settings.thorough and (traits.continuous or exact):
        yield OtherSubgradients()
    # Along a path of penalties, each solve is to follow the last, and quickly.
    follows = settings.start == Start.INHERITED and not traits.penalised
    if iterates and ((settings.thorough and not follows) or not traits.continuous):
        yield Exchange(newton, least_weight=FIRM_WEIGHT * (traits.continuous and exact))


def _accelerations(settings: Settings, oracle: Oracle, keeps_basin: bool) -> Iterator[Strategy]:
    """What takes "auto" further than its steps would, on a continuous model."""
    exact, thorough = oracle.split is not None, settings.thorough
    yield EdgeDamping()
    if exact:
        yield Anderson()
    if exact and thorough and oracle.traits.penalised and settings.penalty is None:
        yield WeightReset(only_from_infeasible=keeps_basin)
    if thorough and settings.start != Start.INHERITED:
        yield ConvexRelative()
    if exact and thorough and settings.start == Start.DRAWN:
        yield LeaveOrigin()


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
