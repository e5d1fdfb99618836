"""A model that can be descended many times, in any process."""

from typing import Protocol

import numpy as np

from dcmodel.algorithms.checks import ACCEPTABLE
from dcmodel.algorithms.oracle import Oracle
from dcmodel.algorithms.probing import NEAR, NEAR_RADIUS, Prober
from dcmodel.algorithms.protocol import Halt, Point, SubproblemSolution
from dcmodel.algorithms.sampling import Sampler
from dcmodel.records import Array, Stationarity, Status

_AXES = 8  # entries that are shifted one at a time
_NO_GAIN = 1e-8  # of φ's terms, as the point itself is only so accurate


class OracleFactory(Protocol):
    """It must pickle, with cloudpickle at least."""

    @property
    def sampler(self) -> Sampler: ...

    def oracle(self, deadline: float) -> Oracle:
        """A fresh oracle, for one run."""

    def unpack(self, x: Array) -> tuple[Array, dict[int, Array]]:
        """The point as the user sees it: one array, and each variable's value by its id."""


def check_stationarity(factory: OracleFactory, x: Array, weight: float, seed: int) -> Stationarity:
    """Make the first-order check, and solve the subproblem for subgradients of h around x."""
    oracle = factory.oracle(np.inf)
    with np.errstate(all="ignore"):
        point = oracle.start(x)
        prober = Prober(oracle, np.random.default_rng(seed), skip_own=False)
        shifts = [
            0 * x,
            *prober.nearby(point, thorough=True),
            *prober.along_axes(oracle.sizes(x), [NEAR], _AXES),
        ]
        residual = _residual(oracle, point)
        try:
            found = prober.descend(point, shifts, weight, _NO_GAIN * point.magnitude, NEAR_RADIUS)
        except Halt as halt:
            if halt.status != Status.UNBOUNDED:
                raise ValueError(f"The check could not be made. {halt.message}") from None
            return Stationarity(False, np.inf, prober.tried)
    gain = 0.0 if found is None else point.merit(weight) - found[1].point.merit(weight)
    return Stationarity(found is None and residual <= ACCEPTABLE, gain, prober.tried)


def _residual(oracle: Oracle, point: Point) -> float:
    if not point.feasible:
        return np.inf
    typed = (oracle.split and oracle.split.as_typed(point.x)) or oracle
    point = typed.adopt(point.x)
    return typed.residual(point, SubproblemSolution(point), ACCEPTABLE)
