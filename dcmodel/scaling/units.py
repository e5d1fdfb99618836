"""The length at which each entry of x lives, so that nothing depends on the user's units."""

from functools import cached_property, partial
from typing import Protocol

import numpy as np

from dcmodel.algorithms.protocol import largest
from dcmodel.cache import Cache
from dcmodel.evaluation.graph import Graph, Rows
from dcmodel.records import Array
from dcmodel.scaling.groups import Groups
from dcmodel.scaling.magnitudes import unit_votes

_NEAR_ZERO = 1e-2  # of its length: the least size of a variable that happens to be small
_LEAST_SHARE = 1e-8  # the same where no constant in an atom vouches for that length


class Scales(Protocol):
    """Lengths for groups of entries of x, at which a solver is to see them."""

    @property
    def natural(self) -> Array: ...

    @property
    def cautious(self) -> Array: ...

    @property
    def by_constraints(self) -> Array: ...

    def near(self, x: Array) -> Array: ...

    def spread(self, lengths: Array) -> Array: ...


class StepUnits:
    """The units of a step: a length for each entry, and one factor for them all."""

    def __init__(self, lengths: Array) -> None:
        self.lengths = lengths
        self.natural = self.cautious = self.by_constraints = np.ones(1)

    def near(self, x: Array) -> Array:
        return np.array([max(1.0, np.abs(x / self.lengths).max())])

    def spread(self, lengths: Array) -> Array:
        return lengths * self.lengths


class Units:
    """Reads a length for each group of entries from the model's data and the point in hand.

    Args:
        cache: Keeps the hints that come from the graph alone.
    """

    def __init__(
        self, graph: Graph, constraints: list[Rows], groups: Groups, cache: Cache | None = None
    ) -> None:
        self.graph, self.groups, self.cache = groups.graph_in_units(graph), groups, cache or Cache()
        self.constraints = [groups.in_units(rows) for rows in constraints]

    def _hints(self, source: str) -> Array:
        logs, counts = map(self.groups.total, unit_votes(self.graph, self.constraints, source))
        return np.exp(logs / np.maximum(counts, 1)) * (counts > 0) * self.groups.units

    @cached_property
    def by_atoms(self) -> Array:
        return self.cache.get("atoms", partial(self._hints, "atoms"))

    @cached_property
    def by_constraints(self) -> Array:
        return self._hints("constraints")

    @cached_property
    def natural(self) -> Array:
        """The model's best hint. A loose constraint is a poor one, so atoms come first."""
        natural = self.by_atoms
        if not natural.all():
            natural = np.where(natural > 0, natural, self.by_constraints)
        return natural if natural.all() else np.where(natural > 0, natural, self._by_coefficients)

    @cached_property
    def _by_coefficients(self) -> Array:
        hints = self.cache.get("coefficients", partial(self._hints, "coefficients"))
        return np.where(hints > 0, hints, self.groups.units)

    @cached_property
    def cautious(self) -> Array:
        """The smallest credible length: too large a one costs accuracy that nothing recovers."""
        if self.by_atoms.all():
            return self.by_atoms
        return np.where(
            self.by_atoms > 0, self.by_atoms, np.minimum(self.natural, self._by_coefficients)
        )

    @cached_property
    def _vouched(self) -> Array:
        """The least size of each group whose length a constant in an atom vouches for."""
        return _NEAR_ZERO * self.by_atoms

    def near(self, x: Array) -> Array:
        """Each group's size at x, with a floor for one that happens to be near zero."""
        sizes, cautious = self.groups.largest(x), self.cautious
        fullest = largest(sizes / cautious)
        # Without constants in its atoms, a model may truly live far below its coefficients.
        share = min(max(_NEAR_ZERO * fullest, _LEAST_SHARE), _NEAR_ZERO) if fullest > 0 else 1.0
        return np.maximum(sizes, np.maximum(cautious * share, self._vouched))

    def spread(self, lengths: Array) -> Array:
        """One length for each entry of x, from one for each group."""
        return self.groups.spread(lengths)
