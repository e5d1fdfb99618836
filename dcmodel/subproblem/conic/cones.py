"""CVXPY's canonicalisation of the atoms, and the matrices that a conic solver takes.

CVXPY sees the atoms on bare placeholders, with none of the model's data. So one canonical form
serves every w, every value of the parameters, and every scaling.
"""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.errors import ModelError
from dcmodel.evaluation.atoms.fallback import Foreign
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.operation import Operation
from dcmodel.expressions.internals import clarabel_cones, first_column
from dcmodel.records import Array
from dcmodel.subproblem.conic.program import Program, Scaled

Signature = tuple[tuple[Operation, int, int], ...]
PROOF_RADIUS = 1e7  # in scaled units, where the model's own lengths are near 1
_CVXPY = threading.RLock()


@contextmanager
def quiet_cvxpy() -> Iterator[None]:
    """Silence advice about expressions that the user never wrote, one thread at a time."""
    with _CVXPY, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def signature(program: Program) -> Signature:
    return tuple((block.operation, block.width, block.count) for block in program.blocks)


def epigraphs(blocks: Signature, vector: cp.Expression) -> list[cp.Constraint]:
    """The constraints of all blocks, on a vector that is laid out like `Scaled.atoms`."""
    constraints, used = [], 0
    for operation, width, count in blocks:
        middle = used + width * count
        stop = middle + count * operation.outputs(width)
        u = cp.reshape(vector[used:middle], (width, count), order="C")
        constraints += operation.epigraph(u, vector[middle:stop])
        used = stop
    return constraints


@contextmanager
def canonicalising(blocks: Signature) -> Iterator[None]:
    """Name the atom at fault, where CVXPY has no canonical form for a user's own."""
    try:
        with quiet_cvxpy():
            yield
    except NotImplementedError as error:
        names = ", ".join(op.name for op, _, _ in blocks if isinstance(op, Foreign))
        raise ModelError(
            f"CVXPY has no canonical form for the atom {names}, so it can stand in h but not in g "
            "or a constraint. Write it with CVXPY's atoms, or use minimize."
        ) from error


class Cones(NamedTuple):
    """b − A·(placeholders, auxiliaries) lies in the cones of `dims`, in the solver's order."""

    placeholders: sp.csr_array
    auxiliaries: sp.csr_array
    b: Array
    zero: int
    nonneg: int
    dims: Any


@lru_cache(maxsize=16)
def canonicalise(blocks: Signature, solver: str) -> Cones:
    """Raises `cvxpy.SolverError` if the solver lacks a cone."""
    size = sum(count * (width + op.outputs(width)) for op, width, count in blocks)
    if not blocks:
        return Cones(sp.csr_array((0, 0)), sp.csr_array((0, 0)), np.zeros(0), 0, 0, None)
    with canonicalising(blocks):
        vector = cp.Variable(size)
        problem = cp.Problem(cp.Minimize(0), epigraphs(blocks, vector))
        # The default backend of CVXPY 1.10 takes memory that grows with the square of a count.
        data = problem.get_problem_data(solver, canon_backend=cp.COO_CANON_BACKEND)[0]
    pairs = [("A", "b"), ("G", "h")] if solver == cp.ECOS else [("A", "b")]
    pairs = [pair for pair in pairs if data[pair[0]] is not None]
    matrix = sp.vstack([data[name] for name, _ in pairs], format="csc")
    own = np.zeros(matrix.shape[1], dtype=bool)
    own[first_column(data, vector) :][:size] = True
    parts = (sp.csr_array(matrix[:, np.flatnonzero(mask)]) for mask in (own, ~own))
    b, dims = np.concatenate([data[name] for _, name in pairs]), data["dims"]
    return Cones(next(parts), next(parts), b, dims.zero, dims.nonneg, dims)


class Tangents(NamedTuple):
    """The scaled tangents of the DC constraints. `damping` shrinks rows that are far too steep."""

    slopes: Array
    offsets: Array
    damping: Array | None = None


class ConeData:
    """A·u + s = b with s in the cones: zeros, then nonnegatives, then those of `dims`."""

    def __init__(self, program: Program, scaled: Scaled, cones: Cones) -> None:
        linear, equalities = scaled.linear, program.equalities
        self.program, self.cones, self.dims = program, cones, cones.dims
        self.zero = equalities + cones.zero
        self.nonneg = linear.size - equalities + cones.nonneg
        self.size = program.size + cones.auxiliaries.shape[1]
        # The program's inequalities come between the atoms' equalities and their other rows.
        self.linear_rows = np.arange(linear.size)
        self.linear_rows[equalities:] += cones.zero
        atom_rows = np.arange(cones.b.size) + equalities
        atom_rows[cones.zero :] += linear.size - equalities
        self.atom_rows, self.b = atom_rows, np.ones(linear.size + cones.b.size)
        self.loaded: Scaled | None = None

        blocks: Sequence[tuple[Any, Array, int]] = [
            (linear.matrix, self.linear_rows, 0),
            (cones.placeholders @ scaled.atoms.matrix, atom_rows, 0),
            (cones.auxiliaries, atom_rows, program.size),
        ]
        triples = [
            (m.data, rows[entry_rows(m.indptr)], m.indices + first) for m, rows, first in blocks
        ]
        self.penalised_rows = self.linear_rows[program.first_penalised :]
        dc_constraints = program.subproblem.dc_constraints
        if dc_constraints is not None:
            triples.append(
                (
                    0.0 * dc_constraints.rows,
                    self.penalised_rows[dc_constraints.rows],
                    dc_constraints.columns,
                )
            )
        data, rows, columns = map(np.concatenate, zip(*triples))
        self.A = sp.csc_matrix((data, (rows, columns)), shape=(self.b.size, self.size))
        self.A.sum_duplicates()  # This also sorts the indices, which SciPy 1.13.0 does not.
        if dc_constraints is not None:
            height = np.int64(self.b.size)
            stored = entry_rows(self.A.indptr) * height + self.A.indices
            self.slope_slots = np.searchsorted(stored, triples[-1][2] * height + triples[-1][1])

    def load(self, scaled: Scaled) -> bool:
        """Set b from the offsets of a program with the same matrices. Say if they may be new."""
        if scaled is self.loaded:
            return False
        b = np.empty(self.b.size)
        b[self.linear_rows] = -scaled.linear.offset
        b[self.atom_rows] = self.cones.b - self.cones.placeholders @ scaled.atoms.offset
        self.b, self.loaded = b, scaled
        return True

    def linearised(self, tangents: Tangents) -> tuple[Array, Array]:
        """The entries of A, and b, with these tangents of the DC constraints."""
        entries, b = self.A.data.copy(), self.b.copy()
        entries[self.slope_slots] -= tangents.slopes
        b[self.penalised_rows] += tangents.offsets
        if tangents.damping is not None:
            factors = np.ones(b.size)
            factors[self.penalised_rows] = tangents.damping
            entries, b = entries * factors[self.A.indices], b * factors
        return entries, b

    def atom_duals(self, y: Array) -> Array:
        """The duals of the rows of the program's atoms, from those of all rows."""
        return y[self.atom_rows] @ self.cones.placeholders

    def proves_infeasible(self, y: Array, tangents: Tangents | None) -> bool:
        """Whether a ray y of the dual cones rules out every point within `PROOF_RADIUS`.

        A feasible u has (Aᵀy)·u ≤ b·y.
        """
        entries, b = (self.A.data, self.b) if tangents is None else self.linearised(tangents)
        residual = np.abs(y @ self.with_entries(entries)).max(initial=0.0)
        return bool(-b.dot(y) > PROOF_RADIUS * residual)

    def with_entries(self, entries: Array) -> sp.csc_matrix:
        return sp.csc_matrix((entries, self.A.indices, self.A.indptr), shape=self.A.shape)

    def padded(self, quadratic: sp.csc_array) -> sp.csc_matrix:
        """The upper triangle of P, over the auxiliaries too."""
        quadratic = quadratic.tocsc()
        columns = entry_rows(quadratic.indptr)
        upper = quadratic.indices <= columns
        pointers = columns[upper].searchsorted(np.arange(self.size + 1))
        parts = quadratic.data[upper], quadratic.indices[upper], pointers
        padded = sp.csc_matrix(parts, shape=(self.size, self.size))
        padded.sum_duplicates()
        return padded

    def curved_cones(self) -> list[Any]:
        """Clarabel's objects for the cones after the zeros and nonnegatives."""
        skipped = 0 if self.dims is None else (self.dims.zero > 0) + (self.dims.nonneg > 0)
        return [] if self.dims is None else clarabel_cones(self.dims)[skipped:]
