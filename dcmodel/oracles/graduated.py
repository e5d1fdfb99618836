"""A start for discrete choices: free them, and push them back to their values ever harder."""

import time
from dataclasses import replace

import numpy as np

from dcmodel.algorithms.descent import Descent
from dcmodel.algorithms.settings import Settings, Start
from dcmodel.compiled.model import Compiled
from dcmodel.oracles.local import LocalOracle
from dcmodel.records import Array, Status
from dcmodel.reductions.hull import hull_of

_PUSHES = (0.0, *2.0 ** np.arange(-5, 3), 16.0, 64.0, 256.0)  # shares of the objective's size
_OFF_CENTRE = 1e-3  # of the way to a random vertex, as no slope leads from the middle to an end


def graduated_start(typed: Compiled, x: Array, settings: Settings) -> Array:
    """In place of the drawn point x, which is kept if the model has no such choices."""
    if (hull := typed.derived(hull_of)) is None:
        return x
    rng, deadline = np.random.default_rng(settings.seed), settings.deadline
    quiet = replace(settings, thorough=False, verbose=False, trace=False, callback=None)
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
