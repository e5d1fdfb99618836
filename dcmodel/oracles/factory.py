"""A compiled model with its choice of solver, ready for any number of runs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dcmodel.algorithms.sampling import Sampler
from dcmodel.compiled.compiler import Snapshot
from dcmodel.compiled.model import Compiled
from dcmodel.oracles.base import CompiledOracle
from dcmodel.oracles.local import LocalOracle
from dcmodel.oracles.routes import first_route
from dcmodel.oracles.split import SplitOracle
from dcmodel.records import Array, Evaluation
from dcmodel.solvers.choice import (
    Solver,
    first_solver,
    is_chained,
    is_small,
    may_be_chained,
    running_sums,
)
from dcmodel.starts.drawn import sampler_for
from dcmodel.subproblem.conic.solvers import UnsuitableSolver
from dcmodel.subproblem.convex import Route


@dataclass
class CompiledFactory:
    """Implements `algorithms.factory.OracleFactory`.

    Attributes:
        compiled: The form that runs begin on.
        typed: Gives the model as typed.
        rewritten: Whether `compiled` is a split with terms that the user never typed.
    """

    compiled: Compiled
    typed: Callable[[], Compiled]
    rewritten: bool
    solver: str | None
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        snapshot: Snapshot,
        any_split: bool = False,
        solver: str | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> "CompiledFactory":
        compiled = snapshot.form(any_split)
        if not compiled.typed and solver is None and compiled.layout.integers.size:
            try:
                _compile_route(compiled, solver, options or {})
            except UnsuitableSolver:
                compiled = snapshot.typed  # Its subproblems are linear.
        if not (any_split or solver or compiled.typed) and _prefers_typed(compiled, snapshot):
            compiled = snapshot.typed
        rewritten = not compiled.typed and snapshot.model.split.rewritten
        return cls(compiled, lambda: snapshot.typed, rewritten, solver, dict(options or {}))

    def __getstate__(self) -> dict[str, Any]:
        """A worker has no CVXPY model to compile, so it is sent both forms."""
        return {**vars(self), "typed": partial(_itself, self.typed())}

    def compile_route(self) -> None:
        """Do that now, so that the time is not put down to solving, and a misfit is reported."""
        _compile_route(self.compiled, self.solver, self.options)

    def relaxed_route(self) -> Route | None:
        """That of the split without all that "auto" may leave out, if there is any such thing."""
        relaxed = None if self.compiled.typed else self._split_oracle(np.inf).relaxed_route
        return relaxed and relaxed.loosest()

    @property
    def sampler(self) -> Sampler:
        return self.compiled.derived(sampler_for)

    def oracle(self, deadline: float) -> CompiledOracle:
        if self.compiled.typed:
            return LocalOracle(self.compiled, self.solver, self.options, deadline)
        return self._split_oracle(deadline)

    def _split_oracle(self, deadline: float) -> SplitOracle:
        arguments = self.compiled, self.solver, self.options, deadline
        return SplitOracle(*arguments, self.typed, self.rewritten)

    def evaluate(self, x: Array) -> Evaluation:
        compiled = self.compiled
        with np.errstate(all="ignore"):
            point = self.oracle(np.inf).evaluate(x)
            forward = point.memo.forward
            g, h = (
                float(weights[weights != 0] @ forward.z[weights != 0] + offset)
                for weights, offset in zip((compiled.g, compiled.h), compiled.offsets)
            )
            w = compiled.tape.gradient(forward, compiled.h, compiled.h_batches)
        value, w = compiled.sense * (g - h), compiled.layout.expand(w)
        if compiled.typed:
            return Evaluation(value, np.nan, np.nan, np.nan * w, point.feasible)
        return Evaluation(value, g, h, w, point.feasible)

    def unpack(self, x: Array) -> tuple[Array, dict[int, Array]]:
        layout = self.compiled.layout
        return layout.expand(x + layout.origin), layout.values(x)


def _compile_route(compiled: Compiled, solver: str | None, options: Mapping[str, Any]) -> None:
    if not (compiled.typed or compiled.conditions.conflict):
        first_route(compiled, solver, options)


def _prefers_typed(split: Compiled, snapshot: Snapshot) -> bool:
    """Whether a solver of the whole model should go first, with local splits behind it."""
    # The tangents of nonconvex rows would write out every running sum, at a cubic cost.
    if split.dc_constraints.size and running_sums(split) and not split.derived(is_small):
        typed = snapshot.typed
        if is_chained(typed) and typed.derived(first_solver) is Solver.NEWTON:
            return True
    oracle = SplitOracle(split, None, {}, np.inf, lambda: snapshot.typed, False)
    relaxed = not may_be_chained(split) and oracle.relaxed_route is not None
    return not relaxed and oracle.first_solver() is Solver.NEWTON


def _itself(compiled: Compiled) -> Compiled:
    return compiled
