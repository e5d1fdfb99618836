"""What every source of bounds has in common."""

import math
from typing import NamedTuple

from dcmodel.records import Array

MEMORY = 4 * 2**30  # bytes that a relaxation or SCIP may take


class Incumbent(NamedTuple):
    """The best feasible point, and a value that a bound need not exceed to close the gap.

    Values are of the objective as it is minimised, less its constant.
    """

    x: Array | None = None
    value: float = math.inf
    enough: float = math.inf


class Finding(NamedTuple):
    """A lower bound, which is +∞ if no point is feasible, and a point worth descending from.

    Attributes:
        retracts: The source's earlier bounds are in doubt, as it has failed or contradicted them.
    """

    bound: float = -math.inf
    x: Array | None = None
    retracts: bool = False


class Prover:
    """A source whose bound improves with time. `remarks` say what holds it back."""

    name: str
    finished = False
    wary = False  # whether it has left out terms that it knows, as too wide to bound
    remarks: tuple[str, ...] = ()

    def advance(self, seconds: float, incumbent: Incumbent) -> Finding:
        """Work for about this long, going on from where the last call stopped."""
        raise NotImplementedError

    def works_meanwhile(self, seconds: float) -> bool:
        """Start on so long a slice beside the caller, if it can. `advance` then reports on it."""
        return False

    def close(self) -> None:
        """Give back whatever it holds."""
