"""Alternating least squares, for sums of squares of a large matrix product.

With V fixed, squares of the entries of UV fall apart into one small problem for each row of U. On
other losses these long steps did worse than quasi-Newton ones.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.bilinear import MatrixProduct
from dcmodel.evaluation.atoms.norms import SumSquares
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.sparse import with_entries

_WIDEST = 50  # inner dimension, beyond which the blocks cost more than they save
_SWEEPS = 200
_CRAWLING = 0.95  # the ratio of two sweeps' gains, above which quasi-Newton steps do better
_PATIENCE = 5  # such sweeps in a row
_DAMPING = 1e-6  # of the usual curvature, for a row that has too few entries to settle it
_FIRST_DAMPING = 0.3  # the same while the other factor is far off, when an exact fit goes astray
_HALVINGS = 8
_EARLY = 2  # sweeps, in which one factor can take up all of the data's size
_SETTLED = 0.1  # the relative gain below which the sweeps converge at a steady rate
_LONGEST_STRIDE = 1.6


class Factors(NamedTuple):
    """The product's batch, and the entries of x in U and in Vᵀ, a row of either to a row."""

    batch: int
    operation: MatrixProduct
    entries: tuple[Array, Array]


def factors_of(compiled: Compiled) -> Factors | None:
    """Those of a model with no constraints, whose variables are just the two of one product."""
    batches, rows, n = compiled.graph.batches, compiled.conditions, compiled.graph.n
    products = [i for i, batch in enumerate(batches) if isinstance(batch.operation, MatrixProduct)]
    squares = sum(isinstance(batch.operation, SumSquares) for batch in batches)
    if len(products) != 1 or squares != len(batches) - 1 or rows.g.size or rows.integers.size:
        return None
    operation, (matrix, offset) = batches[products[0]].operation, batches[products[0]].input
    assert isinstance(operation, MatrixProduct)
    plain = (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all() and not offset.any()
    each_once = np.array_equal(np.sort(matrix.indices), np.arange(n))
    if not (plain and each_once) or operation.inner > min(
        _WIDEST, operation.height, operation.columns
    ):
        return None
    left, right = np.split(matrix.indices, [operation.height * operation.inner])
    entries = left.reshape(operation.inner, -1).T, right.reshape(-1, operation.inner)
    return Factors(products[0], operation, entries)


def sweeps(compiled: Compiled, factors: Factors, start: Pass) -> Iterator[tuple[Pass, float]]:
    """The pass after each sweep, with its gain relative to φ's terms, for as long as they help."""
    forward, last_gain, crawled, stride = start, np.inf, 0, 1.0
    ridge = _bends(compiled, start, compiled.g)[: compiled.graph.n]
    left, right = (float(ridge[entries].mean()) for entries in factors.entries)
    for sweep in range(_SWEEPS):
        damping = max(_FIRST_DAMPING * min(last_gain, 1.0), _DAMPING)
        before = compiled.phi(forward.z)[0]
        for side in (0, 1):
            forward = _step(compiled, factors, forward, side, stride, damping)
        if left * right or sweep < _EARLY:
            forward = _balanced(compiled, factors, forward, right / left if left * right else 1.0)
        value, magnitude = compiled.phi(forward.z)
        gain = (before - value) / magnitude if magnitude else 0.0
        yield forward, gain
        crawled = crawled + 1 if gain > _CRAWLING * last_gain else 0
        if not gain > 0 or crawled >= _PATIENCE:
            return
        if gain < _SETTLED and gain < last_gain < np.inf:
            stride = _over_relaxed(stride, math.sqrt(gain / last_gain))
        last_gain = gain


def _over_relaxed(stride: float, rate: float) -> float:
    """Young's best stride for two blocks, from the rate at which the error falls at this one."""
    if rate <= stride - 1:
        return stride
    plain_rate = (rate + stride - 1) ** 2 / (rate * stride**2)
    return min(2 / (1 + math.sqrt(max(1 - plain_rate, 0.0))), _LONGEST_STRIDE)


def _balanced(compiled: Compiled, factors: Factors, forward: Pass, ratio: float) -> Pass:
    """The same product from factors with the least ‖U‖² + ratio·‖V‖², unless φ would rise.

    Sweeps alone creep along the factors that have one product.
    """
    x = forward.z[: compiled.graph.n].copy()
    (left, inner), (right, other) = (np.linalg.qr(x[entries]) for entries in factors.entries)
    first, sizes, second = np.linalg.svd(inner @ other.T)
    x[factors.entries[0]] = left @ (first * np.sqrt(sizes * math.sqrt(ratio)))
    x[factors.entries[1]] = right @ (second.T * np.sqrt(sizes / math.sqrt(ratio)))
    trial, (value, magnitude) = compiled.tape.forward(x), compiled.phi(forward.z)
    return trial if compiled.phi(trial.z)[0] <= value + ROUNDING * magnitude else forward


def _step(
    compiled: Compiled, factors: Factors, forward: Pass, side: int, stride: float, damping: float
) -> Pass:
    """The pass after a Newton step on one factor, halved until it descends."""
    tape, own = compiled.tape, factors.entries[side]
    x, rank = forward.z[: tape.n], own.shape[1]
    adjoint = tape.adjoint(forward, compiled.g, reversed(range(len(tape.steps))))
    bends = _bends(compiled, forward, adjoint)
    weights = factors.operation.by_rows(bends[compiled.graph.batches[factors.batch].span])
    other, (first, second) = x[factors.entries[1 - side]], np.triu_indices(rank)
    upper = (weights.T if side else weights) @ (other[:, first] * other[:, second])
    blocks, diagonal = np.empty((len(own), rank, rank)), np.arange(rank)
    blocks[:, first, second] = blocks[:, second, first] = upper
    curvatures = blocks[:, diagonal, diagonal] + bends[own]
    usual = curvatures.mean(axis=0)
    if not (np.isfinite(usual) & (usual > 0)).all():
        return forward
    blocks[:, diagonal, diagonal] = curvatures + damping * usual
    step, value = np.zeros(tape.n), compiled.phi(forward.z)[0]
    step[own] = np.linalg.solve(blocks, adjoint[own][..., None])[..., 0]
    for halving in range(_HALVINGS):
        trial = tape.forward(x - stride / 2**halving * step)
        if -math.inf < compiled.phi(trial.z)[0] <= value:
            return trial
    return forward


def _bends(compiled: Compiled, forward: Pass, adjoint: Array) -> Array:
    """For each entry of z, the convex curvature that the operations which read it have."""
    bends = np.zeros(adjoint.size)
    for index, batch in enumerate(compiled.graph.batches):
        curvature = compiled.tape.curvature(forward, index)
        if curvature is not None and curvature.diagonal is not None:
            own, reader = (curvature.diagonal * adjoint[batch.span]).clip(0), batch.input.matrix
            bends += own.ravel() @ with_entries(reader, reader.data**2)
    return bends
