"""The subproblem as linear rows and epigraphs, over one vector v: z, then residuals and slacks."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import Multipliers
from dcmodel.evaluation.atoms.norms import QuadForm, SumSquares
from dcmodel.evaluation.atoms.running_sums import CumSum
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Batch, Rows, keep_columns, stack
from dcmodel.evaluation.operation import LinearOperation
from dcmodel.records import Array
from dcmodel.scaling.magnitudes import magnitudes, row_sizes
from dcmodel.sparse import csr, row_lengths, with_entries, zero_matrix
from dcmodel.subproblem.convex import ConvexSubproblem
from dcmodel.subproblem.hessian import middle

_BIG_M = 2.0**20  # the largest coefficient of a scaled row with integer variables
_SMALL_FILL = 400  # entries, which cost a solver less than new unknowns would


def picks(columns: Array, size: int, sign: float = 1.0, offset: Array | None = None) -> Rows:
    """The rows sign·v[columns] + offset."""
    count = columns.size
    matrix = csr(np.full(count, sign), columns, np.arange(count + 1), (count, size))
    return Rows(matrix, np.zeros(count) if offset is None else offset)


def rescaled(rows: Rows, row_factors: Array, column_factors: Array) -> Rows:
    matrix = rows.matrix
    data = (
        matrix.data
        * column_factors[matrix.indices]
        * row_factors.repeat(row_lengths(matrix.indptr))
    )
    scaled = with_entries(matrix, data)
    return Rows(scaled, rows.offset * row_factors)


class Scaled(NamedTuple):
    """The program in u = v / `columns`, where all rows and atoms see numbers near 1.

    Attributes:
        linear: The equalities, then the inequalities, each divided by its entry of `rows`.
        atoms: For each block in turn, its input and then the bound t on its value.
        divisors: What each row of `atoms` was divided by.
        slope_factors: What scales the slopes of the linearised constraints.
        cost_size: The largest coefficient of g in u.
    """

    columns: Array
    rows: Array
    linear: Rows
    atoms: Rows
    divisors: Array
    quadratic: sp.csc_array
    slope_factors: Array
    cost_size: float

    @property
    def matrices(self) -> tuple:
        """What a solver object is built from. Costs and offsets reach it later."""
        return self.linear.matrix, self.atoms.matrix, self.quadratic


@dataclass
class _Quadratic:
    """½ rᵀ middle r, for the residual r = rows(z)."""

    rows: Rows
    middle: sp.csr_array


class Program:
    """Minimise ½vᵀPv + cost·v under linear rows and `blocks` f(input) ≤ output.

    The linear rows are, in order: convex equalities, fixed entries, definitions, convex
    inequalities, upper bounds, lower bounds, signs of slacks, and linearised DC constraints.

    Args:
        branching: The solver uses branch and bound even without integers.
    """

    def __init__(self, subproblem: ConvexSubproblem, branching: bool = False) -> None:
        subproblem, quadratics, self.kept_entries = _extract_quadratics(subproblem)
        self.subproblem, self.n = subproblem, subproblem.n
        lifted = [term for term in quadratics if _needs_residuals(term, subproblem, branching)]
        self.residuals = stack([term.rows for term in lifted], subproblem.graph.size)
        self.penalised = (
            0 if subproblem.dc_constraints is None else subproblem.dc_constraints.g.size
        )
        first_slack = subproblem.graph.size + self.residuals.size
        self.size = first_slack + self.penalised
        self.slacks = np.arange(first_slack, self.size)
        self.blocks = [batch for batch in subproblem.graph.batches if not batch.operation.linear]

        used = subproblem.graph.size
        definitions = [self._definition(b) for b in subproblem.graph.batches if b.operation.linear]
        for term in lifted:
            own = picks(np.arange(used, used + term.rows.size), self.size)
            rows = stack([term.rows], self.size)
            definitions.append(Rows(rows.matrix - own.matrix, rows.offset))
            term.rows, used = own, used + own.size
        self.cost = np.pad(subproblem.cost, (0, self.size - subproblem.graph.size))
        self.quadratic = zero_matrix(self.size, self.size)
        for term in quadratics:
            matrix, offset = stack([term.rows], self.size)
            self.quadratic = self.quadratic + matrix.T @ term.middle @ matrix
            self.cost += matrix.T @ (term.middle @ offset)
        self._set_linear_rows(definitions)
        self.atoms = stack(
            [rows for b in self.blocks for rows in (b.input, self._outputs(b))], self.size
        )

    @cached_property
    def outline(self) -> tuple:
        """What a solver object needs besides the matrices and the atoms."""
        subproblem, dc_constraints = self.subproblem, self.subproblem.dc_constraints
        pattern = None if dc_constraints is None else (dc_constraints.rows, dc_constraints.columns)
        return self.equalities, self.penalised, pattern, subproblem.binaries

    def only_in_cost(self, batch: Batch) -> bool:
        """Whether nothing but the linear cost reads the batch's outputs."""
        readers = [self.linear.matrix, self.quadratic, *(b.input.matrix for b in self.blocks)]
        return not any(matrix[:, batch.span].nnz for matrix in readers)

    def _outputs(self, batch: Batch) -> Rows:
        return picks(np.arange(batch.start, batch.stop), self.size)

    def _definition(self, batch: Batch) -> Rows:
        """Rows that vanish when a linear operation's output is right."""
        operation, (matrix, offset) = batch.operation, stack([batch.input], self.size)
        assert isinstance(operation, LinearOperation)
        output = self._outputs(batch).matrix
        if isinstance(operation, CumSum):
            return Rows(matrix - operation.differences(batch.width) @ output, offset)
        applied = operation.matrix(batch.width)
        return Rows(sp.csr_array(applied @ matrix - output), applied @ offset)

    def _set_linear_rows(self, definitions: list[Rows]) -> None:
        subproblem, size = self.subproblem, self.size
        pinned = subproblem.lower == subproblem.upper
        self.fixed = np.flatnonzero(pinned)
        self.capped = np.flatnonzero(np.isfinite(subproblem.upper) & ~pinned)
        self.floored = np.flatnonzero(np.isfinite(subproblem.lower) & ~pinned)
        equalities = [
            subproblem.convex_constraints.take(np.flatnonzero(subproblem.equality)),
            picks(self.fixed, size, 1.0, -subproblem.upper[self.fixed]),
            *definitions,
        ]
        inequalities = [
            subproblem.convex_constraints.take(np.flatnonzero(~subproblem.equality)),
            picks(self.capped, size, 1.0, -subproblem.upper[self.capped]),
            picks(self.floored, size, -1.0, subproblem.lower[self.floored]),
            picks(self.slacks, size, -1.0),
        ]
        if subproblem.dc_constraints is not None:
            matrix, offset = stack([subproblem.dc_constraints.g], size)
            inequalities.append(Rows(matrix + inequalities[-1].matrix, offset))
        self.equalities = sum(rows.size for rows in equalities)
        self.linear = stack(equalities + inequalities, size)
        self.first_penalised = self.linear.size - self.penalised

    def multipliers(self, duals: Array, atom_duals: Array | None) -> Multipliers:
        """Sort the duals of the linear rows, and those of the rows of `atoms`."""
        subproblem = self.subproblem
        convex_constraints, bounds = np.zeros(subproblem.convex_constraints.size), np.zeros(self.n)
        equal, unequal = (
            np.count_nonzero(subproblem.equality),
            np.count_nonzero(~subproblem.equality),
        )
        convex_constraints[subproblem.equality], bounds[self.fixed] = (
            duals[:equal],
            duals[equal:][: self.fixed.size],
        )
        rest = np.split(duals[self.equalities :], np.cumsum([unequal, self.capped.size]))
        convex_constraints[~subproblem.equality] = rest[0]
        bounds[self.capped] += rest[1]
        bounds[self.floored] -= rest[2][: self.floored.size]
        of_input = partial(self._input_multiplier, atom_duals)
        return Multipliers(convex_constraints, bounds, duals[self.first_penalised :], of_input)

    def _input_multiplier(self, atom_duals: Array | None, entry: int) -> Array | None:
        if atom_duals is None:
            return None
        entry, first = int(self.kept_entries.searchsorted(entry)), 0
        for block in self.blocks:
            if block.start <= entry < block.stop:
                return atom_duals[first + block.rows_of(np.array([entry - block.start]))]
            first += block.input.size + block.stop - block.start
        return None

    def unscaled(self) -> Scaled:
        """The program in the model's own units."""
        size = max(np.abs(self.cost).max(), self.quadratic.diagonal().max())
        slopes = (
            0
            if self.subproblem.dc_constraints is None
            else self.subproblem.dc_constraints.rows.size
        )
        return Scaled(
            columns=np.ones(self.size),
            rows=np.ones(self.linear.size),
            linear=self.linear,
            atoms=self.atoms,
            divisors=np.ones(self.atoms.size),
            quadratic=sp.csc_array(self.quadratic),
            slope_factors=np.ones(slopes),
            cost_size=float(size),
        )

    def scaled(self, x_sizes: Array, seen: Array | None = None) -> Scaled:
        """Integer entries keep their own unit, since a scaled integer is not one."""
        subproblem = self.subproblem
        if subproblem.integers.size:
            x_sizes = x_sizes.copy()
            x_sizes[subproblem.integers] = 1.0
        slack_sizes = (
            np.zeros(0)
            if subproblem.dc_constraints is None
            else subproblem.dc_constraints.sizes(x_sizes)
        )
        sizes = magnitudes(subproblem.graph, x_sizes, coarse=True, seen=seen)
        residuals = row_sizes(self.residuals, sizes.z, coarse=True)
        columns = np.concatenate([sizes.z, np.where(residuals > 0, residuals, 1.0), slack_sizes])
        rows = row_sizes(self.linear, columns, coarse=True)
        if subproblem.integers.size:  # The tolerance of a row with a big M is for its other terms.
            matrix, smallest = self.linear.matrix, rows.copy()
            terms = np.abs(matrix.data) * columns[matrix.indices]
            np.minimum.at(smallest, entry_rows(matrix.indptr)[terms > 0], terms[terms > 0])
            rows = np.maximum(smallest, rows / _BIG_M)
        rows[rows == 0] = 1.0
        divisors, shifts = [np.zeros(0)], [np.zeros(0)]
        for batch, inputs in zip(subproblem.graph.batches, sizes.inputs):
            operation, outputs = batch.operation, batch.stop - batch.start
            if operation.exponential:
                divisors += [np.ones(outputs), sizes.z[batch.span]]
                shifts += [-np.log(sizes.z[batch.span]), np.zeros(outputs)]
            elif not operation.linear:
                scalable = operation.degree is not None or operation.logarithms
                unit = operation.unit(inputs) if scalable else np.ones(batch.count)
                divisors += [np.tile(unit, batch.width)]
                divisors += [np.broadcast_to(unit ** (operation.degree or 0), outputs)]
                shifts += [np.zeros(inputs.size)]
                shifts += [np.broadcast_to(operation.logarithms * np.log(unit), outputs)]
        divisor = np.concatenate(divisors)
        matrix, offset = rescaled(self.atoms, 1 / divisor, columns)
        quadratic = rescaled(Rows(self.quadratic.tocsr(), columns), columns, columns).matrix
        factors = np.zeros(0)
        if subproblem.dc_constraints is not None:
            factors = (
                columns[subproblem.dc_constraints.columns]
                / rows[self.first_penalised + subproblem.dc_constraints.rows]
            )
        linear = rescaled(self.linear, 1 / rows, columns)
        atoms = Rows(matrix, offset + np.concatenate(shifts))
        size = max(np.abs(self.cost * columns).max(), quadratic.diagonal().max())
        return Scaled(
            columns, rows, linear, atoms, divisor, sp.csc_array(quadratic), factors, float(size)
        )


def _extract_quadratics(
    subproblem: ConvexSubproblem,
) -> tuple[ConvexSubproblem, list[_Quadratic], Array]:
    """Take the cost's own quadratic terms out of the cones: solvers are more exact on those."""
    cost, terms = subproblem.cost.copy(), []
    for batch in subproblem.graph.batches:
        used = np.flatnonzero(cost[batch.span])
        if used.size and isinstance(batch.operation, SumSquares | QuadForm):
            rows = batch.input.take(batch.rows_of(used))
            weights = sp.csr_array(middle(replace(batch, count=used.size), cost[batch.span][used]))
            terms.append(_Quadratic(rows, weights))
            cost[batch.span] = 0.0
    read = np.concatenate([np.zeros(0, np.intp), *(term.rows.matrix.indices for term in terms)])
    subproblem, needed = replace(subproblem, cost=cost).pruned(read)
    terms = [_Quadratic(keep_columns(term.rows, needed), term.middle) for term in terms]
    return subproblem, terms, np.flatnonzero(needed)


def _needs_residuals(term: _Quadratic, subproblem: ConvexSubproblem, branching: bool) -> bool:
    """Whether multiplying the term out would fill in, or cost branch and bound its digits."""
    matrix = term.rows.matrix
    if branching or subproblem.integers.size:
        # Squares of single binary entries are linear, which is better still.
        return (
            row_lengths(matrix.indptr).max() > 1
            or not np.isin(matrix.indices, subproblem.binaries).all()
        )
    products = (row_lengths(matrix.indptr).astype(float) ** 2).sum()
    return min(products, np.unique(matrix.indices).size ** 2) > max(4 * matrix.nnz, _SMALL_FILL)
