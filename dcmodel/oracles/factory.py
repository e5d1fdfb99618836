"""A compiled model with its choice of solver, ready for any number of runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dcmodel.algorithms.sampling import Sampler
from dcmodel.compiled.model import Compiled
from dcmodel.oracles.split import CompiledOracle
from dcmodel.records import Array, Evaluation
from dcmodel.starts.drawn import sampler_for


@dataclass
class CompiledFactory:
    """Implements `algorithms.factory.OracleFactory`."""

    compiled: Compiled
    solver: str | None
    options: Mapping[str, Any]

    @cached_property
    def sampler(self) -> Sampler:
        return sampler_for(self.compiled)

    def oracle(self, deadline: float) -> CompiledOracle:
        return CompiledOracle(self.compiled, self.solver, self.options, deadline)

    def evaluate(self, x: Array) -> Evaluation:
        compiled = self.compiled
        with np.errstate(all="ignore"):
            point = self.oracle(np.inf).evaluate(x)
            forward = point.memo.forward
            g, h = (
                float(weights[weights != 0] @ forward.z[weights != 0] + offset)
                for weights, offset in zip((compiled.g, compiled.h), compiled.offsets)
            )
            w = compiled.layout.expand(
                compiled.tape.gradient(forward, compiled.h, compiled.h_batches)
            )
        return Evaluation(compiled.sense * (g - h), g, h, w, point.feasible)

    def unpack(self, x: Array) -> tuple[Array, dict[int, Array]]:
        layout = self.compiled.layout
        return layout.expand(x + layout.origin), layout.values(x)
