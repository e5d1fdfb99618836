"""The upper and lower forms of every entry of z, at one point.

The upper form is convex in the step d, and the lower one is concave. Both agree with the entry to
first order. A convex operation with a kink or a steep edge stays exact in the upper form, on its
own linearised input. Every other one is linearised.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.model import Compiled
from dcmodel.compiled.polarity import polarity
from dcmodel.evaluation.atoms.norms import Norm2, PNorm
from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.atoms.running_sums import CumSum
from dcmodel.evaluation.context import Copy
from dcmodel.evaluation.graph import Batch, Rows
from dcmodel.evaluation.operation import HUGE, Operation, as_numbers
from dcmodel.evaluation.passes.derivatives import Derivatives, slope_matrix
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.naming import shared_sums
from dcmodel.sparse import from_dense, with_entries, with_width

DENSE_CURVATURE = 200  # unknowns, up to which the whole Hessian is convexified at once
_DENSE_FORMS = 20_000  # entries, up to which SciPy's overhead would be most of the work
_NEAR_KINK = 0.02  # of the change in its input over the lengths: a norm that a step may take to 0


def derivatives_of(compiled: Compiled) -> Derivatives:
    return Derivatives(compiled.tape)


def _is_kinked(operation: Operation) -> bool:
    known = type(operation).curvature is not Operation.curvature
    return not known or (isinstance(operation, Norm2 | PNorm) and not operation.steep)


def _exact_entries(compiled: Compiled) -> tuple[Array, Array]:
    """Mark the entries of z whose operations stay exact, and those that a sum may subtract."""
    rows = compiled.conditions
    rising, falling = polarity(compiled, (rows.difference, rows.dc_equality))
    continuous = not rows.integers.size
    exact = np.zeros(rising.size, dtype=bool)
    for batch in compiled.graph.batches:
        operation, span = batch.operation, batch.span
        if operation.linear or not operation.convex:
            continue
        if _is_kinked(operation):
            exact[span] = rising[span] if exact[span].size == batch.count else rising[span].any()
        elif continuous and (operation.steep or compiled.graph.n > DENSE_CURVATURE):
            exact[span] = rising[span] & ~falling[span]
    return exact, falling


def _stored_sums(compiled: Compiled) -> dict[int, Operation]:
    """By their batches' numbers: the sums that keep entries of their own, or they would fill in."""
    if compiled.graph.n <= DENSE_CURVATURE or compiled.layout.integers.size:
        return {}
    operations = enumerate(batch.operation for batch in compiled.graph.batches)
    running = {number: one for number, one in operations if isinstance(one, CumSum)}
    return {**dict.fromkeys(compiled.structural(shared_sums), Copy()), **running}


Matrix = Any  # a NumPy array for a small model, and otherwise a sparse one by rows


def _stacked(first: Matrix, second: Matrix) -> Matrix:
    pair = first, second
    return sp.vstack(pair, format="csr") if sp.issparse(first) else np.vstack(pair)


class Forms(NamedTuple):
    """Changes from the point, as matrices over the new graph's entries and a last column for 1."""

    linear: Matrix
    upper: Matrix
    lower: Matrix

    def mapped(self, matrix: sp.csr_array) -> "Forms":
        linear = matrix @ self.linear
        if self.upper is self.lower:
            return Forms(linear, linear, linear)
        plus, minus = (with_entries(matrix, side(matrix.data, 0)) for side in (np.fmax, np.fmin))
        upper = plus @ self.upper + minus @ self.lower
        return Forms(linear, upper, plus @ self.lower + minus @ self.upper)

    def joined(self, other: "Forms") -> "Forms":
        if self.upper is self.lower and other.upper is other.lower:
            return Forms(*[_stacked(self.linear, other.linear)] * 3)
        return Forms(*map(_stacked, self, other))


class LocalForms:
    """They read a new graph, which has some `batches` more than the model's own.

    Args:
        trial: A point at which each linearised operation is made exact, by a shift. That is the
            second-order correction, which bends a step back onto curved constraints.

    Attributes:
        exact: Marks the entries of z whose operations stay so, and `places` tells where those are.
        inputs: Each batch's linearised input.
    """

    def __init__(
        self, compiled: Compiled, forward: Pass, trial: Pass | None, lengths: Array
    ) -> None:
        self.compiled, self.forward, self.graph = compiled, forward, compiled.graph
        self.trial, self.lengths, self.z = trial, lengths, as_numbers(forward.z, most=HUGE)
        self.batches: list[Batch] = []
        self.inputs: list[Matrix] = []
        self.size, self.places = self.graph.size, np.arange(self.graph.size)
        exact, self.falling = self.compiled.structural(_exact_entries)
        inputs = sum(batch.input.size for batch in self.graph.batches if exact[batch.span].any())
        stored = self.compiled.structural(_stored_sums)
        sums = len(Forms._fields) * sum(self.z[self.graph.batches[k].span].size for k in stored)
        self.exact, self.one = exact.copy(), self.size + np.count_nonzero(exact) + inputs + sums
        self.dense = self.size * self.one <= _DENSE_FORMS
        step = self._matrix(self.graph.n, np.arange(self.graph.n), np.arange(self.graph.n))
        forms = Forms(step, step, step)
        for index, batch in enumerate(self.graph.batches):
            u = forms.mapped(with_width(batch.input.matrix, batch.start))
            if u.upper is not u.lower and not (u.upper != u.lower).sum():
                u = Forms(u.linear, u.linear, u.linear)
            self.inputs.append(u.linear)
            outputs = u if isinstance(stored.get(index), CumSum) else self._outputs(index, u)
            forms = forms.joined(
                self._store(stored[index], outputs) if index in stored else outputs
            )
        self.whole = forms

    def _outputs(self, index: int, u: Forms) -> Forms:
        batch = self.graph.batches[index]
        slopes = as_numbers(self.compiled.tape.subgradients(self.forward, index), most=HUGE)
        jacobian = slope_matrix(batch, slopes, self.compiled.derived(derivatives_of).pattern(index))
        outputs = u.mapped(jacobian)
        if self.trial is not None and not batch.operation.linear:
            outputs = self._corrected(batch, jacobian, outputs, self.trial.z)
        if isinstance(batch.operation, Norm2 | PNorm) and not batch.operation.steep:
            self._linearise_far_norms(batch, u.linear)
        if self.exact[batch.span].any():
            outputs = outputs._replace(upper=self._exact_upper(index, u, outputs))
        return outputs

    def _store(self, operation: Operation, u: Forms) -> Forms:
        """A rising linear map of these forms, as entries of the new graph."""
        count, made = u.linear.shape[0], {}
        for key, form in {id(form): form for form in u}.items():
            columns = self._add(operation, self._rows(form, np.zeros(count)), 1)
            made[key] = self._matrix(count, np.arange(count), columns)
        return Forms(*(made[id(form)] for form in u))

    def _linearise_far_norms(self, batch: Batch, change: Matrix) -> None:
        """Held exactly from above and by its tangent from below, a norm would allow no step."""
        both = self.exact[batch.span] & self.falling[batch.span]
        if both.any():
            moves = abs(change[:, : self.graph.n]) @ self.lengths
            far = self.z[batch.span] > _NEAR_KINK * moves.reshape(batch.width, -1).max(axis=0)
            self.exact[batch.span] &= ~(both & far)

    def _corrected(self, batch: Batch, jacobian: Any, outputs: Forms, z: Array) -> Forms:
        change = z - self.z
        errors = change[batch.span] - jacobian @ (batch.input.matrix @ change)
        rows = np.flatnonzero(np.isfinite(errors))
        shift = self._matrix(errors.size, rows, self.one, errors[rows])
        linear = outputs.linear + shift
        if outputs.upper is outputs.lower:
            return Forms(linear, linear, linear)
        return Forms(linear, outputs.upper + shift, outputs.lower + shift)

    def _exact_upper(self, index: int, u: Forms, outputs: Forms) -> Matrix:
        batch = self.graph.batches[index]
        operation, chosen = batch.operation, np.flatnonzero(self.exact[batch.span])
        instances = chosen if batch.is_batched else np.arange(1)
        rows = batch.rows_of(instances)
        here = as_numbers(self.compiled.tape.batch_input(self.forward, index).ravel()[rows])
        rest = outputs.upper
        if u.upper is u.lower or not (operation.monotone or operation.even):
            inner = self._rows(u.linear[rows], here)
            rest = outputs.upper - outputs.linear  # what the kinks inside add, to first order
        elif operation.monotone:
            inner = self._rows((u.upper if operation.monotone > 0 else u.lower)[rows], here)
        else:
            sides = _stacked(u.upper[rows], -u.lower[rows])
            sizes = self._add(Max(), self._rows(sides, np.append(here, -here)), rows.size)
            inner = self._rows(self._matrix(rows.size, np.arange(rows.size), sizes), 0 * here)
        columns = self._add(operation, inner, instances.size)
        self.places[batch.start + chosen] = columns
        count, exact = batch.stop - batch.start, self.exact[batch.span, None]
        values = self._matrix(count, chosen, self.one, self.z[batch.span][chosen])
        upper = self._matrix(count, chosen, columns) - values + outputs.upper * ~exact
        return upper if rest is outputs.upper else upper + rest * exact

    def _matrix(self, count: int, rows: Array, columns: Any, values: Any = 1.0) -> Matrix:
        """So many rows of a form, with these entries."""
        if self.dense:
            matrix = np.zeros((count, self.one + 1))
            matrix[rows, columns] = values
            return matrix
        values, rows, columns = np.broadcast_arrays(values, rows, columns)
        return sp.csr_array((values, (rows, columns)), shape=(count, self.one + 1))

    def _rows(self, change: Matrix, here: Array) -> Rows:
        """The rows whose values are `here` plus this change."""
        if self.dense:
            return Rows(from_dense(change[:, :-1]), here + change[:, -1])
        return Rows(change[:, : self.one], here + change[:, [self.one]].toarray()[:, 0])

    def _add(self, operation: Operation, u: Rows, count: int) -> Array:
        width = u.size // count
        start, self.size = self.size, self.size + count * operation.outputs(width)
        self.batches.append(Batch(operation, u, width, count, start, self.size))
        return np.arange(start, self.size)

    def above(self, rows: Rows) -> Rows:
        """Convex rows that agree with these to first order."""
        return self._rows(self.whole.mapped(rows.matrix).upper, rows.at(self.z))
