"""Stand-ins for logarithms, entropies and powers, which are finite and smooth at zero."""

import numpy as np

from dcmodel.evaluation.atoms.exponential import NegLog, RelEntr
from dcmodel.evaluation.atoms.powers import Power
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.operation import is_root
from dcmodel.records import Array
from dcmodel.solvers.lagrangian.envelopes import Envelope, columns

_FLOOR = 0.5  # of the last input
_HELD = 1e-6  # of its floor: an input that rests on a cusp


class Continuation(Envelope):
    """A term that is infinitely steep at zero, continued below a floor that follows its input.

    At the wall itself, one input that a step has brought too close would hold up all others, and
    its length would be too small to show that. A term that is `added` goes on as a parabola, and
    one that is subtracted as a line. A subtracted root needs no steeper line once that holds its
    input at zero, as the root itself would then do so too.

    Attributes:
        even: All roots have one line, which favours no entry.
    """

    costly = has_zeros = False

    def __init__(self, batch: Batch, continued: Array, added: Array) -> None:
        super().__init__(batch)
        self.continued, self.added = continued, added
        self.cusps = (
            continued[0] & ~added & isinstance(batch.operation, Power) & is_root(batch.operation)
        )
        self.floors = self.motions = self.centre
        self.even = False

    def natural(self, u: Array, motions: Array, force: float) -> Array:
        self.motions = motions
        return 0 * motions

    def begin(self, u: Array, sharp: bool) -> None:
        self.floors = np.where(self.continued, _FLOOR * np.where(u > 0, u, self.motions), -np.inf)
        self._even_out(np.maximum(u, self.motions))

    def follow(self, u: Array, resting: Array) -> None:
        """Lower the floors, given the entries of z that rest on their kinks."""
        (matrix, offset), highest = self.batch.input, np.maximum(u, self.floors)
        loose = (abs(matrix) @ ~resting + np.abs(offset)).reshape(u.shape) > 0
        held = self.cusps & (~loose | (u <= _HELD * self.floors))
        self.floors = np.where(self.continued & ~held, _FLOOR * highest, self.floors)
        self._even_out(highest)

    def _even_out(self, heights: Array) -> None:
        if self.even:
            self.floors[:, self.cusps] = heights[:, self.cusps].max()

    def write(self, u: Array, out: Array) -> None:
        operation, above = self.batch.operation, (u >= self.floors).all()
        near = u if above else np.maximum(u, self.floors)
        operation.write(near, out)
        self.slopes = operation.subgradient(near, out)
        if not above:
            steeper = self.bends(near) * (below := u - near) * self.added
            out += columns(self.slopes + steeper / 2, below)
            self.slopes = self.slopes + steeper

    def bends(self, u: Array) -> Array:
        operation, near = self.batch.operation, np.maximum(u, self.floors)
        curvature = operation.curvature(near, near[0])  # These do not read their values.
        assert curvature is not None and curvature.diagonal is not None
        return curvature.diagonal

    def gaps(self, u: Array, value: Array, slopes: Array, exact: Array) -> Array:
        # The continuation lies below the term, and so do its tangents.
        gaps = np.minimum(exact - value, np.where(self.cusps, np.abs(exact), np.inf))
        return gaps * ~self.cusps if self.even else gaps


def continuation_of(batch: Batch, cost: Array) -> Continuation | None:
    """For the instances that are terms of the objective, and of which only one input varies."""
    if not (batch.operation.steep and isinstance(batch.operation, NegLog | RelEntr | Power)):
        return None
    varies = np.diff(batch.input.matrix.indptr).reshape(batch.width, -1) > 0
    continued = varies & (varies.sum(axis=0) == 1) & (cost[batch.span] != 0)
    return Continuation(batch, continued, cost[batch.span] > 0) if continued.any() else None
