"""SCIP's own search for points, on a model that it cannot be trusted to bound."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.ranges import Box
from dcmodel.proof.process import LATE, Failed, take_process
from dcmodel.proof.prover import MEMORY
from dcmodel.proof.translation import Translation
from dcmodel.records import Array

_IDLE_SLICES = 2  # in a row that bring no new point
_OPTIONS = {"limits/stallnodes": 1_000, "limits/memory": MEMORY / 2**20}


def explored(compiled: Compiled, box: Box, seconds: float, deadline: float) -> Iterator[Array]:
    """Its best point after each slice of so many seconds, for as long as that changes."""
    translation = Translation(compiled, box, None, wary=False)
    if translation.lost == math.inf:
        return
    model: tuple | None = translation.session(_OPTIONS, math.inf)
    status, idle, last = "timelimit", 0, None
    with suppress(Failed), take_process() as process:
        while status == "timelimit" and idle < _IDLE_SLICES:
            if (allowed := min(seconds, deadline - time.perf_counter())) <= 0:
                return
            status, _, point = process.solve(allowed + LATE, "main", model, allowed, None)
            model, idle = None, idle + 1
            if point is not None and point != last:
                idle, last = 0, point
                yield translation.outward(point)
