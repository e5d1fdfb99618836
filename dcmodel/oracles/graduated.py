"""Starts from easier relatives of a model, in place of a drawn point."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcmodel.algorithms.constraints import FIRST_WEIGHT
from dcmodel.algorithms.descent import Descent
from dcmodel.algorithms.protocol import ConvexModel, Halt
from dcmodel.algorithms.settings import Settings, Start
from dcmodel.compiled.model import Compiled
from dcmodel.oracles.local import LocalOracle
from dcmodel.oracles.split import SplitOracle
from dcmodel.records import Array, Status
from dcmodel.reductions.branching import Branches, Branching, supports_of, zones_of
from dcmodel.reductions.hull import Hull, hull_of
from dcmodel.reductions.leaving_out import without
from dcmodel.solvers.choice import is_chained
from dcmodel.solvers.whole import lacks_inside

_PUSHES = (0.0, *2.0 ** np.arange(-5, 3), 16.0, 64.0, 256.0)  # shares of the objective's size
_OFF_CENTRE = 1e-3  # of the way to a random vertex, as no slope leads from the middle to an end
_MANY_OBSTACLES, _MOSTLY_MET = 50, 0.75  # rows, and a share of them
_ASKEW = 1e-6  # of the way back to the drawn point, so that no symmetry is left
_MANY_CHOICES = 8  # nonconvex rows
_DIVES = 40  # narrowings of the bounds
_BRIEF = 50  # iterations


def graduated_start(typed: Compiled, x: Array, settings: Settings) -> Array:
    """The drawn point x is kept if the model has no such relative. The run keeps half its time."""
    quiet = _quiet(settings)
    if (hull := typed.derived(hull_of)) is not None:
        return _pushed(typed, hull, x, quiet)
    # Without cones, the solvers have quicker ways to a good support.
    if branching := zones_of(typed) or (lacks_inside(typed) and typed.derived(supports_of)):
        return _dived(branching, x, quiet)
    return _unobstructed(typed, x, quiet)


def after_convex_step(split: Compiled, typed: Compiled, x: Array, settings: Settings) -> Array:
    """Many nonconvex rows are many choices. Under a low penalty, the objective makes them."""
    if typed.dc_constraints.size < _MANY_CHOICES or is_chained(typed):
        return x
    oracle = SplitOracle(split, None, {}, _halfway(settings), lambda: typed, True)
    try:
        with np.errstate(all="ignore"):
            start, weight = oracle.start(x), settings.penalty or FIRST_WEIGHT
            model = ConvexModel(start, oracle.tangent(start), weight=weight, loose=True)
            return oracle.argmin(model).point.x
    except Halt as halt:
        if halt.status == Status.INTERRUPTED:
            raise KeyboardInterrupt from None
        return x


def _halfway(settings: Settings) -> float:
    """The deadline that leaves half of the time for what follows."""
    return (time.perf_counter() + settings.deadline) / 2


def _quiet(settings: Settings) -> Settings:
    half = _halfway(settings)
    return replace(
        settings, thorough=False, verbose=False, trace=False, callback=None, deadline=half
    )


def _unobstructed(typed: Compiled, x: Array, settings: Settings) -> Array:
    """The answer without the nonconvex inequalities, if most points meet most of them.

    A drawn path is a tangle, which obstacles catch before it can straighten.
    """
    rows = typed.conditions
    obstacles = rows.kinds.dc & ~(rows.kinds.equality | rows.kinds.domain)

    def is_clear(point: Array) -> bool:
        with np.errstate(all="ignore"):
            met = rows.violations(typed.tape.forward(point).z)[obstacles] <= 0
        return bool(met.mean() >= _MOSTLY_MET)

    if obstacles.sum() < _MANY_OBSTACLES or not is_clear(x):
        return x
    read = typed.graph.needed_by(rows.g.take(np.flatnonzero(obstacles)).matrix.indices)
    if any(one.operation.polyhedral and read[one.span].any() for one in typed.graph.batches):
        return x  # Those are choices, and a firm start would freeze them.
    end = _minimum(without(typed, obstacles), x, replace(settings, max_iter=_BRIEF))
    return end + _ASKEW * (x - end) if end is not None and is_clear(end) else x


def _dived(branching: Branching, x: Array, quiet: Settings) -> Array:
    """Solve without the rows, and bound the surest half of the entries that break them, in turn."""
    box = np.array([branching.typed.conditions.lower, branching.typed.conditions.upper])
    if (end := _minimum(branching.within(box), x, quiet)) is None:
        return x
    x, quiet = end, replace(quiet, start=Start.GIVEN)
    for _ in range(_DIVES):
        with np.errstate(all="ignore"):
            branches = branching.branches(x, box)
        for tried in _narrowed(box, branches):
            if (end := _minimum(branching.within(tried), x, quiet)) is not None:
                x, box = end, tried
                break
        else:
            break
        if branches.last:
            break
    return x


def _narrowed(box: Array, branches: Branches) -> Iterator[Array]:
    """Where half of the entries leave no feasible point, one alone goes, and then the other way."""
    entries, ways, last = branches
    half = (entries.size + 1) // 2
    tries = [(entries.size, 0)] if last else dict.fromkeys([(half, 0), (1, 0), (1, 1)])
    for count, way in tries if entries.size else ():
        tried = box.copy()
        tried[:, entries[:count]] = ways[way, :, :count]
        if not np.isnan(tried).any():
            yield tried


def _pushed(typed: Compiled, hull: Hull, x: Array, quiet: Settings) -> Array:
    """Free the discrete choices, and push them back to their values ever harder."""
    rng, deadline = np.random.default_rng(quiet.seed), quiet.deadline
    vertex = hull.vertex(x, rng)
    with np.errstate(all="ignore"):
        size = typed.phi(typed.tape.forward(vertex).z)[1]
    for share in _PUSHES if np.isfinite(size) else ():
        start = x + _OFF_CENTRE * (vertex - x) if hull.entries.size else x
        if (end := _minimum(hull.model(share * size), start, quiet)) is None:
            return x
        x, quiet = end, replace(quiet, start=Start.GIVEN)
        if hull.is_settled(x):
            if (pinned := hull.pinned(x)) is not None:
                end = _minimum(pinned.model(share * size), x, quiet)
            x = x if end is None else end
            break
    return hull.rounded(x, deadline - time.perf_counter())


def _minimum(model: Compiled, x: Array, settings: Settings) -> Array | None:
    run = Descent(LocalOracle(model, None, {}, settings.deadline), x, settings).run()
    if run.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return run.best.x if run.status == Status.CONVERGED and run.best is not None else None
