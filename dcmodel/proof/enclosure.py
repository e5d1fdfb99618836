"""A finite box for variables that have no bounds, or only very wide ones.

Interval arithmetic alone finds none inside a tilted polytope or ellipsoid, nor under a polynomial.
"""

import time

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.graph import Rows, stack
from dcmodel.evaluation.ranges import Box
from dcmodel.proof import envelopes
from dcmodel.proof.intervals import all_rows, sizes_in, tightened
from dcmodel.proof.obstacles import variables_behind
from dcmodel.proof.quadratics import QuadraticForms
from dcmodel.records import Array

_WIDE = 1e4  # times its size: a range that is worth narrowing
_HORIZON = 1e40  # times its size: how far out a variable without bounds is looked at
_RETREAT = 1e-20  # of the horizon, to which its range must then shrink
_DENSE = 500  # variables, up to which a Hessian is factorised
_CONDITION = 1e8  # of that Hessian, beyond which its inverse is not trusted
_ROOM = 1e-6  # the share by which an ellipsoid is widened for rounding


def enclosure(compiled: Compiled, cutoff: float, x: Array | None, deadline: float) -> Box | None:
    """As `tightened`, with dearer means where that leaves a nonlinear term too wide a range."""
    box = tightened(compiled, cutoff)
    for narrowed in (_by_ellipsoids, _from_the_horizon, _by_relaxation):
        if box is None or time.perf_counter() >= deadline:
            break
        sizes = sizes_in(compiled, box, x)
        wide = box.sizes().high > _WIDE * sizes
        entries = variables_behind(compiled, wide, wide)
        if not entries.size:
            break
        box = tightened(compiled, cutoff, narrowed(compiled, cutoff, box, sizes, entries, deadline))
    return box


def _by_ellipsoids(
    compiled: Compiled, cutoff: float, box: Box, sizes: Array, entries: Array, deadline: float
) -> Box:
    """Where a row is a strictly convex quadratic, plus other terms that are bounded below."""
    graph, n = compiled.graph, compiled.graph.n
    if n > _DENSE or graph.opaque:
        return box
    forms = QuadraticForms(compiled.tape, np.zeros(n))
    quadratic, forward = forms.entries, forms.forward
    curved = quadratic & ~compiled.graph.affine_entries
    objective = Rows(sp.csr_array(compiled.g[None]), np.array([-cutoff]))
    matrix, offset = stack([objective, all_rows(compiled)[0]], graph.size)
    for row in np.flatnonzero((abs(matrix) @ curved > 0) & np.isfinite(offset)):
        if time.perf_counter() >= deadline:
            break
        weights = matrix[[row]].toarray()[0]
        own, rest = weights * quadratic, weights * ~quadratic
        hessian, slope = forms.hessian(own), forms.slope(own)
        inside = np.flatnonzero(hessian.diagonal())
        rest[:n], rest[inside] = slope, 0.0
        least = box.of(Rows(sp.csr_array(rest[None]), offset[[row]])).low[0]
        level = least + own.dot(forward.z) - _ROOM * np.abs(own).dot(np.abs(forward.z))
        hessian = hessian[np.ix_(inside, inside)]
        if inside.size and np.isfinite(level + hessian.sum()) and (hessian.diagonal() > 0).all():
            box.narrow(inside, *_around_ellipsoid(hessian, slope[inside], level))
    return box


def _around_ellipsoid(hessian: Array, slope: Array, level: float) -> tuple[Array, Array]:
    """The box around xᵀHx/2 + slope·x + level ≤ 0, or NaN if that is not an ellipsoid."""
    units = hessian.diagonal() ** -0.5
    values, vectors = scipy.linalg.eigh(hessian * units * units[:, None])
    if not values[0] * _CONDITION > values[-1]:
        return np.nan * slope, np.nan * slope
    inverse = (vectors / values) @ vectors.T * units * units[:, None]
    centre = -inverse @ slope
    depth = -centre.dot(slope) * (1 + _ROOM) - 2 * level
    radii = np.sqrt(depth * inverse.diagonal()) * (1 + _ROOM)
    return centre - radii, centre + radii


def _from_the_horizon(
    compiled: Compiled, cutoff: float, box: Box, sizes: Array, entries: Array, deadline: float
) -> Box:
    """Begin from huge bounds. A leading power then pulls them in, round after round.

    They are kept only if they all come in a long way, so that no good point lies near the horizon.
    """
    while entries.size:
        horizon, trial = _HORIZON * sizes[entries], Box(box.low.copy(), box.high.copy())
        trial.narrow(entries, -horizon, horizon)
        if (found := tightened(compiled, cutoff, trial)) is None:
            break
        retreated = found.sizes().high[entries] <= _RETREAT * horizon
        if retreated.all():
            return found
        entries = entries[retreated]
    return box


def _by_relaxation(
    compiled: Compiled, cutoff: float, box: Box, sizes: Array, entries: Array, deadline: float
) -> Box:
    """Minimise and maximise each entry over the convex relaxation."""
    if not envelopes.fits(compiled, (deadline - time.perf_counter()) / entries.size):
        return box
    relaxation = envelopes.Relaxation(compiled, box, sizes)
    for entry, side in ((entry, side) for entry in entries for side in (1.0, -1.0)):
        seconds = deadline - time.perf_counter()
        if seconds > 0 and -side * box[side < 0][entry] > _WIDE * sizes[entry]:
            cost = side * np.eye(1, sizes.size, entry)[0]
            end = side * relaxation.least(cost, seconds).bound
            ends = (end, np.nan) if side > 0 else (np.nan, end)
            box.narrow([entry], *np.array(ends)[:, None])
    return box
