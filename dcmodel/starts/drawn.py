"""Random starts at the model's own scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcmodel.algorithms.protocol import Draw
from dcmodel.algorithms.sampling import Anchors, Sampler
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.atoms.norms import Abs, Euclidean
from dcmodel.evaluation.atoms.spectral import MatrixFraction, NegLogDet, TraceInverse
from dcmodel.evaluation.layout import Layout
from dcmodel.records import Array
from dcmodel.sparse import row_lengths
from dcmodel.starts.meshes import straightened
from dcmodel.starts.pooled import pooled
from dcmodel.starts.through_data import at_measurements, through_data
from dcmodel.terms.plain import singles

_NEAR_ZERO = 1e-3  # of a random start
_DRAWS = 12
_DRAWN_ENTRIES = 100_000  # of z, over all draws, so that they cost less than a few iterations
_STORED_EACH = 20  # stored numbers, which cost as much as one such entry
_MANY_EQUATIONS = 20  # nonlinear ones, from which a random point is far from meeting them all
_FAR_BETTER = 0.4  # the share of the violations below which a plain point is taken in its place
_MANY_SHARES = 30  # entries under one fixed total
_DATA = 10  # different numbers that entries are compared with
_ROUGH = 5.0  # the factor by which a draw's noise must raise the objective, for it to be taken out
_WIDE = 100.0  # times the model's own lengths, at most
_JITTER = 1e-2  # of the way from there to the random one, so that no symmetry is left


def starting_point(
    compiled: Compiled, values: Mapping[int, Array], seed: Any, careful: bool = False
) -> Array:
    """The given values, with a seeded random draw for each variable that has none.

    Args:
        careful: Make several draws. Without constraints, take the lowest. With them, keep near
            the middle of the box, which is no worse a guess and leaves room on every side.
            Under many nonlinear equations, try a plain point too, and on a mesh a smooth one.
    """
    layout, conditions = compiled.layout, compiled.conditions
    if len(values) >= len(layout.blocks):
        return layout.write(values, np.zeros(layout.n))
    sampler, rng = compiled.derived(sampler_for), np.random.default_rng(seed)
    work = compiled.graph.size + sum(b.stored for b in compiled.graph.batches) // _STORED_EACH
    count = min(max(_DRAWN_ENTRIES // work, 1), _DRAWS) if careful else 1
    constrained = conditions.convex_rows.size or conditions.dc_rows.size
    draws = np.array([sampler.draw(rng) for _ in range(1 if constrained else count)])
    if constrained and count > 1 and sampler.pooled is None:
        draws[0] = sampler.towards_middle(draws[0], count)
    # A sparse model is best entered near zero: from far out, h cancels the whole penalty.
    for batch in compiled.graph.batches:
        if isinstance(batch.operation, Abs):
            entry, slope, offset, _ = singles(batch, layout.n)
            sparse = entry[0, (slope[0] != 0) & (compiled.g[batch.span] > 0) & (offset[0] == 0)]
            draws[:, sparse] *= _NEAR_ZERO
    points = [layout.write(values, draw) for draw in draws]
    many = careful and conditions.dc_rows.size >= _MANY_EQUATIONS
    if many and (measured := at_measurements(compiled, points[0])) is not None:
        return layout.write(values, measured + _JITTER * (points[0] - measured))
    if careful and conditions.dc_equality.sum() >= _MANY_EQUATIONS:
        plain = _plain(compiled, values)
        free = np.isnan(layout.write(values, np.full(layout.n, np.nan)))
        free &= conditions.lower < conditions.upper
        jitter = _JITTER * rng.spawn(1)[0].standard_normal(layout.n)
        if (fitted := through_data(compiled, plain, free, jitter)) is not None:
            return fitted
        # The unit of a rate is read from a mesh's tiny steps, and may be absurdly large.
        sizes = np.maximum(np.abs(plain), 1.0)
        plain += _JITTER * sizes * np.tanh((points[0] - plain) / sizes)
        if _share_of_misses(compiled, plain, points[0]) < _FAR_BETTER:
            return plain
    definite = any(
        isinstance(batch.operation, NegLogDet | TraceInverse | MatrixFraction)
        for batch in compiled.graph.batches
    )
    if not careful or compiled.convex or (count == 1 and not definite):
        return points[0]
    objectives = [_objective(compiled, x) for x in points]
    if min(objectives) == np.inf and definite:  # A random matrix is hardly ever definite.
        plain = _plain(compiled, values)
        points.append(plain + _JITTER * (points[0] - plain))
        objectives.append(_objective(compiled, points[-1]))
    if min(objectives) == np.inf:  # A long product is lost to any draw, but not to ones.
        points.append(
            layout.write(values, np.ones(layout.n).clip(conditions.lower, conditions.upper))
        )
        objectives.append(_objective(compiled, points[-1]))
    best = points[np.argmin(objectives)]
    # Nonconvex constraints may have no slope on a straight line, as a buckled rod's have none.
    if conditions.dc_rows.size or (smooth := straightened(layout, best, rng)) is None:
        return best
    # A loss that levels off would not draw a straight line to its data.
    if sampler.anchors is not None and np.unique(sampler.anchors.mean).size >= _DATA:
        return best
    straight, shuffled = (
        layout.write(values, x.clip(conditions.lower, conditions.upper)) for x in smooth
    )
    level = _ROUGH * abs(_objective(compiled, straight))
    return straight if level < min(objectives) and level < _objective(compiled, shuffled) else best


def drawn(compiled: Compiled, rng: np.random.Generator, kind: Draw) -> Array:
    layout, rows, sampler = compiled.layout, compiled.conditions, compiled.derived(sampler_for)
    if kind is Draw.RANDOM:
        return sampler.draw(rng)
    x = rng.random(rows.n) - layout.origin
    if kind is Draw.WIDE:
        unboxed = np.isinf(rows.upper - rows.lower)
        x = sampler.draw(rng) * _WIDE ** (rng.uniform(-0.5, 1) * unboxed)
        x = layout.write(_identities(layout), x)
    if kind is Draw.PLAIN:
        spread = _JITTER * (rows.upper - rows.lower).clip(max=1)
        x = _plain(compiled, {}) + spread * rng.standard_normal(rows.n)
    return x.clip(rows.lower, rows.upper)


def _identities(layout: Layout) -> dict[int, Array]:
    return {block.id: np.eye(block.shape[0]) for block in layout.blocks if block.symmetric}


def _plain(compiled: Compiled, values: Mapping[int, Array]) -> Array:
    """The middle of each entry's bounds. Without those, the identity or else ones."""
    layout, (lower, upper) = compiled.layout, (compiled.conditions.lower, compiled.conditions.upper)
    ones = {block.id: np.ones(block.shape) for block in layout.blocks if not block.plain}
    ones |= _identities(layout)
    x, boxed = layout.write(ones, 1 - layout.origin), np.isfinite(upper - lower)
    x[boxed] = (lower[boxed] + upper[boxed]) / 2
    return layout.write(values, x.clip(lower, upper))


def _share_of_misses(compiled: Compiled, first: Array, second: Array) -> float:
    """Of the two points' violations of each row, the part that is the first one's, on average."""
    with np.errstate(all="ignore"):
        own, other = (
            compiled.conditions.violations(compiled.tape.forward(x).z) for x in (first, second)
        )
        shares = np.where(np.isfinite(own), np.nan_to_num(own / (own + other)), 1.0)
    return float(shares.sum() / max(np.count_nonzero(own + other), 1))


def _objective(compiled: Compiled, x: Array) -> float:
    """φ, or +∞ where all its terms have underflowed, or one has overflowed."""
    with np.errstate(all="ignore"):
        value, terms = compiled.phi(compiled.tape.forward(x).z)
    return value if 0 < terms < np.inf else np.inf


def _within_budgets(compiled: Compiled, lengths: Array) -> Array:
    """A loose limit may hint at more than a fixed total allows any one of its many shares."""
    rows, n = compiled.conditions, compiled.layout.n
    (matrix, offset), lengths = rows.convex_constraints, lengths.copy()
    totals = rows.equality & (row_lengths(matrix.indptr) >= _MANY_SHARES) & (offset != 0)
    for row in totals.nonzero()[0]:
        span = slice(*matrix.indptr[row : row + 2])
        entries, slopes = matrix.indices[span], matrix.data[span] / -offset[row]
        if entries.max() < n and (slopes > 0).all() and (rows.lower[entries] >= 0).all():
            lengths[entries[slopes * lengths[entries] > 1]] = 1 / np.linalg.norm(slopes)
    return lengths


def sampler_for(compiled: Compiled) -> Sampler:
    layout, rows, groups = compiled.layout, compiled.conditions, compiled.units.groups
    entries, places, leader = [np.zeros(0, dtype=np.intp)], [np.zeros(0)], np.arange(layout.n)
    for batch in compiled.graph.batches:
        if not batch.operation.linear and np.count_nonzero(batch.input.offset):
            entry, slope, offset, ok = singles(batch, layout.n)
            data = offset != 0
            if isinstance(batch.operation, Euclidean) and batch.width > 1:
                distances = ok & data.any(axis=0) & slope.all(axis=0)
                data = data | distances  # A coordinate of the data may be zero.
                leader[entry[:, distances]] = entry[0, distances]
            used = ((slope != 0) & data).T
            entries.append(entry.T[used])
            places.append(-offset.T[used] / slope.T[used])
    anchors = Anchors.of(np.concatenate(entries), np.concatenate(places), leader)
    lengths = _within_budgets(compiled, compiled.units.spread(compiled.units.natural))
    variables = [block.entries() for block in layout.blocks]
    by_unit = None if groups.order is None else np.split(groups.order, groups.starts[1:])
    fits = anchors.varied.any() and not compiled.convex
    fit = pooled(compiled, anchors, _plain(compiled, {})) if fits else None
    return Sampler(rows.lower, rows.upper, lengths, variables, anchors, by_unit, fit)
