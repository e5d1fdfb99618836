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
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.operation import finite
from dcmodel.evaluation.passes.jacobian import Jacobian
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.terms.plain import is_hinge

_SHORT = 12  # entries in a row of a term's input, at most
_CHEAP = 5_000  # the cube of the bandwidth for each unknown. Nested dissection takes about that.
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
            if rows.indices.max(initial=0) >= n or (longest := np.diff(rows.indptr).max()) > _SHORT:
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
    def width(self) -> float:
        """The bandwidth, or infinity if a factorisation would be dear or would gain little."""
        counts = [np.diff(one.input.matrix.indptr) for one in self.terms.values()]
        links = sum(one[one > 1].sum() for one in counts)
        if links + sum(form.nnz for form in self.forms.values()) < _TIED * self.n:
            return math.inf
        return _bandwidth(self.pattern())

    def pattern(self) -> sp.csr_array:
        return sum(map(abs, self.forms.values()), abs(self.matrix).T @ abs(self.matrix))


class ShortRows:
    """The `places` of the rows that read a few unknowns each, if they keep the factors cheap."""

    def __init__(self, program: SmoothProgram, ties: Ties) -> None:
        self.tape, reach = program.tape, program.tape.graph.reach_of(program.rows)
        self.places = np.flatnonzero((reach > 1) & (reach <= _SHORT))
        self.jacobian = Jacobian(self.tape.graph, program.rows.take(self.places).matrix)
        ones = self._matrix(np.ones(self.jacobian.rows.size))
        if self.places.size and _bandwidth(ties.pattern() + ones.T @ ones) == math.inf:
            self.places = self.places[:0]

    def _matrix(self, entries: Array) -> sp.csr_array:
        places = self.jacobian.rows, self.jacobian.columns
        return sp.csr_array((entries, places), shape=(self.places.size, self.tape.n))

    def gauss_newton(self, exact: Pass, weights: Array) -> sp.csr_array:
        slopes = self._matrix(finite(self.jacobian(self.tape, exact)))
        return slopes.T @ (slopes * weights[self.places, None])


def _bandwidth(pattern: sp.csr_array) -> float:
    pattern = sp.csr_array(pattern)
    rank = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    width = float(np.abs(rank[entry_rows(pattern.indptr)] - rank[pattern.indices]).max())
    return width if width**3 <= _CHEAP * rank.size else math.inf


def ties_of(compiled: Compiled) -> Ties:
    """Without the smooth terms, if those would fill the factors in."""
    ties = Ties(compiled, True)
    return Ties(compiled, False) if ties.smooth and ties.width == math.inf else ties
