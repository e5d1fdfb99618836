"""Proximal Newton steps on a whole model: smooth terms of dense data, under sparse penalties."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from dcmodel.algorithms.checks import aim_for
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

_STEPS = 300
_MOSTLY = 0.9  # of the entries have a modulus
_DENSE = 30  # numbers stored for each entry


class SparseFit(SmoothProgram):
    """Its gradient is the least subgradient."""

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
        for step, at in enumerate(
            islice(self.method.steps(x.clip(self.lower, self.upper)), _STEPS)
        ):
            if (at.violations <= allowance(at.sizes, control.accuracy)).all():
                found = judged(self, at.forward, np.zeros(0), control.tol, self.route)
                if found.residual <= aim_for(control.tol):
                    yield Progress(
                        at.forward, at.least_subgradient(), found.residual, found.multipliers
                    )
                return
            if step:
                yield Progress(at.forward, at.least_subgradient())
            check_clock(control.deadline)


def sparse_fit(typed: Compiled) -> SparseFit | None:
    graph, rows = typed.graph, typed.conditions
    stored, operations = sum(b.stored for b in graph.batches), [b.operation for b in graph.batches]
    if rows.convex_rows.size or rows.dc_rows.size or rows.integers.size or rows.conflict:
        return None
    if stored < max(DEAR_GRADIENT, _DENSE * graph.n):
        return None
    if any(not one.convex or one.pole or is_root(one) for one in operations):
        return None
    fit, kinked = SparseFit(typed), added(typed)[0].copy()
    moduli = fit.method.moduli
    kinked[moduli.outputs] = False
    if any(is_sharp(one.operation) and kinked[one.span].any() for one in graph.batches):
        return None
    mostly = np.unique(moduli.entries).size >= _MOSTLY * graph.n
    return fit if mostly and fit.method.kinks is not None else None
