"""Concave terms of the objective that can trap a run: roots at zero, and caps far out."""

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.atoms.powers import Huber
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.operation import is_root
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.scaling.magnitudes import magnitudes
from dcmodel.sparse import row_lengths
from dcmodel.terms.plain import Moduli, plain_moduli

_ON_CUSP = 1e-9  # of an entry's size
_BLUNT = 1e-6  # of the largest input, or of its typical size where all are zero


def steep_concave_terms(compiled: Compiled) -> list[tuple[int, Array]]:
    """The batches of roots that the objective subtracts, each with a mask of those instances."""
    batches, weights = compiled.graph.batches, compiled.phi.weights
    steep = [i for i, batch in enumerate(batches) if is_root(batch.operation)]
    masks = [(index, weights[batches[index].span] < 0) for index in steep]
    return [(index, mask) for index, mask in masks if mask.any()]


def _cusps(compiled: Compiled) -> Moduli:
    """The moduli of single entries that stand under such a root."""
    graph, rooted = compiled.graph, np.zeros(compiled.graph.size, dtype=bool)
    for index, concave in compiled.derived(steep_concave_terms):
        matrix, offset = graph.batches[index].input
        bare = np.tile(concave, graph.batches[index].width) & (offset == 0)
        rooted[matrix.indices[bare[entry_rows(matrix.indptr)]]] = True
    return plain_moduli(graph, rooted)


def on_cusps(compiled: Compiled, x: Array) -> Array:
    """x, put on the cusps that a solver has missed by a hair. The root of a hair is not small."""
    _, entries, _, places, _ = compiled.derived(_cusps)
    if not entries.size:
        return x
    sizes, x = compiled.units.spread(compiled.units.near(x)), x.copy()
    near = np.abs(x[entries] - places) <= _ON_CUSP * sizes[entries]
    x[entries[near]] = places[near]
    return x.clip(compiled.conditions.lower, compiled.conditions.upper)


def blunted(compiled: Compiled, forward: Pass) -> Pass:
    """The pass with the slopes of roots at zero taken a little inside, where solvers can cope.

    That understates what a move costs, so a point that is critical with them is so without.
    """
    inputs = list(forward.inputs)
    for index, concave in compiled.derived(steep_concave_terms):
        if len(u := inputs[index]) == 1:
            size = u.max()
            if not size > 0:
                near = compiled.units.spread(compiled.units.near(forward.z[: compiled.graph.n]))
                size = magnitudes(compiled.graph, near).inputs[index]
            inputs[index] = np.where(concave & (u <= 0), _BLUNT * size, u)
    return Pass(forward.z, inputs)


def has_caps(compiled: Compiled, z: Array) -> bool:
    """Whether φ subtracts a maximum with a constant, as in a ramp or a truncated square.

    The rounded cap of MCP or SCAD counts if this point lies beyond it.
    """
    for batch in compiled.graph.batches:
        used = compiled.phi.weights[batch.span] < 0
        if isinstance(batch.operation, Huber) and (z[batch.span][used] > 1).any():
            return True
        if isinstance(batch.operation, Max) and used.any():
            constant = (row_lengths(batch.input.matrix.indptr) == 0).reshape(batch.width, -1)
            if constant.any(axis=0)[used].all():
                return True
    return False
