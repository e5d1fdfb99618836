"""Proximal Newton steps on a whole model: smooth terms of dense data, under sparse penalties."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from dcmodel.algorithms.checks import aim_for
from dcmodel.algorithms.protocol import Multipliers
from dcmodel.algorithms.settings import check_clock
from dcmodel.compiled.model import Compiled
from dcmodel.compiled.polarity import added
from dcmodel.evaluation.operation import is_root
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.residual import judged
from dcmodel.reductions.smooth import SmoothProgram, is_sharp
from dcmodel.solvers.control import Control, Progress
from dcmodel.subproblem.active_set import allowance
from dcmodel.subproblem.proximal_newton import DEAR_GRADIENT, ProximalNewton
from dcmodel.subproblem.relaxed import SPARE, pressing, slight_terms

_STEPS = 300
_MOSTLY = 0.9  # of the entries have a modulus
_DENSE = 30  # numbers stored for each entry


class SparseFit(SmoothProgram):
    """Its gradient is the least subgradient. It ignores the rows, and ends where they matter."""

    route = "proximal Newton"

    def __init__(self, compiled: Compiled) -> None:
        super().__init__(compiled, relaxed=False)
        self.method = ProximalNewton(self.tape, self.cost, self.lower, self.upper)

    def gradient(self, forward: Pass, weights: Array) -> Array:
        return self.method.slopes(forward).least_subgradient()

    def rounds(self, x: Array, near: bool, control: Control) -> Iterator[Progress]:
        """From x if the run is to keep `near` it, and else from the kinks."""
        moduli, x = self.method.moduli, x.copy()
        if not near:
            x[moduli.entries] = moduli.kinks
            if not self.method.slopes(self.tape.forward(x)).gradient[moduli.entries].any():
                return  # Any modulus, however slight, makes a minimum of such a saddle.
        for step, at in enumerate(
            islice(self.method.steps(x.clip(self.lower, self.upper)), _STEPS)
        ):
            if self.rows.size and pressing(self.rows, at.forward, 0.0 if step else SPARE).any():
                return
            if (at.violations <= allowance(at.sizes, control.accuracy)).all():
                found = judged(self, at.forward, np.zeros(self.rows.size), control.tol, self.route)
                if found.residual <= aim_for(control.tol):
                    yield Progress(
                        at.forward, at.least_subgradient(), found.residual, found.multipliers
                    )
                return
            if step:
                yield Progress(at.forward, at.least_subgradient())
            check_clock(control.deadline)

    def multipliers(
        self, forward: Pass, duals: Array, gradient: Array, bounds: Array
    ) -> Multipliers:
        found = super().multipliers(forward, duals, gradient, bounds)
        return found._replace(of_input=self.tape.graph.no_input)


def sparse_fit(typed: Compiled) -> SparseFit | None:
    graph, rows = typed.graph, typed.conditions
    stored = sum(batch.stored for batch in graph.batches)
    binding = rows.equality.any() or rows.convex_domain.any() or rows.dc_equality.any()
    if binding or rows.dc_domain.any() or rows.integers.size or rows.conflict:
        return None
    if stored < max(DEAR_GRADIENT, _DENSE * graph.n):
        return None
    needed = graph.needed_by(np.flatnonzero(typed.g))
    operations = (batch.operation for batch in graph.batches if needed[batch.span].any())
    if any(not one.convex or one.pole or is_root(one) for one in operations):
        return None
    fit, kinked = SparseFit(typed), added(typed)[0] & needed
    moduli = fit.method.moduli
    kinked[: graph.n] = kinked[moduli.outputs] = False
    for batch in graph.batches:
        kinked[batch.span] &= is_sharp(batch.operation)
    # A slight kink counts as smooth. If the answer lies on it, the steps stall and hand over.
    if (kinked & ~slight_terms(graph, typed.g, kinked, typed.units)[0]).any():
        return None
    mostly = np.unique(moduli.entries).size >= _MOSTLY * graph.n
    return fit if mostly and fit.method.kinks is not None else None
