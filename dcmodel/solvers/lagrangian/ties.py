"""The terms that tie neighbouring unknowns together, as along a signal or in a picture."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.norms import Norm2, QuadForm, SumSquares
from dcmodel.evaluation.atoms.powers import Huber
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Batch, Rows
from dcmodel.evaluation.operation import finite
from dcmodel.evaluation.passes.jacobian import Jacobian
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.sparse import components, row_lengths, with_entries, with_width
from dcmodel.terms.plain import is_hinge

_SHORT = 12  # entries in a row of a term's input, at most
_CHEAP = 5_000  # the cube of the bandwidth for each unknown. Nested dissection takes about that.
_DEAR = 100  # the same, from which multigrid is the quicker
_TIED = 0.5  # entries in those rows for each unknown, at least


class Ties:
    """Moduli, norms, hinges and, if `smooth`, squares, of short sums of the unknowns.

    Attributes:
        terms: By the numbers of their batches.
        forms: What a sparse quadratic form has beside its diagonal, by its entry of z.
    """

    def __init__(self, compiled: Compiled, smooth: bool) -> None:
        n = self.n = compiled.graph.n
        self.terms, self.forms = dict[int, Batch](), dict[int, sp.csr_array]()
        self.smooth = False
        for index, batch in enumerate(compiled.graph.batches):
            operation, rows = batch.operation, batch.input.matrix
            if (
                rows.indices.max(initial=0) >= n
                or (longest := row_lengths(rows.indptr).max()) > _SHORT
            ):
                continue
            if isinstance(operation, Norm2) or is_hinge(batch):
                self.terms[index] = batch
            elif smooth and longest > 1 and isinstance(operation, SumSquares | Huber):
                self.terms[index], self.smooth = batch, True
            elif smooth and type(operation) is QuadForm and sp.issparse(operation.matrix):
                beside = 2 * (operation.matrix - sp.diags_array(operation.matrix.diagonal()))
                for instance in range(batch.count):
                    own = rows[instance :: batch.count, :n]
                    self.forms[batch.start + instance], self.smooth = own.T @ beside @ own, True

    @cached_property
    def matrix(self) -> sp.csr_array:
        """The inputs of the terms, and then the identity."""
        inputs = [one.input.matrix[:, : self.n] for one in self.terms.values()]
        return sp.csr_array(sp.vstack([*inputs, sp.eye_array(self.n)]))

    @cached_property
    def _columns(self) -> sp.csr_array:
        return sp.csr_array(self.matrix.T)

    def hessian(self, weights: Array) -> sp.csr_array:
        """That of half the weighted squares of the matrix's rows."""
        columns = self._columns
        return with_entries(columns, columns.data * weights[columns.indices]) @ self.matrix

    @cached_property
    def width(self) -> float:
        """The bandwidth, or infinity if a factorisation would be dear or would gain little."""
        return self.bandwidth if _is_cheap(self.bandwidth, self.n) else math.inf

    @cached_property
    def suit_multigrid(self) -> bool:
        """Whether they are the edges of a graph, as in total variation, and dear to factorise."""
        dear = _DEAR * self.n < self.bandwidth**3 < math.inf
        inputs = (one.input.matrix for one in self.terms.values())
        return dear and not self.forms and all(map(_are_differences, inputs))

    @cached_property
    def bandwidth(self) -> float:
        """Infinity where the ties are too few to matter."""
        counts = [row_lengths(one.input.matrix.indptr) for one in self.terms.values()]
        links = sum(one[one > 1].sum() for one in counts)
        if links + sum(form.nnz for form in self.forms.values()) < _TIED * self.n:
            return math.inf
        return _bandwidth(self.pattern())

    def pattern(self) -> sp.csr_array:
        marks = (_marks(one.input.matrix, self.n) for one in self.terms.values())
        parts = [*(sp.csr_array(one.T) @ one for one in marks), *self.forms.values()]
        return sum((_marks(part, self.n) for part in parts), _marks(sp.eye_array(self.n), self.n))


class ShortRows:
    """The `places` of the rows that read a few unknowns each, if they keep the factors cheap."""

    def __init__(self, program: SmoothProgram, ties: Ties) -> None:
        self.tape, reach = program.tape, program.tape.graph.reach_of(program.rows)
        self.places = np.flatnonzero((reach > 1) & (reach <= _SHORT))
        self.jacobian = Jacobian(self.tape.graph, program.rows.take(self.places).matrix)
        ones = self._matrix(np.ones(self.jacobian.rows.size))
        if self.places.size and not _is_cheap(_bandwidth(ties.pattern() + ones.T @ ones), ties.n):
            self.places = self.places[:0]

    def _matrix(self, entries: Array) -> sp.csr_array:
        places = self.jacobian.rows, self.jacobian.columns
        return sp.csr_array((entries, places), shape=(self.places.size, self.tape.n))

    def gauss_newton(self, exact: Pass, weights: Array) -> sp.csr_array:
        slopes = self._matrix(finite(self.jacobian(self.tape, exact)))
        return slopes.T @ (slopes * weights[self.places, None])


def _are_differences(matrix: sp.csr_array) -> bool:
    """Whether each row is a multiple of the difference of two entries, or of one entry."""
    counts = row_lengths(matrix.indptr)
    firsts = matrix.indptr[:-1][counts == 2]
    return counts.max(initial=0) <= 2 and (matrix.data[firsts] == -matrix.data[firsts + 1]).all()


def levelled(x: Array, rows: Rows, held: Array) -> Array | None:
    """The nearest zero of rows that make entries equal, or fix them. None for any other rows."""
    matrix, offset = rows
    counts, firsts = row_lengths(matrix.indptr), matrix.indptr[:-1]
    if offset[counts == 2].any() or not _are_differences(matrix):
        return None
    pairs, singles = firsts[counts == 2], firsts[counts == 1]
    groups = components(matrix.indices[pairs], matrix.indices[pairs + 1], x.size)
    levels = np.bincount(groups, x) / np.bincount(groups)
    levels[groups[matrix.indices[singles]]] = -offset[counts == 1] / matrix.data[singles]
    levels[groups[held]] = x[held]
    return levels[groups]


def _bandwidth(pattern: sp.csr_array) -> float:
    pattern = sp.csr_array(pattern)
    rank = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    return float(np.abs(rank[entry_rows(pattern.indptr)] - rank[pattern.indices]).max())


def _is_cheap(bandwidth: float, n: int) -> bool:
    return bandwidth**3 <= _CHEAP * n


def _marks(matrix: sp.sparray, n: int) -> sp.csr_array:
    matrix = sp.csr_array(matrix)
    return with_width(with_entries(matrix, np.ones(matrix.nnz, dtype=bool)), n)


def ties_of(compiled: Compiled) -> Ties:
    """Without the smooth terms, if those would fill the factors in."""
    ties = Ties(compiled, True)
    fill_in = ties.smooth and ties.width == math.inf and not ties.suit_multigrid
    return Ties(compiled, False) if fill_in else ties
