"""The convex model at a point, and the step to its minimiser."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dcmodel.algorithms.protocol import ConvexModel, Point
from dcmodel.algorithms.strategy import Step

if TYPE_CHECKING:
    from dcmodel.algorithms.descent import Descent


@dataclass(frozen=True)
class FixedSplit:
    """g less a tangent of h, which lies above φ everywhere.

    Attributes:
        prox: The weight of a proximal term.
        loose: Take any clear descent, and solve in full only where the step seems to vanish.
    """

    prox: float = 0.0
    loose: bool = False

    def convex_model(self, run: "Descent", x: Point) -> ConvexModel:
        return ConvexModel(x, run.oracle.tangent(x), self.prox, run.weight, loose=self.loose)

    def minimise(self, run: "Descent", model: ConvexModel) -> Step:
        solve = run.preset.constraints.solve
        step = run.measure(model, solve(run, model))
        if step.critical and not step.solution.tight:
            step = run.measure(model, solve(run, model._replace(loose=False)))
        return step
