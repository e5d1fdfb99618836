"""φ at a forward pass, with the size of its terms."""

import numpy as np

from dcmodel.evaluation.graph import Graph
from dcmodel.records import Array

_LONG = 4_096  # entries, from which one pass over a batch beats three


class Objective:
    """(g − h)·z and (|g| + |h|)·|z|. A long batch with one weight and one sign is just summed."""

    def __init__(self, graph: Graph, g: Array, h: Array) -> None:
        self.weights, self.sizes = g - h, np.abs(g) + np.abs(h)
        self.sums: list[tuple[slice, float, float]] = []
        gaps, start = [], 0
        for batch in graph.batches:
            span, first = batch.span, batch.start
            long = batch.operation.nonneg and batch.stop - first >= _LONG
            if long and (g[span] == g[first]).all() and (h[span] == h[first]).all():
                self.sums.append((span, float(self.weights[first]), float(self.sizes[first])))
                gaps.append(slice(start, first))
                start = batch.stop
        gaps.append(slice(start, graph.size))
        self.products = [(gap, self.weights[gap], self.sizes[gap]) for gap in gaps]

    def __call__(self, z: Array) -> tuple[float, float]:
        value = magnitude = 0.0
        for span, weights, sizes in self.products:
            entries = z[span]
            value += float(weights.dot(entries))
            magnitude += float(sizes.dot(np.abs(entries)))
        for span, weight, size in self.sums:
            total = float(z[span].sum())
            value, magnitude = value + weight * total, magnitude + size * total
        return value, magnitude
