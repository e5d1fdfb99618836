"""Random points at a model's own scale."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcmodel.records import Array

_VARIED = 5  # anchors that an entry needs, for them to tell where its data lies
_DISTINCT = 1e-9  # their relative spread, below which they are all one
_FORMAL = 1e3  # Bounds this much wider than the model's lengths are no region of interest.
_FORMAL_IF_MANY, _MANY = 30.0, 100  # Among so many entries, no draw from a wide box is lucky.
_JITTER = 0.05  # of the anchors' spread, so that no start lies on a kink


class Anchors(NamedTuple):
    """For each entry of x, the values at which the input of some atom vanishes.

    In a model of distances to data these are the data's coordinates, in the data's order.
    """

    first: Array
    counts: Array
    places: Array
    varied: Array  # whether an entry has enough distinct ones to draw from
    mean: Array
    spread: Array
    leader: Array  # the first of the entries that one distance reads together with this one

    @staticmethod
    def of(entries: Array, places: Array, leader: Array) -> "Anchors":
        n = leader.size
        counts = np.bincount(entries, minlength=n)
        mean = np.bincount(entries, places, n) / np.maximum(counts, 1)
        squares = np.bincount(entries, (places - mean[entries]) ** 2, n)
        spread = np.sqrt(squares / np.maximum(counts, 1))
        varied = (counts >= _VARIED) & (spread > _DISTINCT * np.abs(mean))
        varied = (counts >= _VARIED) & (np.bincount(leader, varied, n) > 0)[leader]
        order = np.argsort(entries, kind="stable")
        first = counts.cumsum() - counts
        return Anchors(first, counts, places[order], varied, mean, spread, leader)


@dataclass(frozen=True)
class Sampler:
    """Draws each entry from between its bounds, from near its anchors, or from a normal law.

    Attributes:
        lengths: The width of that normal law.
        variables: For each variable, where its entries are in x, as (parts, rows, columns).
        groups: The entries that share a length, where those are not just the variables.
        pooled: A rough fit to the data, for the entries that have no anchors. A start lies near
            it, and so does every other draw of a search.
    """

    lower: Array
    upper: Array
    lengths: Array
    variables: list[Array]
    anchors: Anchors | None = None
    groups: list[Array] | None = None
    pooled: Array | None = None

    def _boxed(self, entries: Array, lengths: Array) -> Array:
        width = (self.upper - self.lower)[entries]
        formal = _FORMAL if self.lower.size <= _MANY else _FORMAL_IF_MANY
        return width <= formal * np.maximum(lengths, self.lengths[entries])

    def towards_middle(self, x: Array, count: int) -> Array:
        """A draw, brought as near the middle of its bounds as the mean of that many would be."""
        entries = np.flatnonzero(self._boxed(np.arange(x.size), self.lengths))
        middle, x = (self.lower[entries] + self.upper[entries]) / 2, x.copy()
        x[entries] = middle + (x[entries] - middle) / np.sqrt(count)
        return x

    def draw(
        self,
        rng: np.random.Generator,
        entries: Array | None = None,
        seen: Array | None = None,
        together: bool = False,
    ) -> Array:
        """New values for `entries`, or for all.

        Args:
            seen: Lengths learnt from the points seen, to use in place of the model's.
            together: The entries form a point, so take anchors that belong to each other.
        """
        entries = np.arange(self.lower.size) if entries is None else entries
        lower, upper = self.lower[entries], self.upper[entries]
        lengths = (self.lengths if seen is None else seen)[entries]
        noise, uniform = rng.standard_normal(entries.size), rng.random(entries.size)
        middle = np.zeros(entries.size).clip(lower, upper)
        x = middle + lengths * noise
        boxed = self._boxed(entries, lengths)
        x[boxed] = lower[boxed] + uniform[boxed] * (upper - lower)[boxed]
        if self.pooled is not None and (seen is None or rng.random() < 0.5):
            x = self.pooled[entries] * (1 + _JITTER * noise)
        if self.anchors is not None and self.anchors.varied.any():
            first, counts, places, varied, _, spread, leader = self.anchors
            share = np.full(entries.size, uniform[0]) if together else uniform
            if entries.size == leader.size and not together:
                share = uniform[leader]  # Such entries start at one point of the data.
            picked = first[entries] + (share * counts[entries]).astype(np.intp)
            anchored = varied[entries]
            x[anchored] = places[picked[anchored]] + _JITTER * (spread[entries] * noise)[anchored]
        x = np.where(x < lower, 2 * lower - x, np.where(x > upper, 2 * upper - x, x))
        return x.clip(lower, upper)
