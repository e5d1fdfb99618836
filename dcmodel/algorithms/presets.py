"""The strategies of each method. Nothing else in the package knows what "auto" means."""

from dataclasses import dataclass
from functools import cached_property

from dcmodel.algorithms.constraints import ExactPenalty, Unconstrained
from dcmodel.algorithms.divergence import Divergence, FollowDivergence
from dcmodel.algorithms.linesearch import LineSearch, ScaleFreeSearch, TextbookSearch
from dcmodel.algorithms.majorization import FixedSplit
from dcmodel.algorithms.methods import PPMDC, Auto, Boosted, Method, NmBDCA
from dcmodel.algorithms.protocol import Oracle
from dcmodel.algorithms.refinement import (
    Extrapolation,
    OtherSubgradients,
    ReturnToBest,
    WeightReset,
)
from dcmodel.algorithms.settings import Settings
from dcmodel.algorithms.strategy import Strategy
from dcmodel.algorithms.termination import AbsoluteStep, RelativeStep, Termination
from dcmodel.algorithms.trial import resolve_trial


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


def preset_for(settings: Settings, oracle: Oracle) -> Preset:
    method = settings.method
    auto = isinstance(method, Auto)
    # Adding σ/2‖x‖² to g and h changes the subproblem just as a proximal term does.
    prox = settings.sigma + (method.alpha if isinstance(method, PPMDC) else 0.0)
    solved_once = oracle.convex and prox == 0
    refinements: list[Strategy] = [ReturnToBest()]
    if auto and settings.thorough:
        refinements.append(OtherSubgradients())
    if oracle.boostable and not solved_once:
        refinements.append(FollowDivergence())
        if auto:
            refinements.append(Extrapolation())
        if auto and settings.thorough and oracle.penalised:
            refinements.append(WeightReset())
    return Preset(
        majorization=FixedSplit(prox, loose=auto and not solved_once),
        constraints=ExactPenalty(settings.weight) if oracle.penalised else Unconstrained(),
        line_search=_line_search(method) if oracle.boostable else LineSearch(),
        termination=RelativeStep(settings.tol) if auto else AbsoluteStep(settings.tol),
        refinements=tuple(refinements),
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
