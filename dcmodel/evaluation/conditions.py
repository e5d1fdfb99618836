"""The rows of all conditions, sorted into bounds, convex rows and DC rows."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import Multipliers
from dcmodel.cache import Cache
from dcmodel.errors import ModelError
from dcmodel.evaluation.graph import Rows, stack
from dcmodel.records import Array
from dcmodel.sparse import row_lengths

_ROUNDED = 1e-12  # a conflict that rounding in the data explains
_WHOLE = 1e-9  # how far from a whole number an integer's bound may fall, and still mean it


def misses(values: Array, equality: Array) -> Array:
    """By how much each row is above zero, or away from it if it is an equality."""
    return np.where(equality, np.abs(values), np.maximum(values, 0.0))


def _taken(cache: Cache | None, key: str, rows: Rows, chosen: Array) -> Rows:
    """The same object as last time if nothing has changed, for other caches to notice."""
    if cache is None:
        return rows.take(chosen)
    matrix = cache.get((key, "matrix"), lambda: rows.take(chosen).matrix, rows.matrix, chosen)
    offset = rows.offset if chosen.size == rows.size else rows.offset[chosen]
    return cache.get(key, partial(Rows, matrix, offset), matrix, offset)


class RowKinds(NamedTuple):
    """For each row: its condition, and whether it is an equality, a domain, or DC.

    Attributes:
        twin: The other half of a nonlinear equality, or −1.
    """

    condition: Array
    equality: Array
    domain: Array
    dc: Array
    twin: Array


class ConditionRows:
    """Rows g − h ≤ 0 or g = 0. `h` holds only the DC rows.

    Args:
        cache: Keeps the parts that new values of the parameters leave as they are.
    """

    def __init__(
        self,
        g: Rows,
        h: Rows,
        kinds: RowKinds,
        names: Sequence[str],
        n: int,
        integers: Array,
        cache: Cache | None = None,
    ) -> None:
        taken = partial(_taken, cache)
        self.g, self.h, self.kinds, self.names = g, h, kinds, names
        self.n, self.integers = n, integers
        matrix, offset = g
        self.dc_rows = kinds.dc.nonzero()[0]
        difference = offset.copy()
        difference[self.dc_rows] -= h.offset
        counts = row_lengths(matrix.indptr)
        # Rows without a variable, or with an infinite bound, are settled here and now.
        settled = ((counts == 0) & ~kinds.dc) | ~np.isfinite(difference)
        self.conflict = self._broken(settled, difference) if np.count_nonzero(settled) else ""
        self.has_twins = bool(np.count_nonzero(kinds.twin >= 0))
        open_dc = (~settled[self.dc_rows]).nonzero()[0]
        self.dc_rows = self.dc_rows[open_dc]
        self.dc_equality, self.dc_domain = kinds.equality[self.dc_rows], kinds.domain[self.dc_rows]
        self.dc_g, self.dc_h = taken("g", g, self.dc_rows), taken("h", h, open_dc)
        upper, lower, self.difference = self.dc_g, self.dc_h, self.dc_g
        if lower.matrix.data.size or np.count_nonzero(lower.offset):
            self.difference = Rows(upper.matrix - lower.matrix, upper.offset - lower.offset)

        self.entry = np.append(matrix.indices, 0)[matrix.indptr[:-1]]
        self.slope = np.append(matrix.data, 0.0)[matrix.indptr[:-1]]
        convex = ~settled & ~kinds.dc
        is_bound = convex & (counts == 1) & (self.entry < n)
        self.bound_rows, self.convex_rows = is_bound.nonzero()[0], (convex ^ is_bound).nonzero()[0]
        self.convex_constraints = taken("convex", g, self.convex_rows)
        self.equality = kinds.equality[self.convex_rows]
        self.convex_domain = kinds.domain[self.convex_rows] & ~self.equality
        self.lower, self.upper = self.bounds(self.bound_rows, offset)
        if np.count_nonzero(self.lower > self.upper):
            self._uncross()

    def _broken(self, settled: Array, values: Array) -> str:
        if np.isnan(values).any():
            name = self.name(np.isnan(values).argmax())
            raise ModelError(f"The constraint {name} has infinity on both sides, or times zero.")
        broken = settled & (misses(values, self.kinds.equality) > _ROUNDED)
        return f"{self.name(broken.argmax())} can never hold." if broken.any() else ""

    def _uncross(self) -> None:
        # A level is as exact as the largest of its constraint, so sin π at a corner counts as 0.
        rows = self.bound_rows
        owners, sizes, scales = (
            self.kinds.condition[rows],
            np.zeros(len(self.names)),
            np.zeros(self.n),
        )
        np.maximum.at(sizes, owners, np.abs(self.g.offset[rows] / self.slope[rows]))
        np.maximum.at(scales, self.entry[rows], sizes[owners] * self.kinds.equality[rows])
        crossed = self.lower - self.upper > _ROUNDED * np.maximum(np.abs(self.lower), scales)
        if crossed.any():
            rows = self.bound_rows[self.entry[self.bound_rows] == crossed.argmax()]
            culprits = " and ".join(list(dict.fromkeys(map(self.name, rows)))[:4])
            self.conflict = self.conflict or f"The bounds {culprits} leave no room."
        self.lower = np.minimum(self.lower, self.upper)

    @cached_property
    def stated(self) -> list[Rows]:
        """The convex rows with finite offsets, and the DC rows. They hint at the model's units."""
        convex = (np.isfinite(self.g.offset) & ~self.kinds.dc).nonzero()[0]
        return [self.g.take(convex), self.difference]

    @cached_property
    def constraints(self) -> Rows:
        """The convex rows and then the DC rows, without the bounds."""
        return stack([self.convex_constraints, self.difference], self.g.matrix.shape[1])

    @property
    def is_equality(self) -> Array:
        """Marks the equalities among `constraints`."""
        return np.concatenate([self.equality, self.dc_equality])

    def name(self, row: Any) -> str:
        return self.names[self.kinds.condition[row]]

    def _sides(self, rows: Array, offset: Array) -> tuple[Array, Array, Array]:
        """The level that each bound row sets, and whether it is a floor and a cap."""
        slope, equality = self.slope[rows], self.kinds.equality[rows]
        return -offset[rows] / slope + 0.0, (slope < 0) | equality, (slope > 0) | equality

    def bounds(self, rows: Array, offset: Array) -> tuple[Array, Array]:
        """The box that these bound rows describe."""
        lower, upper = np.full(self.n, -np.inf), np.full(self.n, np.inf)
        level, floor, cap = self._sides(rows, offset)
        np.maximum.at(lower, self.entry[rows[floor]], level[floor])
        np.minimum.at(upper, self.entry[rows[cap]], level[cap])
        if self.integers.size:
            lower[self.integers] = np.ceil(lower[self.integers] - _WHOLE) + 0.0
            upper[self.integers] = np.floor(upper[self.integers] + _WHOLE)
        return lower, upper

    def violations(self, z: Array) -> Array:
        """By how much each row fails, in its own units."""
        values = self.g.at(z)
        values[self.kinds.dc] -= self.h.at(z)
        return misses(values, self.kinds.equality)

    def duals(self, multipliers: Multipliers) -> Array:
        """A multiplier for each row. That of a bound goes to the first row that sets it."""
        duals = np.zeros(self.g.size)
        duals[self.convex_rows] = multipliers.convex_constraints
        if multipliers.dc_constraints.size:
            duals[self.dc_rows] = multipliers.dc_constraints
        rows = self.bound_rows
        level, floor, cap = self._sides(rows, self.g.offset)
        entry = self.entry[rows]
        force = multipliers.bounds[entry]
        binding = (force > 0) & cap & (level == self.upper[entry])
        binding |= (force < 0) & floor & (level == self.lower[entry])
        first = np.full(self.n, duals.size)
        np.minimum.at(first, entry[binding], rows[binding])
        rows = first[first < duals.size]
        duals[rows] = multipliers.bounds[self.entry[rows]] / self.slope[rows]
        return duals

    def multipliers(self, duals: Array) -> Multipliers:
        """The inverse of `duals`."""
        rows = self.bound_rows
        bounds = np.bincount(self.entry[rows], duals[rows] * self.slope[rows], self.n)
        return Multipliers(duals[self.convex_rows], bounds.astype(float), duals[self.dc_rows])
