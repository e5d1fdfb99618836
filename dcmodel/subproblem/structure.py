"""Reads a subproblem as a smooth part plus terms with a cheap proximal map."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.atoms.norms import Abs, Norm2, SumSquares
from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.atoms.spectral import NuclearNorm
from dcmodel.evaluation.form import add_at
from dcmodel.evaluation.graph import Batch, Rows
from dcmodel.records import Array
from dcmodel.subproblem.convex import ConvexSubproblem


class Singles(NamedTuple):
    """Rows of the form slope·x[entry] + offset, as (width, count). A constant row has slope 0."""

    entry: Array
    slope: Array
    offset: Array
    ok: Array  # for each instance, whether all its rows have that form

    def of(self, instances: Array) -> "Singles":
        if instances.size == self.ok.size:
            return self
        return Singles(*(part[..., instances] for part in self))


def singles(batch: Batch, n: int) -> Singles:
    matrix, shape = batch.input.matrix, (batch.width, batch.count)
    counts = np.diff(matrix.indptr)
    if (counts == 1).all() and matrix.indices.max() < n:
        entry, slope, offset = (
            a.reshape(shape) for a in (matrix.indices, matrix.data, batch.input.offset)
        )
        return Singles(entry, slope, offset, np.ones(batch.count, dtype=bool))
    first = matrix.indptr[:-1]
    entry = np.append(matrix.indices, 0)[first]
    single = (counts == 1) & (entry < n)
    slope = np.where(single, np.append(matrix.data, 0.0)[first], 0.0)
    ok = (single | (counts == 0)).reshape(shape).all(axis=0)
    return Singles(
        (entry * single).reshape(shape), slope.reshape(shape), batch.input.offset.reshape(shape), ok
    )


class Group(NamedTuple):
    """weight·‖x[entries]‖₂ for each column of entries, or with `rows` a nuclear norm."""

    entries: Array
    weight: Array
    rows: int = 0


class Ball(NamedTuple):
    """‖x[entries] − centre‖ ≤ radius, from a row whose slope on the sphere is `steepness`."""

    entries: Array
    centre: Array
    radius: float
    steepness: float


@dataclass
class Structure:
    """smooth·z + Σ (diagonal/2·x² + linear·x + l1·|x − kink|) + groups, under the constraints."""

    smooth: Array
    diagonal: Array
    linear: Array
    l1: Array
    kink: Array
    groups: list[Group] = field(default_factory=list)
    linear_rows: Rows | None = None
    ball: Ball | None = None


def read_structure(subproblem: ConvexSubproblem) -> Structure | None:
    """The structure, or None where the subproblem needs a conic solver."""
    if subproblem.dc_constraints is not None:
        return None
    n = subproblem.n
    smooth = subproblem.cost.copy()
    smooth[:n] = 0.0
    found = Structure(smooth, np.zeros(n), subproblem.cost[:n].copy(), np.zeros(n), np.zeros(n))
    differentiable = subproblem.graph.smooth_entries()
    for batch in subproblem.graph.batches:
        if batch.operation.linear:
            if smooth[batch.span].any() and not differentiable[batch.start]:
                return None
        elif smooth[batch.span].any() and not _read_terms(found, batch, differentiable, n):
            return None
    if subproblem.convex_constraints.size and not _read_constraints(found, subproblem):
        return None
    return found if _terms_commute(found, subproblem) else None


def _read_terms(found: Structure, batch: Batch, differentiable: Array, n: int) -> bool:
    operation, weights = batch.operation, found.smooth[batch.span]
    if weights.size != batch.count:
        return False
    rows, used = singles(batch, n), np.flatnonzero(weights)
    if isinstance(operation, SumSquares):
        plain = used[rows.ok[used]]
        entry, slope, offset, _ = rows.of(plain)
        scaled = 2 * weights[plain] * slope
        add_at(entry.ravel(), (found.diagonal, scaled * slope), (found.linear, scaled * offset))
        weights[plain] = 0.0
        used = used[~rows.ok[used]]
    if used.size == 0:
        return True
    if operation.smooth:
        return bool(differentiable[batch.input.take(batch.rows_of(used)).matrix.indices].all())
    rows, weight = rows.of(used), weights[used]
    weights[used] = 0.0
    if not rows.ok.all():
        return False
    if isinstance(operation, Abs) or (isinstance(operation, Max) and batch.width == 2):
        return _read_kinks(found, rows, weight)
    if isinstance(operation, Norm2 | NuclearNorm) and not rows.offset.any():
        nuclear = isinstance(operation, NuclearNorm)
        slope = rows.slope if nuclear else np.abs(rows.slope)
        height = operation.rows if isinstance(operation, NuclearNorm) else 0
        found.groups.append(Group(rows.entry, weight * np.abs(slope[0]), height))
        return bool(slope.all() and (slope == slope[0]).all())
    return False


def _read_kinks(found: Structure, rows: Singles, weight: Array) -> bool:
    entry, slope, offset = rows.entry.max(axis=0), rows.slope[0], rows.offset[0]
    if len(rows.entry) == 2:
        if ((rows.entry != entry) & (rows.slope != 0)).any():
            return False
        # max(a, b) = (a + b)/2 + |a − b|/2
        np.add.at(found.linear, entry, weight * rows.slope.mean(axis=0))
        slope, offset = (slope - rows.slope[1]) / 2, (offset - rows.offset[1]) / 2
    bent = slope != 0
    entry, kink = entry[bent], -offset[bent] / slope[bent] + 0.0
    fresh = found.l1[entry] == 0
    found.kink[entry[fresh]] = kink[fresh]
    np.add.at(found.l1, entry, weight[bent] * np.abs(slope[bent]))
    return bool((found.kink[entry] == kink).all())


def _read_constraints(found: Structure, subproblem: ConvexSubproblem) -> bool:
    matrix, offset = subproblem.convex_constraints
    if matrix.indices.max(initial=0) < subproblem.n:
        found.linear_rows = Rows(matrix[:, : subproblem.n], offset)
        return True
    if subproblem.equality.all() and subproblem.graph.affine_entries()[matrix.indices].all():
        pushed = subproblem.graph.push(matrix, sp.eye_array(subproblem.n, format="csr"))
        found.linear_rows = Rows(sp.csr_array(pushed), offset)
        return True
    if subproblem.convex_constraints.size > 1 or matrix.nnz > 1 or offset[0] >= 0:
        return False
    column, weight = int(matrix.indices[0]), float(matrix.data[0])
    batch = next(batch for batch in subproblem.graph.batches if column < batch.stop)
    if not isinstance(batch.operation, Norm2 | SumSquares):
        return False
    entry, slope, shift, ok = singles(batch, subproblem.n).of(np.array([column - batch.start]))
    unit = abs(float(slope[0, 0]))
    if not ok.all() or unit == 0 or (np.abs(slope) != unit).any():
        return False
    p = float(batch.operation.degree)
    radius = (-offset[0] / weight) ** (1 / p) / unit
    found.ball = Ball(entry.ravel(), (-shift / slope).ravel(), radius, -offset[0] * p / radius)
    return True


def _terms_commute(found: Structure, subproblem: ConvexSubproblem) -> bool:
    """Whether the proximal maps of the terms, applied in turn, are that of their sum."""
    blocks = [group.entries.ravel() for group in found.groups]
    blocks += [] if found.ball is None else [found.ball.entries]
    if not blocks:
        return True
    entries = np.concatenate(blocks)
    if found.linear_rows is not None or np.unique(entries).size < entries.size:
        return False
    lower, upper = subproblem.lower, subproblem.upper
    bare = (found.l1 == 0) & np.isinf(lower) & np.isinf(upper)
    # A norm or a centred ball commutes with any separable term that is homogeneous.
    homogeneous = (found.kink == 0) & np.isin(lower, (0, -np.inf)) & np.isin(upper, (0, np.inf))
    strict = [group.entries for group in found.groups if group.rows]
    strict += [found.ball.entries] if found.ball is not None and found.ball.centre.any() else []
    return bool(homogeneous[entries].all() and all(bare[block].all() for block in strict))
