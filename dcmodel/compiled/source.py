"""A compiled model with its choice of solver, ready for any number of runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dcmodel.algorithms.sampling import Sampler
from dcmodel.compiled.model import Compiled
from dcmodel.compiled.oracle import CompiledOracle
from dcmodel.compiled.starts import sampler_for
from dcmodel.records import Array


@dataclass
class CompiledSource:
    """Implements `algorithms.source.Source`."""

    compiled: Compiled
    solver: str | None
    options: Mapping[str, Any]

    @cached_property
    def sampler(self) -> Sampler:
        return sampler_for(self.compiled)

    def oracle(self, deadline: float) -> CompiledOracle:
        return CompiledOracle(self.compiled, self.solver, self.options, deadline)

    def unpack(self, x: Array) -> tuple[Array, dict[int, Array]]:
        return self.compiled.layout.expand(x), self.compiled.layout.values(x)
