"""When a point counts as meeting its constraints, and what each violation costs."""

import numpy as np

from dcmodel.compiled.model import Compiled, Measured
from dcmodel.evaluation.conditions import misses
from dcmodel.evaluation.operation import finite
from dcmodel.records import Array
from dcmodel.scaling.magnitudes import magnitudes

# Violations that count as none, relative to the size of a constraint's terms.
TRIAL_TOLERANCE = 1e-9  # for a start or a boosted point
SOLVER_TOLERANCE = 1e-5  # for a subproblem's solution, beyond which the solver has failed
DC_TOLERANCE = 1e-7
_EPSILON = 1e-3  # the largest constant that may stand for zero
# Up to these multiples of its lengths, a variable sets the typical sizes.
_OF_NATURAL = 4.0
_OF_CAUTIOUS = 1e4
_VANISHED = 0.1  # of the tolerance, for a row that is judged against its typical size
_ONE_UNIT = 16.0  # Rows within this factor in size share one weight.
_CANCELLED = 1e-2  # the share of their size at which such terms count


def dc_violations(compiled: Compiled, z: Array) -> Array:
    return misses(compiled.dc_constraints.values(z), compiled.conditions.dc_equality)


def constraint_weights(compiled: Compiled, x: Array) -> Array:
    """Weigh the DC constraints so that typical violations near x cost a typical objective."""
    if not compiled.dc_constraints.size:
        return np.ones(0)
    near = compiled.tape.forward(x).z if compiled.graph.opaque else None
    lengths = np.maximum(compiled.units.near(x), compiled.units.natural)
    sizes = compiled.typical(lengths, near)
    rows = compiled.dc_constraints.sizes(sizes)
    objective = compiled.phi.sizes.dot(sizes) or 1.0
    rows = np.where(rows > 0, rows, 1.0)
    # Rows of about one size are most likely in one unit, and so share one weight.
    usual = np.sort(rows)[[(rows.size - 1) // 2, rows.size // 2]].sum() / 2  # the median
    rows = usual * _ONE_UNIT ** np.round(np.log2(rows / usual) / 4)
    return objective / rows.size / rows


def are_met(compiled: Compiled, rows: Measured, missed: Array, z: Array, tolerance: float) -> bool:
    """Whether the rows' misses are within the tolerance."""
    if missed.max() <= 0:
        return True
    beyond = missed - tolerance * _row_sizes(compiled, rows, z)
    if beyond.max() <= 0:
        return True
    # A constant does not vanish. Only a tiny one, as in a strict inequality, may go unmet.
    constants = rows.absolute.offset
    if ((constants > _EPSILON) & (beyond > tolerance * constants)).any():
        return False
    # Where all of a row's terms vanish, what is left is judged against their typical size. A
    # huge entry elsewhere must not raise that, or it would excuse any violation.
    units, graph = compiled.units, compiled.graph
    longest = np.minimum(_OF_NATURAL * units.natural, _OF_CAUTIOUS * units.cautious)
    lengths = np.minimum(units.near(z[: graph.n]), longest)
    typical = compiled.typical(lengths, z)
    if any(batch.operation.exponential for batch in graph.batches):
        # Its typical size is 1, but a tiny one may stand beside a huge factor.
        seen = magnitudes(graph, units.spread(lengths), seen=np.abs(z), at=z).z
        typical = np.minimum(typical, seen)
    return bool((beyond <= _VANISHED * tolerance * rows.sizes(typical)).all())


def _row_sizes(compiled: Compiled, rows: Measured, z: Array) -> Array:
    """The size of each row's terms. Linear ones that cancel may only be an offset's."""
    sizes = rows.terms(z, compiled.layout.origin)
    if rows is not compiled.dc_constraints:
        return sizes
    curved = np.where(compiled.graph.affine_entries, 0.0, z)
    net = np.abs(rows.values(z - curved)) + rows.sizes.linear(np.abs(curved))
    return np.minimum(net + _CANCELLED * (sizes - net), sizes)


def allows(compiled: Compiled, x: Array) -> bool:
    """Whether a point far out meets the constraints, even if φ overflows there."""
    rows, z = compiled.conditions, finite(compiled.tape.forward(x).z)
    kinds = (
        (compiled.convex_constraints, rows.equality),
        (compiled.dc_constraints, rows.dc_equality),
    )
    for measured, equality in (kind for kind in kinds if kind[0].size):
        allowed = TRIAL_TOLERANCE * measured.sizes(np.abs(z))
        if not (misses(measured.values(z), equality) <= allowed).all():
            return False
    return bool(((rows.lower <= x) & (x <= rows.upper)).all())


def keeps_domain_bounds(compiled: Compiled, x: Array) -> bool:
    rows = compiled.conditions
    edges = rows.bound_rows[rows.kinds.domain[rows.bound_rows]]
    return bool((rows.slope[edges] * x[rows.entry[edges]] + rows.g.offset[edges] <= 0).all())
