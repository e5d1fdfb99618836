"""The convex relaxation in which every entry of z is an unknown, held by envelopes over its box.

A convex operation stays exact from below. Everything else is bounded by linear rows.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import clarabel
import numpy as np
import scipy.sparse as sp

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.bilinear import Product, Reciprocal
from dcmodel.evaluation.atoms.norms import Norm2, SumSquares
from dcmodel.evaluation.atoms.order import Max
from dcmodel.evaluation.atoms.trigonometric import Elementary
from dcmodel.evaluation.graph import Batch, Graph, Rows
from dcmodel.oracles.local_split import polarity, widened
from dcmodel.proof.intervals import Box, all_rows, defining_rows
from dcmodel.proof.prover import MEMORY, Finding
from dcmodel.records import Array
from dcmodel.scaling.magnitudes import magnitudes
from dcmodel.scaling.units import StepUnits
from dcmodel.subproblem.conic.backends import Clarabel
from dcmodel.subproblem.conic.cones import ConeData, canonicalise, signature
from dcmodel.subproblem.conic.program import Program, picks, stack
from dcmodel.subproblem.convex import ConvexSubproblem

_BYTES_EACH = 2_000  # for each stored number of the model, in the relaxation and its factors
_STORED_EACH_SECOND = 50_000  # of those numbers, that a solver gets through
_CHORD = 1 / 8  # f is within this times max|f''| times the squared width of its chord
_WIDE = 1e6  # times an entry's typical size: a bound that would only spoil the solver's accuracy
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


def _around(batch: Batch, u: Box) -> Iterator[Rows]:
    """Planes on both sides of an operation that is not convex."""
    operation = batch.operation
    if isinstance(operation, Product):  # McCormick's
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


def _relaxation(compiled: Compiled, box: Box, sizes: Array) -> ConvexSubproblem:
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
    for batch in compiled.graph.batches:
        value, u = Box(box.low[batch.span], box.high[batch.span]), box.of_input(batch)
        if batch.operation.linear:
            matrix, offset = definitions[batch.start]
            equal.append(Rows(matrix - picks(np.arange(batch.start, batch.stop), n).matrix, offset))
        elif value.low.size == batch.count and not batch.operation.convex:
            unequal += _around(batch, u)
        elif value.low.size == batch.count and falling[batch.span].any():
            unequal += _from_above(batch, u, value)
    batches, start = [], n
    for batch in exact:
        stop = start + batch.stop - batch.start
        batches.append(replace(batch, input=widened(batch.input, size), start=start, stop=stop))
        below, entry = (picks(np.arange(b.start, b.stop), size) for b in (batches[-1], batch))
        used = np.flatnonzero(rising[batch.span])
        unequal.append(Rows(below.matrix - entry.matrix, entry.offset).take(used))
        start = stop
    constraints = stack(equal + unequal, size)
    return ConvexSubproblem(
        graph=Graph(n, size, tuple(batches)),
        cost=np.pad(compiled.g, (0, size - n)),
        lower=np.where(box.low > -_WIDE * sizes, box.low, -np.inf),
        upper=np.where(box.high < _WIDE * sizes, box.high, np.inf),
        convex_constraints=constraints,
        equality=np.arange(constraints.size) < sum(rows.size for rows in equal),
        dc_constraints=None,
        units=StepUnits(sizes),
        integers=np.zeros(0, dtype=np.intp),
    )


def envelope_bound(compiled: Compiled, box: Box, x: Array | None, seconds: float) -> Finding:
    """The relaxation's least value, made safe from its dual solution. x gives the scale."""
    units = compiled.units
    sizes = magnitudes(
        compiled.graph, units.spread(units.natural if x is None else units.near(x))
    ).z
    reach = box.sizes().high
    sizes = np.where(reach > 0, np.minimum(sizes, reach), sizes)
    program = Program(_relaxation(compiled, box, sizes))
    scaled = program.scaled(sizes)
    data = ConeData(program, scaled, canonicalise(signature(program), "CLARABEL"))
    data.load(scaled)
    cost = np.pad(program.cost * scaled.columns, (0, data.size - program.size))
    unit = float(np.abs(cost).max()) or 1.0
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, seconds
    cones = [
        clarabel.ZeroConeT(data.zero),
        clarabel.NonnegativeConeT(data.nonneg),
        *data.curved_cones(),
    ]
    no_quadratic = sp.csc_matrix((data.size, data.size))
    solution = clarabel.DefaultSolver(
        no_quadratic, cost / unit, data.A, data.b, cones, settings
    ).solve()
    u, y = np.array(solution.x), np.array(solution.z)
    verdict = Clarabel.VERDICTS.get(str(solution.status))
    ends = [
        np.pad(end / sizes, (0, data.size - sizes.size), constant_values=side * np.inf)
        for end, side in zip(box, (-1, 1))
    ]
    if verdict == "infeasible":
        return Finding(math.inf) if data.proves_infeasible(y, None) else Finding()
    if verdict not in ("solved", "inexact"):
        return Finding()
    bound = unit * _safe_bound(cost / unit + y @ data.A, -float(data.b.dot(y)), Box(*ends), u)
    return Finding(bound, (u[: sizes.size] * sizes)[: compiled.graph.n])


def _safe_bound(residual: Array, dual_value: float, box: Box, u: Array) -> float:
    """A feasible u costs at least the dual value plus residual·u, however inexact the dual."""
    end = np.where(residual > 0, box.low, box.high)
    allowed = u - np.sign(residual) * _FAR * (1 + np.abs(u))
    unbounded = ~np.isfinite(end)
    if (np.abs(residual[unbounded]) > _RESIDUAL).any():
        return -math.inf
    bound = dual_value + float(residual.dot(np.where(unbounded, allowed, end)))
    return -math.inf if math.isnan(bound) else bound
