"""Random starts at the model's own scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcmodel.algorithms.sampling import Anchors, Sampler
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.norms import Abs
from dcmodel.records import Array
from dcmodel.subproblem.structure import singles

_NEAR_ZERO = 1e-3  # of a random start


def starting_point(compiled: Compiled, values: Mapping[int, Array], seed: Any) -> Array:
    """The given values, with a seeded random draw for each variable that has none."""
    layout = compiled.layout
    x = np.zeros(layout.n)
    if len(values) < len(layout.blocks):
        x = compiled.derived(sampler_for).draw(np.random.default_rng(seed))
        # A sparse model is best entered near zero: from far out, h cancels the whole penalty.
        for batch in compiled.graph.batches:
            if isinstance(batch.operation, Abs):
                entry, slope, offset, _ = singles(batch, layout.n)
                sparse = entry[0, (slope[0] != 0) & (compiled.g[batch.span] > 0) & (offset[0] == 0)]
                x[sparse] *= _NEAR_ZERO
    return layout.write(values, x)


def sampler_for(compiled: Compiled) -> Sampler:
    layout, rows = compiled.layout, compiled.conditions
    entries, places = [np.zeros(0, dtype=np.intp)], [np.zeros(0)]
    for batch in compiled.graph.batches:
        if not batch.operation.linear:
            entry, slope, offset, ok = singles(batch, layout.n)
            used = ((slope != 0) & (offset != 0) & ok).T
            entries.append(entry.T[used])
            places.append(-offset.T[used] / slope.T[used])
    anchors = Anchors.of(np.concatenate(entries), np.concatenate(places), layout.n)
    lengths = compiled.units.spread(compiled.units.natural)
    variables = [block.entries() for block in layout.blocks]
    return Sampler(rows.lower, rows.upper, lengths, variables, anchors)
