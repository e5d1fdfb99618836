"""Reads a subproblem as a smooth part plus terms with a cheap proximal map."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.atoms.norms import Norm2, SumSquares
from dcmodel.evaluation.atoms.spectral import NuclearNorm
from dcmodel.evaluation.form import add_at
from dcmodel.evaluation.graph import Batch, Graph, Rows
from dcmodel.records import Array
from dcmodel.sparse import with_entries
from dcmodel.subproblem.convex import ConvexSubproblem
from dcmodel.terms.plain import Balls, plain_balls, plain_moduli, singles

FEW_ROWS = 40


class Group(NamedTuple):
    """weight·‖x[entries]‖₂ for each column of entries, or with `rows` a nuclear norm."""

    entries: Array
    weight: Array
    rows: int = 0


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
    ball: Balls | None = None


def read_structure(subproblem: ConvexSubproblem) -> Structure | None:
    """The structure, or None where the subproblem needs a conic solver."""
    if subproblem.dc_constraints is not None:
        return None
    n = subproblem.n
    smooth = subproblem.cost.copy()
    smooth[:n] = 0.0
    moduli = plain_moduli(subproblem.graph, smooth != 0)
    if (kinks := moduli.places(n)) is None:
        return None
    l1, linear = moduli.summed(smooth[moduli.outputs], n)
    smooth[moduli.outputs] = 0.0
    found = Structure(smooth, np.zeros(n), subproblem.cost[:n] + linear, l1, kinks)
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
    if not rows.slope.any():  # constants
        return True
    if isinstance(operation, Norm2 | NuclearNorm) and not rows.offset.any():
        nuclear = isinstance(operation, NuclearNorm)
        slope = rows.slope if nuclear else np.abs(rows.slope)
        height = operation.rows if isinstance(operation, NuclearNorm) else 0
        found.groups.append(Group(rows.entry, weight * np.abs(slope[0]), height))
        return bool(slope.all() and (slope == slope[0]).all())
    return False


def _read_constraints(found: Structure, subproblem: ConvexSubproblem) -> bool:
    matrix, offset = subproblem.convex_constraints
    if matrix.indices.max(initial=0) < subproblem.n:
        found.linear_rows = subproblem.convex_constraints.widened(subproblem.n)
        return True
    usable = subproblem.equality.all() or offset.size <= FEW_ROWS
    usable = usable and not subproblem.graph.is_large_written_out(subproblem.convex_constraints)
    if usable and subproblem.graph.affine_entries[matrix.indices].all():
        found.linear_rows = Rows(_over_variables(subproblem.graph, matrix), offset)
        return True
    if subproblem.convex_constraints.size == 1:
        balls = plain_balls(subproblem.graph, subproblem.convex_constraints, subproblem.equality)
        found.ball = next(balls, None)
    return found.ball is not None


def _over_variables(graph: Graph, matrix: sp.csr_array) -> sp.csr_array:
    """Affine rows over z, as rows over x. Only the columns that dense maps read are made dense."""
    read = np.zeros(graph.size, dtype=bool)
    for batch in graph.batches:
        read[batch.input.matrix.indices] |= batch.operation.linear
    columns = np.flatnonzero(read[: graph.n])
    mapped = with_entries(matrix, matrix.data * (matrix.indices >= graph.n)).copy()
    mapped.eliminate_zeros()
    part = sp.csr_array(graph.push(mapped, sp.eye_array(graph.n, format="csr")[:, columns]))
    own = matrix[:, : graph.n]
    return own + sp.csr_array((part.data, columns[part.indices], part.indptr), own.shape)


def _terms_commute(found: Structure, subproblem: ConvexSubproblem) -> bool:
    """Whether the proximal maps of the terms, applied in turn, are that of their sum."""
    blocks = [group.entries.ravel() for group in found.groups]
    blocks += [] if found.ball is None else [found.ball.entries.ravel()]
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
    strict += [found.ball.entries] if found.ball is not None and found.ball.centres.any() else []
    return bool(homogeneous[entries].all() and all(bare[block].all() for block in strict))
