"""The convex subproblem of a local split, in the step d."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import Halt, Multipliers
from dcmodel.cache import Cache
from dcmodel.evaluation.form import entry_rows
from dcmodel.evaluation.graph import Rows, stack
from dcmodel.evaluation.passes.tape import Tape
from dcmodel.oracles.local_split import LocalSplit
from dcmodel.records import Array, Status
from dcmodel.scaling.shift import shifted, shifted_graph
from dcmodel.scaling.units import StepUnits
from dcmodel.sparse import one_row
from dcmodel.subproblem.centred import penalised_rows
from dcmodel.subproblem.choice import Router
from dcmodel.subproblem.conic.program import rescaled
from dcmodel.subproblem.convex import ConvexSubproblem, Request

INSIDE = 1e-2  # of its distance from the edge of a nonconvex domain, which a step must leave
_WHOLE = 1e-9  # by which a bound on an integer entry may miss a whole number
_AT_CAP = 0.99  # of its row's weight, for a multiplier
_STRUCTURED = 100  # unknowns, from which a structured route beats a conic solver on one step


@dataclass
class StepProblem:
    """Minimise the local split of objective·z + ‖Fd‖²/2 + the rows' weighted violations.

    Attributes:
        factors: The blocks of F, one below the other.
        rows: Over the model's z. Each is at most zero, or zero where it is an `equality`.
        weights: The cost of each row's violation. A row with an infinite one must hold.
        reach: The largest move of each entry.
        feasible: The point meets the convex constraints, so what it misses them by is rounding.
    """

    split: LocalSplit
    objective: Array
    factors: list[sp.csr_array]
    rows: Rows
    equality: Array
    weights: Array
    reach: Array
    feasible: bool = True
    integers: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))


class StepSolution(NamedTuple):
    """The new x, the gain that the model promises, and the solver's error in it.

    Attributes:
        outweighed: The step violates a row of its own model, rather than pay for meeting it.
    """

    x: Array
    predicted: float
    noise: float
    multipliers: Multipliers | None
    route: str
    limit: Halt | None
    outweighed: bool


def dc_rows(split: LocalSplit, weights: Array) -> tuple[Rows, Array]:
    """The DC constraints with their weights. A domain is firm, and keeps a margin."""
    conditions = split.compiled.conditions
    matrix, offset = conditions.difference
    values = matrix @ split.z + offset
    firm = conditions.dc_domain & ~conditions.dc_equality & (values <= 0)
    return Rows(matrix, offset - INSIDE * values * firm), np.where(firm, np.inf, weights)


def solve_step(
    problem: StepProblem, solver: str | None, options: Mapping[str, Any], deadline: float
) -> StepSolution:
    split, (matrix, offset) = problem.split, problem.rows
    conditions, x = split.compiled.conditions, split.x
    # An equality is two inequalities, each with an upper form of its own.
    equal = np.flatnonzero(problem.equality)
    owner = np.concatenate([np.arange(offset.size), equal])
    signs = np.where(np.arange(owner.size) < offset.size, 1.0, -1.0)
    sides = sp.vstack([matrix, -matrix[equal], one_row(problem.objective)], format="csr")
    above = split.forms.above(Rows(sides, np.append(offset[owner] * signs, 0.0)))
    graph, convex = split.step_graph(problem.factors)
    above = above.widened(graph.size)
    cost = above.take(np.array([owner.size])).matrix.toarray()[0]
    factor = graph.batches[-1].input.matrix
    cost[-1] = 0.5 * bool(factor.nnz)
    # A row that holds an exponential can be too large for a solver even to square.
    sizes = np.append(_row_sizes(above, split.scales.lengths)[:-1], 1.0)
    above = rescaled(above, 1 / sizes, np.ones(graph.size))
    weights = problem.weights[owner] * sizes[:-1]
    if not np.isfinite(above.matrix.data.sum() + above.offset.sum() + factor.data.sum()):
        raise Halt(Status.SOLVER_ERROR, "The derivatives overflow at this point. Add bounds.")
    firm, soft = np.flatnonzero(np.isinf(weights)), np.flatnonzero(np.isfinite(weights))
    convex = stack([convex, above.take(firm)], graph.size)
    equality = np.append(conditions.equality, np.zeros(firm.size, dtype=bool))
    lower = np.maximum(conditions.lower - x, -problem.reach)
    upper = np.minimum(conditions.upper - x, problem.reach)
    whole = problem.integers
    # A step in an integer entry is a whole number only from a whole number.
    fractions = np.zeros(x.size)
    fractions[whole] = x[whole] - x[whole].round()
    if fractions.any():
        graph, origin = shifted_graph(graph, -fractions, error=0.0)
        convex, above = shifted(convex, origin), shifted(above, origin)
        x, lower, upper = x - fractions, lower + fractions, upper + fractions
    lower[whole], upper[whole] = np.ceil(lower[whole] - _WHOLE), np.floor(upper[whole] + _WHOLE)
    penalised, linearised = penalised_rows(graph, above.take(soft))
    units = StepUnits(
        np.minimum(split.scales.lengths, np.where(problem.reach > 0, problem.reach, np.inf))
    )
    subproblem, needed = ConvexSubproblem(
        graph,
        cost,
        lower,
        upper,
        convex,
        equality,
        penalised if soft.size else None,
        units,
        problem.integers,
    ).pruned()
    tape, nowhere = Tape(subproblem.graph), np.zeros(x.size)
    here = tape.forward(nowhere).z
    if problem.feasible:
        matrix, offset = subproblem.convex_constraints
        missed = matrix @ here + offset
        met = Rows(matrix, offset - np.where(equality, missed, missed.clip(0)))
        subproblem = replace(subproblem, convex_constraints=met)

    def value(z: Array) -> float:
        if subproblem.dc_constraints is None:
            return float(subproblem.cost.dot(z))
        matrix, offset = subproblem.dc_constraints.g
        return float(subproblem.cost.dot(z) + weights[soft].dot((matrix @ z + offset).clip(0)))

    request = Request(
        w=nowhere,
        near=nowhere,
        feasible=problem.feasible,
        linearised=linearised if soft.size else None,
        constraint_weights=weights[soft] if soft.size else None,
        deadline=deadline,
        failures=Counter(),
    )
    router = Router(subproblem, solver, options, Cache())
    if x.size < _STRUCTURED and not problem.integers.size:
        router.structured = None
    answer, _, route = router.solve(request, lambda answer: None)
    y = (x + answer.x).clip(conditions.lower, conditions.upper)
    y = np.where(answer.x <= conditions.lower - x, conditions.lower, y)
    y = np.where(answer.x >= conditions.upper - x, conditions.upper, y)
    multipliers, outweighed = None, False
    if answer.multipliers is not None:
        found, own = answer.multipliers(), conditions.equality.size
        by_side = np.zeros(owner.size)
        by_side[firm], by_side[soft] = found.convex_constraints[own:], found.dc_constraints
        outweighed = bool((by_side >= _AT_CAP * weights).any())
        renumbered = np.cumsum(needed) - 1

        def of_input(entry: int) -> Array | None:
            place = entry if needed[entry] else split.forms.places[entry]
            return found.of_input(int(renumbered[place])) if needed[place] else None

        multipliers = Multipliers(
            convex_constraints=found.convex_constraints[:own],
            bounds=found.bounds
            * (
                (y == conditions.lower)
                | (y == conditions.upper)
                | (np.abs(answer.x) < problem.reach / 2)
            ),
            dc_constraints=np.bincount(owner, by_side * signs / sizes[:-1], problem.rows.size),
            of_input=of_input,
        )
    predicted = value(here) - value(tape.forward(answer.x).z)
    return StepSolution(y, predicted, answer.noise, multipliers, route, answer.limit, outweighed)


def _row_sizes(rows: Rows, lengths: Array) -> Array:
    """For each row, the power of two nearest to its value or to its change over these lengths."""
    matrix, sizes = rows.matrix, np.abs(rows.offset)
    on_step = matrix.indices < lengths.size
    changes = np.abs(matrix.data[on_step]) * lengths[matrix.indices[on_step]]
    np.maximum.at(sizes, entry_rows(matrix.indptr)[on_step], changes)
    return np.ldexp(1.0, np.frexp(sizes)[1])
