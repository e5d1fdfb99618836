"""Which kinks of a model can be lifted without changing its minima."""

import numpy as np

from dcmodel.compiled.model import Compiled
from dcmodel.compiled.polarity import added
from dcmodel.evaluation.atoms.norms import Norm2
from dcmodel.evaluation.atoms.powers import Power
from dcmodel.evaluation.atoms.spectral import LargestEigenvalues
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.operation import is_root
from dcmodel.records import Array
from dcmodel.reductions.rounding import thresholds
from dcmodel.terms.curvatures import entry_by_entry, twice_differentiable
from dcmodel.terms.liftings import LIFTED

_LARGEST_CONE = 100  # rows. Beyond that, one Newton step costs thousands of projections.


def is_steep_over(batch: Batch, lifted: Array) -> bool:
    """Whether it has no slope where one of these kinks is zero."""
    operation = batch.operation
    return bool(operation.steep and operation.degree and lifted[batch.input.matrix.indices].any())


def liftable(compiled: Compiled, priced: Array | None = None) -> Array | None:
    """Marks the entries of z to lift, if that leaves no kink to rest on and no Hessian unknown.

    Args:
        priced: Those that a price will hold down on their kinks.
    """
    graph, rows = compiled.graph, compiled.conditions
    rising, falling = added(compiled)
    falling = falling if priced is None else falling & ~priced
    lifted = np.zeros(graph.size, dtype=bool)
    # Without a cone, gradients serve a large product better.
    cones = any(isinstance(batch.operation, LargestEigenvalues) for batch in graph.batches)
    for batch in map(entry_by_entry, graph.batches) if cones else graph.batches:
        operation, span = batch.operation, batch.span
        if isinstance(operation, LIFTED) and not (rising & falling)[span].any():
            lifted[span] = rising[span]
            height = getattr(operation, "rows", 0)
            if height and max(height, batch.width // height) > _LARGEST_CONE:
                return None
            if height and falling[span].any() and not compiled.g[span][falling[span]].all():
                return None  # A limit on a rank has no inside, and its eigenvalues tie.
        elif (operation.polyhedral or isinstance(operation, LIFTED)) and rising[span].any():
            return None
        if is_steep_over(batch, lifted) and not _may_shift(compiled, batch, lifted):
            return None
        if not lifted[span].all() and twice_differentiable(batch) is None:
            return None
    return None if rows.integers.size else lifted


def _may_shift(compiled: Compiled, root: Batch, lifted: Array) -> bool:
    """Whether it is a root of moduli that only the objective adds. A shift changes little there."""
    rows, batches = compiled.conditions, compiled.graph.batches
    if not (isinstance(root.operation, Power) and is_root(root.operation)):
        return False
    readers = rows.g, rows.h, *(batch.input for batch in batches)
    if any(root.holds(matrix.indices).any() for matrix, _ in readers):
        return False
    kinks = root.input.matrix.indices[lifted[root.input.matrix.indices]]
    return all(batch.operation.nonneg for batch in batches if batch.holds(kinks).any())


def liftable_norms(compiled: Compiled) -> Array:
    """Marks the Euclidean norms to lift. Any other may stay, as it is smooth but for one point."""
    (rising, falling), norms = added(compiled), np.zeros(compiled.graph.size, dtype=bool)
    for batch in compiled.graph.batches:
        norms[batch.span] = isinstance(batch.operation, Norm2)
        if is_steep_over(batch, norms) and not _may_shift(compiled, batch, norms):
            norms[batch.input.matrix.indices] = False
    if norms.any():  # Rounding those off takes no further unknowns.
        norms[compiled.derived(thresholds)[1]] = False
    return norms & rising & ~falling
