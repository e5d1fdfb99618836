"""A metric for the two factors of a product UV, which undoes the correlation within each.

Gauss and Newton's matrix has about VVᵀ for each row of U, and UᵀU for each column of V. With only
their diagonals, the steps crawl wherever one singular value of UV is far above the others.
"""

from typing import NamedTuple

import numpy as np

from dcmodel.evaluation.atoms.bilinear import MatrixProduct
from dcmodel.evaluation.graph import Graph
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.terms.plain import singles

# Of the curvature is put down to the product. With more, weak components fit the noise too early.
_MOST = 0.9


class Factor(NamedTuple):
    """The `entries` of x that a batch multiplies, with a row for each term of the inner sum.

    Attributes:
        own: Where those are in the batch's input, and the `other` factor's.
    """

    batch: int
    entries: Array
    slopes: Array
    own: Array
    other: Array


def factors_of(graph: Graph) -> list[Factor]:
    """Those that are multiples of distinct entries of x, which no earlier factor has."""
    found, taken = [], np.zeros(graph.n, dtype=bool)
    for index, batch in enumerate(graph.batches):
        if not isinstance(batch.operation, MatrixProduct) or batch.operation.inner == 1:
            continue
        entry, slope, *_ = (part.ravel() for part in singles(batch, graph.n))
        left, right = batch.operation.transposes(np.arange(batch.width))
        for own, other in (left, right.T), (right.T, left):
            entries = entry[own]
            distinct = np.bincount(entries.ravel()).max() == 1 and not taken[entries].any()
            if distinct and ((slope[own] > 0).all() or (slope[own] < 0).all()):
                found.append(Factor(index, entries, slope[own], own, other))
                taken[entries] = True
    return found


class FactorMetric:
    """An inverse Hessian, from the `diagonal` of the Hessian in z."""

    def __init__(self, factors: list[Factor], graph: Graph, exact: Pass, diagonal: Array) -> None:
        self.roots, self.blocks = diagonal[: graph.n] ** -0.5, []
        for one in factors:
            batch, u = graph.batches[one.batch], exact.inputs[one.batch]
            after, other = diagonal[batch.span], u.ravel()[one.other]
            part = batch.operation.vjp(u**2, after, after)[one.own] * one.slopes**2
            shares = (part / diagonal[one.entries]).clip(0, _MOST).mean(axis=1)
            other = (
                other * np.nan_to_num(np.sqrt(shares / (other**2).sum(axis=1)), posinf=0)[:, None]
            )
            block = other @ other.T
            np.fill_diagonal(block, 1.0)
            self.blocks.append((one.entries, np.linalg.inv(block)))

    def __call__(self, gradient: Array) -> Array:
        """Also of each row of a matrix."""
        scaled = gradient * self.roots
        for entries, inverse in self.blocks:
            scaled[..., entries] = inverse @ scaled[..., entries]
        return scaled * self.roots
