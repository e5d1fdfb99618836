"""Finds dense data whose columns are nearly dependent, as features that are not centred are."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.products import MatMul
from dcmodel.evaluation.graph import Graph
from dcmodel.records import Array
from dcmodel.solvers.work import evaluation_work
from dcmodel.sparse import spread_sample

_WIDE, _DENSE = 5, 0.02  # the least number and share of the unknowns that a row of such data reads
_TALL = 2  # rows for each unknown, from which the whole Gram matrix is of use,
_AFFORDABLE = 300  # if the cube of the unknowns is at most so many times an evaluation's work
_SAMPLED, _FEWEST = 3, 500  # rows to estimate it by: for each unknown, and in all
_GLANCE, _FEW = 128, 16  # rows that else show the dominant directions, and too few to matter
_DEPENDENT = 3e-3  # of a column's squared norm: what the columns before it leave unexplained
_LEVEL = 0.97  # of a column's mean square: the square of its mean size
_DOMINANT = 10.0  # times the median eigenvalue. Together they must explain half of the data.


class Gram(NamedTuple):
    """About AᵀA, as factorᵀ·factor and a diagonal."""

    factor: Array
    diagonal: Array


class Collinear(NamedTuple):
    """By reader: the inputs of each batch, and then the constraints.

    Attributes:
        plain: Marks the entries of z that are unknowns, or their products with dense matrices.
        rows: Marks those that read many unknowns through such entries.
        grams: Of those rows, without what else they read.
    """

    plain: Array
    rows: dict[int, Array]
    grams: dict[int, Gram]


def collinear_data(compiled: Compiled) -> Collinear | None:
    graph, n = compiled.graph, compiled.graph.n
    readers = {k: one.input for k, one in enumerate(graph.batches) if not one.operation.linear}
    readers[len(graph.batches)] = compiled.conditions.constraints
    plain, least = graph.made_of(lambda one: isinstance(one, MatMul)), max(_WIDE, _DENSE * n)
    rows = {k: graph.reach_of(one, graph.reach * plain) >= least for k, one in readers.items()}
    count = sum(map(np.count_nonzero, rows.values()))
    whole = count >= _TALL * n and n**3 <= _AFFORDABLE * evaluation_work(compiled)
    share, samples = (max(_SAMPLED * n, _FEWEST) if whole else _GLANCE) / max(count, 1), {}
    for index, marks in rows.items():
        picked = np.flatnonzero(marks)
        if (picked := picked[spread_sample(picked.size, round(share * picked.size))]).size:
            matrix = readers[index].take(picked).matrix.multiply(plain).tocsr()
            samples[index] = _slopes(graph, matrix, plain) * (marks.sum() / picked.size) ** 0.5
    if whole and _has_dependent_columns(np.vstack(list(samples.values()))):
        grams = {k: Gram(triangle(one), np.zeros(n)) for k, one in samples.items()}
    else:
        grams = {k: gram for k, one in samples.items() if not whole and (gram := _dominant(one))}
    return Collinear(plain, rows, grams) if grams else None


def triangle(rows: Array) -> Array:
    """The upper triangle with the same Gram matrix."""
    return la.qr(rows, mode="r", check_finite=False)[0][: rows.shape[1]]


def _slopes(graph: Graph, matrix: Any, plain: Array) -> Array:
    for batch in reversed(graph.batches):
        if isinstance(batch.operation, MatMul) and plain[batch.start]:
            pulled = batch.operation.pull(matrix[:, batch.span], batch.width)
            matrix = matrix + pulled @ batch.input.matrix
    return matrix[:, : graph.n].toarray()


def _has_dependent_columns(sample: Array) -> bool:
    sample = sample[:, sample.any(axis=0)]
    gram = sample.T @ sample
    try:
        return bool((np.linalg.cholesky(gram).diagonal() ** 2 < _DEPENDENT * gram.diagonal()).any())
    except np.linalg.LinAlgError:
        return True


def _dominant(sample: Array) -> Gram | None:
    """The few directions that most rows share, if there are any, and the diagonal of the rest.

    Among many other columns, only a look at the level ones shows a year beside an intercept.
    """
    if len(sample) <= _FEW:
        return None
    norms = np.linalg.norm(sample, axis=0)
    scaled = sample / np.where(norms > 0, norms, 1.0)
    level = np.abs(scaled).sum(axis=0) ** 2 > _LEVEL * len(sample)
    for columns in (scaled, scaled[:, level])[: 1 + (level.sum() > 1)]:
        values, vectors = np.linalg.eigh(columns @ columns.T)
        top = values > _DOMINANT * np.quantile(values[-min(columns.shape) :], 0.5, method="lower")
        if values[top].sum() > values.sum() / 2:
            factor = vectors[:, top].T @ sample
            return Gram(factor, np.square(sample - vectors[:, top] @ factor).sum(axis=0))
    return None
