"""Lifting for kinks with which the model both rises and falls, as those in an equality.

There the unknown above a kink might gain by leaving it. So the gap has a price, as in the penalty
method for complementarity of Leyffer, López-Calva and Nocedal (2006). A finite one closes it.
"""

import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.lengths import scales_at
from dcmodel.compiled.model import Compiled
from dcmodel.compiled.polarity import added
from dcmodel.evaluation.conditions import misses
from dcmodel.evaluation.graph import Graph, Rows, stack
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.liftable import liftable, liftable_norms
from dcmodel.reductions.lifting import LiftedProgram
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.subproblem.conic.program import picks
from dcmodel.terms.liftings import has_gap

_PARALLEL = 1e-12


def two_sided(compiled: Compiled) -> Array:
    """Marks the kinks that need a price. A norm seldom does, so beside others it gets none."""
    (rising, falling), marks = added(compiled), np.zeros(compiled.graph.size, dtype=bool)
    for batch in compiled.graph.batches:
        marks[batch.span] = has_gap(batch.operation, batch.width)
    marks &= rising & falling
    pieces = marks & _polyhedral(compiled.graph)
    return pieces if pieces.any() else marks


def _polyhedral(graph: Graph) -> Array:
    marks = np.zeros(graph.size, dtype=bool)
    for batch in graph.batches:
        marks[batch.span] = batch.operation.polyhedral
    return marks


def liftable_at_a_price(compiled: Compiled) -> Array | None:
    """Marks all the entries of z to lift, if some need a price and that leaves no kink."""
    marks = compiled.structural(two_sided)
    lifted = liftable(compiled, marks) if marks.any() else None
    return None if lifted is None else lifted | marks | compiled.structural(liftable_norms)


def unit_prices(compiled: Compiled, start: Pass, for_norms: float = 1.0) -> Array:
    """At these, gaps of the kinks' typical size cost as much as the objective's terms."""
    marks, near = compiled.structural(two_sided), compiled.units.near(start.z[: compiled.graph.n])
    sizes = compiled.typical(np.maximum(near, compiled.units.natural), start.z)
    shares = marks * np.where(_polyhedral(compiled.graph), 1.0, for_norms)
    return shares * scales_at(compiled, start).objective / marks.sum() / sizes**2


def priced_program(compiled: Compiled, prices: Array) -> LiftedProgram:
    lifted = compiled.structural(liftable_at_a_price)
    assert lifted is not None
    return LiftedProgram(compiled, lifted, prices, _ties(compiled.graph, lifted))


def widest_gap(compiled: Compiled, forward: Pass) -> float:
    """How far the model's own rows are missed there, as a share of their typical size."""
    stated, z = SmoothProgram(compiled, False), forward.z
    sizes = stated.terms(
        np.abs(z) + compiled.typical(compiled.units.near(z[: compiled.graph.n]), z)
    )
    return float((misses(stated.values(z), stated.equality) / sizes).max(initial=0.0))


def on_branches(compiled: Compiled, prices: Array, start: Pass) -> LiftedProgram:
    """Each kink with a price keeps to the piece that leads at the start. That leaves no gap."""
    lifted, norms = compiled.structural(liftable_at_a_price), ~_polyhedral(compiled.graph)
    assert lifted is not None
    program = LiftedProgram(compiled, lifted, prices * norms)
    values = program.values(program.inward(start).z)
    for one, _, span in program.spans:
        if (held := np.flatnonzero((prices * ~norms)[one.entries])).size:
            leading = values[span].reshape(-1, 2)[held].argmax(axis=1)
            program.equality[span.start + 2 * held + leading] = True
    return program


def _ties(graph: Graph, lifted: Array) -> list[Rows]:
    """Kinks that switch together, as pos(u) and neg(u), have moduli in a fixed ratio.

    Left apart, one could gain from a gap at the switch, where no price would close it.
    """
    switches, moduli = [], []
    for batch in graph.batches:
        if batch.operation.polyhedral and has_gap(batch.operation, batch.width):
            own = np.flatnonzero(lifted[batch.span])
            u = batch.input.take(batch.rows_of(own))
            t = picks(batch.start + own, graph.size, 1.0, np.zeros(own.size))
            if batch.width == 2:  # max(a, b) = (a + b + |a − b|) / 2
                u, t = _combined([u], [1, -1], graph), _combined([t, u], [2, -1, -1], graph)
            switches.append(u)
            moduli.append(t)
    if not switches:
        return []
    (matrix, offset), sizes = stack(switches, graph.size), stack(moduli, graph.size)
    probes = matrix @ np.random.default_rng(0).uniform(1, 2, (graph.size, 2)) + offset[:, None]
    angles = np.arctan(probes[:, 0] / probes[:, 1] - 1)
    order = np.argsort(angles)
    same = np.flatnonzero(np.diff(angles[order]) < _PARALLEL)
    first, second = order[same], order[same + 1]
    ratios = np.abs(probes[second, 0] / probes[first, 0])
    one, other = sizes.take(first), sizes.take(second)
    difference = sp.csr_array(sp.diags_array(ratios) @ one.matrix - other.matrix)
    return [Rows(difference, ratios * one.offset - other.offset)]


def _combined(parts: list[Rows], weights: list[float], graph: Graph) -> Rows:
    """A weighted sum of the equal blocks of these rows."""
    matrix, offset = stack(parts, graph.size)
    mix = sp.kron([weights], sp.eye_array(offset.size // len(weights)), format="csr")
    return Rows(sp.csr_array(mix @ matrix), mix @ offset)
