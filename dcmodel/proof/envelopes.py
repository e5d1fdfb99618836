"""The convex relaxation in which every entry of z is an unknown, held by envelopes over its box.

A convex operation stays exact from below. Everything else is bounded by linear rows.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import clarabel
import numpy as np
import scipy.sparse as sp

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.compiled.model import Compiled
from dcmodel.compiled.polarity import polarity
from dcmodel.evaluation.atoms.bilinear import Product, Reciprocal
from dcmodel.evaluation.atoms.norms import Norm2, SumSquares
from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.atoms.powers import Power
from dcmodel.evaluation.atoms.trigonometric import Elementary
from dcmodel.evaluation.graph import Batch, Graph, Rows, stack
from dcmodel.evaluation.ranges import Box
from dcmodel.proof.intervals import all_rows, defining_rows, sizes_in
from dcmodel.proof.prover import MEMORY, Finding
from dcmodel.records import Array
from dcmodel.scaling.units import StepUnits
from dcmodel.subproblem.conic.backends import Clarabel, solution_of
from dcmodel.subproblem.conic.certificates import Dual
from dcmodel.subproblem.conic.cones import ConeData, canonicalise, signature
from dcmodel.subproblem.conic.program import Program, picks
from dcmodel.subproblem.convex import ConvexSubproblem, Unsolved

_BYTES_EACH = 2_000  # for each stored number of the model, in the relaxation and its factors
_STORED_EACH_SECOND = 50_000  # of those numbers, that a solver gets through
_CHORD = 1 / 8  # f is within this times max|f''| times the squared width of its chord
_TANGENTS = 9  # across the range of a curve
_WIDE = 1e6  # times an entry's typical size: a bound that would only spoil the solver's accuracy
_VAST = 1e12  # the same for the end of an envelope
_FAR = 100  # times its size in the solution: how far an unknown without bounds is allowed for
_RESIDUAL = 1e-7  # the most that such an unknown may leave in the dual's equations


def fits(compiled: Compiled, seconds: float) -> bool:
    stored = compiled.graph.size + compiled.conditions.g.matrix.nnz
    for batch in compiled.graph.batches:
        stored += batch.stored * (1 + (batch.stop - batch.start) // max(batch.input.size, 1))
    return stored * _BYTES_EACH <= MEMORY and stored <= _STORED_EACH_SECOND * seconds


def _plane(batch: Batch, side: float, slopes: Array, level: Array) -> Rows:
    """side·(output − slopes·input − level) ≤ 0, for the instances where that is finite."""
    slopes = np.broadcast_to(slopes, (batch.width, batch.count))
    valid = np.flatnonzero(np.isfinite(level + slopes.sum(axis=0)))
    weights = sp.hstack([sp.diags_array(np.nan_to_num(row)) for row in slopes], format="csr")[valid]
    output = picks(batch.start + valid, batch.input.matrix.shape[1]).matrix
    offset = weights @ batch.input.offset + level[valid]
    return Rows(sp.csr_array(side * (output - weights @ batch.input.matrix)), -side * offset)


def _chord(batch: Batch, u: Box) -> tuple[Array, Array]:
    """The slopes and level of the line through both ends, where just one input varies."""
    ends, width = [batch.operation.value(end) for end in u], u.high - u.low
    varying = width > 0
    slopes = np.where(varying, (ends[1] - ends[0]) / np.where(varying, width, 1.0), 0.0)
    level = ends[0] - (slopes * u.low).sum(axis=0)
    inside = (u.low >= 0).all(axis=0) | (not batch.operation.steep)
    return slopes, np.where((varying.sum(axis=0) == 1) & inside, level, np.nan)


def _from_above(batch: Batch, u: Box, value: Box) -> Iterator[Rows]:
    """Planes above a convex operation."""
    if isinstance(batch.operation, SumSquares | Norm2) and batch.width > 1:
        slopes, level = u.low + u.high, -(u.low * u.high).sum(axis=0)
        if isinstance(batch.operation, SumSquares):
            yield _plane(batch, 1, slopes, level)
            return
        for root in (value.high, (value.low + value.high) / 2):  # tangents of the square root
            yield _plane(batch, 1, slopes / (2 * root), level / (2 * root) + root / 2)
        return
    yield _plane(batch, 1, *_chord(batch, u))
    if isinstance(batch.operation, Max):  # No input exceeds the largest lower end by more.
        floor = u.low.max(axis=0)
        slopes = np.where(u.high > floor, (u.high - floor) / (u.high - u.low), 0.0)
        yield _plane(batch, 1, slopes, floor - (slopes * u.low).sum(axis=0))


def _around(batch: Batch, u: Box, here: Array | None) -> Iterator[Rows]:
    """Planes on both sides of an operation that has no cone. `here` is a good input."""
    operation = batch.operation
    if operation.bend and not operation.opaque:
        yield _plane(batch, operation.bend, *_chord(batch, u))
        points = [u.low + share * (u.high - u.low) for share in np.linspace(0, 1, _TANGENTS)]
        for at in points + ([] if here is None else [here]):
            value = operation.value(at)
            slopes = operation.subgradient(at, value)
            yield _plane(batch, -operation.bend, slopes, value - (slopes * at).sum(axis=0))
    elif isinstance(operation, Product):  # McCormick's
        for i, j in np.ndindex(2, 2):
            a, b = u[i][0], u[j][1]
            yield _plane(batch, -1 if i == j else 1, np.stack([b, a]), -a * b)
    elif isinstance(operation, Reciprocal):
        slopes, level = _chord(batch, u)
        for side, signed in ((1, u.low[0] > 0), (-1, u.high[0] < 0)):
            yield _plane(batch, side, slopes, np.where(signed, level, np.nan))
            for at in (u.low, u.high, side * np.sqrt(u.low * u.high)):
                yield _plane(batch, -side, -(at**-2), np.where(signed, 2 / at[0], np.nan))
    elif isinstance(operation, Elementary) and operation.name not in ("tan", "atanh", "sinh"):
        slopes, level = _chord(batch, u)  # The second derivative of all these is within ±1.
        for side in (1, -1):
            yield _plane(batch, side, slopes, level + side * _CHORD * (u.high - u.low)[0] ** 2)


def _relaxation(compiled: Compiled, box: Box, sizes: Array, x: Array | None) -> ConvexSubproblem:
    rows, equality = all_rows(compiled)
    rising, falling = polarity(compiled, (rows, equality))
    n, definitions = compiled.graph.size, compiled.derived(defining_rows)
    exact = [
        batch
        for batch in compiled.graph.batches
        if batch.operation.convex and not batch.operation.linear and rising[batch.span].any()
    ]
    size = n + sum(batch.stop - batch.start for batch in exact)
    equal, unequal = [rows.take(np.flatnonzero(equality))], [rows.take(np.flatnonzero(~equality))]
    forward = None if x is None else compiled.tape.forward(x)
    for index, batch in enumerate(compiled.graph.batches):
        value, u = Box(box.low[batch.span], box.high[batch.span]), box.of_input(batch)
        if batch.operation.linear:
            matrix, offset = definitions[batch.start]
            equal.append(Rows(matrix - picks(np.arange(batch.start, batch.stop), n).matrix, offset))
        elif value.low.size == batch.count and not batch.operation.convex:
            unequal += _around(batch, u, forward and compiled.tape.batch_input(forward, index))
        elif value.low.size == batch.count and falling[batch.span].any():
            unequal += _from_above(batch, u, value)
    batches, start = [], n
    for batch in exact:
        stop, operation = start + batch.stop - batch.start, batch.operation
        if isinstance(operation, Power):  # A rounded exponent would move the bound.
            operation = replace(operation, approx=False)
        inputs = batch.input.widened(size)
        batches.append(replace(batch, operation=operation, input=inputs, start=start, stop=stop))
        below, entry = (picks(np.arange(b.start, b.stop), size) for b in (batches[-1], batch))
        used = np.flatnonzero(rising[batch.span])
        unequal.append(Rows(below.matrix - entry.matrix, entry.offset).take(used))
        start = stop
    constraints, bounds = stack(equal + unequal, size), box.without_ends_beyond(_WIDE * sizes)
    return ConvexSubproblem(
        graph=Graph(n, size, tuple(batches)),
        cost=np.zeros(size),
        lower=bounds.low,
        upper=bounds.high,
        convex_constraints=constraints,
        equality=np.arange(constraints.size) < sum(rows.size for rows in equal),
        dc_constraints=None,
        units=StepUnits(sizes),
        integers=np.zeros(0, dtype=np.intp),
    )


class Relaxation:
    """The cone program, with z divided by its sizes."""

    def __init__(self, compiled: Compiled, box: Box, sizes: Array, x: Array | None = None) -> None:
        self.n, self.sizes = compiled.graph.n, sizes
        self.program = Program(
            _relaxation(compiled, box.without_ends_beyond(_VAST * sizes), sizes, x)
        )
        scaled, cones = (
            self.program.scaled(sizes),
            canonicalise(signature(self.program), "CLARABEL"),
        )
        self.data = ConeData(self.program, scaled, cones)
        self.data.load(scaled)
        spare = (0, self.data.size - sizes.size)
        ends = zip(box, (-np.inf, np.inf))
        self.box = Box(*(np.pad(end / sizes, spare, constant_values=far) for end, far in ends))

    def least(self, cost: Array, seconds: float) -> Finding:
        """The least value of cost·z, made safe from the dual solution."""
        data, cost = self.data, np.pad(cost * self.sizes, (0, self.data.size - cost.size))
        unit = float(np.abs(cost).max()) or 1.0
        if not np.isfinite(unit + data.A.data.sum() + data.b.sum()):
            return Finding()
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit = False, seconds
        cones = [clarabel.ZeroConeT(data.zero), clarabel.NonnegativeConeT(data.nonneg)]
        no_quadratic = sp.csc_matrix((data.size, data.size))
        solver = clarabel.DefaultSolver(
            no_quadratic, cost / unit, data.A, data.b, cones + data.curved_cones(), settings
        )
        try:
            solution = solution_of(solver)
        except Unsolved:
            return Finding()
        u, y = np.array(solution.x), np.array(solution.z)
        verdict = Clarabel.VERDICTS.get(str(solution.status))
        if verdict == "infeasible" and (size := -data.b.dot(y)) > 0:
            excess = self._safe_bound(0 * cost, y / size, np.zeros(u.size))
            return Finding(math.inf if excess > 0 else -math.inf)
        if verdict not in ("solved", "inexact"):
            return Finding()
        x = (u[: self.sizes.size] * self.sizes)[: self.n]
        return Finding(unit * self._safe_bound(cost / unit, y, u), x)

    def _safe_bound(self, cost: Array, y: Array, u: Array) -> float:
        """A feasible point costs at least the dual value plus its product with the residual."""
        data = self.data
        residual = cost + y @ data.A
        end = np.where(residual > 0, self.box.low, self.box.high)
        unbounded = ~np.isfinite(end)
        small = (np.abs(residual[unbounded]) <= _RESIDUAL).all()
        if not (small and Dual(data, y).holds_everywhere(cost[: self.program.size])):
            return -math.inf
        end = np.where(unbounded, u - np.sign(residual) * _FAR * (1 + np.abs(u)), end)
        terms = np.abs(y).dot(np.abs(data.b) + abs(data.A) @ np.abs(end))
        bound = float(residual.dot(end) - data.b.dot(y) - ROUNDING * terms)
        return -math.inf if math.isnan(bound) else bound


def envelope_bound(compiled: Compiled, box: Box, x: Array | None, seconds: float) -> Finding:
    """The relaxation's bound on the objective. x gives the scale."""
    return Relaxation(compiled, box, sizes_in(compiled, box, x), x).least(compiled.g, seconds)
