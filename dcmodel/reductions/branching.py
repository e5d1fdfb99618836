"""The model without the rows that leave gaps in an entry's range, and the ways out of those gaps.

A local method keeps each entry on the side of its start. Bounds on it can take the rows' place.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcmodel.compiled.cardinality import cardinalities
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.conditions import RowKinds
from dcmodel.evaluation.graph import Rows
from dcmodel.records import Array
from dcmodel.reductions.hull import lone_unknowns, may_relax, with_bounds_for
from dcmodel.reductions.leaving_out import restated

_PROBES = 1e-11 * 1.4 ** np.arange(96)  # distances, in lengths
_FEW = 3  # such rows. Below that, the neighbours of a point are all the choices there are.
_HALVINGS = 50
_BESIDE = 1e-3  # of a bracket: the step that shows which way a violation falls
_MET = 1e-9  # of a row's typical size
_AT_END = 1e-3  # of a gap, or of a length if that is less


class Branches(NamedTuple):
    """Entries that break the rows, the surest first, with the nearer and the further way out.

    Attributes:
        ways: As (way, lower and upper bound, entry). They are NaN where there is no such way.
        last: They have all but reached their ends, and are only to be held there.
    """

    entries: Array
    ways: Array
    last: bool = False


class Branching:
    def __init__(self, typed: Compiled, rows: Array) -> None:
        self.typed, self.rows = typed, rows

    def within(self, box: Array) -> Compiled:
        """The model with these bounds, and without the rows."""
        own = self.typed.conditions
        entries = np.flatnonzero((box[0] > own.lower) | (box[1] < own.upper))
        return with_bounds_for(self.typed, self.typed.g, self.rows, entries, *box[:, entries])

    def branches(self, x: Array, box: Array) -> Branches:
        raise NotImplementedError


class Supports(Branching):
    """Limits on the nonzeros. The smallest of those that are too many go to zero."""

    def branches(self, x: Array, box: Array) -> Branches:
        found = [one.left_out(x) for one in self.typed.derived(cardinalities)]
        entries, zeros = (np.concatenate([part.T.ravel() for part in one]) for one in zip(*found))
        free = box[0, entries] < box[1, entries]
        ways = np.array([[1.0, 1.0], [np.nan, np.nan]])[..., None] * zeros[free]
        return Branches(entries[free], ways)


class Zones(Branching):
    """Rows that each read one entry, as for a least output, a dead band or a few allowed levels."""

    def __init__(self, typed: Compiled, lone: Array) -> None:
        own = typed.conditions
        super().__init__(typed, own.dc_rows[lone])
        self.owners = typed.structural(lone_unknowns)[lone]
        kinds = RowKinds(*(part[self.rows] for part in own.kinds))
        nothing = Rows.zeros(self.rows.size, typed.graph.size)
        self.alone = restated(typed, 0 * typed.g, own.g.take(self.rows), nothing, kinds)
        sizes = typed.dc_constraints.sizes(typed.typical(typed.units.natural))[lone]
        self.sizes = np.where(sizes > 0, sizes, 1.0)

    def _misses(self, x: Array) -> Array:
        """For each entry. It is infinite outside a domain."""
        misses = self.alone.conditions.violations(self.alone.tape.forward(x).z) / self.sizes
        return np.bincount(self.owners, np.where(np.isnan(misses), np.inf, misses), x.size)

    def branches(self, x: Array, box: Array) -> Branches:
        entries, units = np.flatnonzero(self._misses(x) > _MET), self.typed.units
        here, (lower, upper) = x[entries], box[:, entries]
        lengths = np.minimum(units.spread(units.near(x))[entries], upper - lower)

        def misses(values: Array) -> Array:
            moved = x.copy()
            moved[entries] = values
            return self._misses(moved)[entries]

        below, above = (
            _first_zero(misses, here, side * lengths, lower, upper) for side in (-1.0, 1.0)
        )
        down, up = (np.nan_to_num(way, nan=np.inf) for way in (here - below, above - here))
        nearest, ways = np.minimum(down, up), np.array([[lower, below], [above, upper]])
        ways = np.where(down <= up, ways, ways[::-1])
        known = np.isfinite(nearest)
        inside = np.flatnonzero(known & (nearest > _AT_END * np.minimum(down + up, lengths)))
        if not inside.size:
            ends = np.where(down <= up, below, above)[known]
            return Branches(entries[known], np.tile(ends, (1, 2, 1)), last=True)
        order = inside[np.argsort((nearest / (down + up))[inside])]
        return Branches(entries[order], ways[..., order])


def _first_zero(
    misses: Callable[[Array], Array], start: Array, step: Array, lower: Array, upper: Array
) -> Array:
    """Where each entry's miss first vanishes along its step, or NaN. It may only touch zero."""
    near = last = far = start
    level, falling, found = misses(start), *np.zeros((2, start.size), dtype=bool)
    for distance in _PROBES:
        there = (start + distance * step).clip(lower, upper)
        new = misses(there)
        near, last = np.where(found, near, last), far
        far = np.where(found, far, there)
        found = found | (new == 0) | (falling & (new >= level))
        level, falling = new, new < (1 - _MET) * level
        if found.all():
            break
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        beyond = middle + _BESIDE * (far - near)
        passed = misses(middle) <= misses(beyond)
        near, far = np.where(passed, near, middle), np.where(passed, beyond, far)
    return np.where(found & (misses(far) <= _MET), far, np.nan)


def zones_of(typed: Compiled) -> Zones | None:
    if typed.conditions.dc_rows.size < _FEW or not may_relax(typed):
        return None
    lone = (typed.structural(lone_unknowns) >= 0) & ~typed.conditions.dc_domain
    return Zones(typed, lone) if lone.sum() >= _FEW else None


def supports_of(typed: Compiled) -> Supports | None:
    limits = typed.derived(cardinalities) if may_relax(typed) else []
    rows = typed.conditions.dc_rows[[one.row for one in limits]]
    return Supports(typed, rows) if limits else None
