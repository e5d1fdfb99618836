"""Stand-ins for logarithms, entropies and powers, which are finite and smooth at zero."""

import numpy as np

from dcmodel.evaluation.atoms.exponential import NegLog, RelEntr
from dcmodel.evaluation.atoms.powers import Power
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.operation import is_root
from dcmodel.records import Array
from dcmodel.solvers.lagrangian.envelopes import Envelope, columns
from dcmodel.sparse import row_lengths

_FLOOR = 0.5  # of the last input
_FAR_BELOW = 1e-6  # of its floor: an input that the floor goes half the orders to meet
_HELD = 1e-6  # of its floor: an input that rests on a cusp


class Continuation(Envelope):
    """A term that is infinitely steep at zero, continued below a floor that follows its input.

    At the wall itself, one input that a step has brought too close would hold up all others, and
    its length would be too small to show that. A term that is `added` goes on as a parabola, and
    one that is subtracted as a line. A subtracted root needs no steeper line once that holds its
    input at zero, as the root itself would then do so too.

    Inside another term or a constraint, a root's value counts as well as its slope. Such a `nested`
    one goes on as the parabola that meets it again at its cusp.

    Attributes:
        even: All roots have one line, which favours no entry.
    """

    costly = has_zeros = False

    def __init__(self, batch: Batch, continued: Array, weights: Array) -> None:
        super().__init__(batch)
        self.continued, self.added, self.nested = continued, weights > 0, weights == 0
        self.cusps = (
            continued[0]
            & ~self.added
            & isinstance(batch.operation, Power)
            & is_root(batch.operation)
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
        # A sum of exponentials can fall by more orders than any number of halvings would cover.
        far = (u > 0) & (u < _FAR_BELOW * highest) & (offset.reshape(u.shape) == 0) & ~self.cusps
        lower = _FLOOR * np.where(far, np.sqrt(np.abs(u)) * np.sqrt(np.abs(highest)), highest)
        self.floors = np.where(self.continued & ~held, lower, self.floors)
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
            bent = below = u - near
            bends = self.bends(near) * self.added
            if self.nested.any():
                cusp = (self.batch.input.offset.clip(0) - near).clip(max=0)
                rise = operation.value(near + cusp) - out - self.slopes * cusp
                bends = np.where(self.nested & (cusp < 0), 2 * rise / cusp**2, bends)
                bent = np.where(self.nested, np.maximum(below, cusp), below)
            steeper = bends * bent
            out += columns(self.slopes, below) + columns(steeper, below - bent / 2)
            self.slopes = self.slopes + steeper

    def bends(self, u: Array) -> Array:
        operation, near = self.batch.operation, np.maximum(u, self.floors)
        curvature = operation.curvature(near, near[0])  # These do not read their values.
        assert curvature is not None and curvature.diagonal is not None
        return curvature.diagonal

    def gaps(self, u: Array, value: Array, slopes: Array, exact: Array) -> Array:
        gaps = np.minimum(np.abs(exact - value), np.where(self.cusps, np.abs(exact), np.inf))
        return gaps * ~self.cusps if self.even else gaps


def continuation_of(batch: Batch, cost: Array, over_kink: bool) -> Continuation | None:
    """For terms of the objective and for roots of kinks, if only one of their inputs varies."""
    if not (batch.operation.steep and isinstance(batch.operation, NegLog | RelEntr | Power)):
        return None
    varies = row_lengths(batch.input.matrix.indptr).reshape(batch.width, -1) > 0
    root = over_kink and isinstance(batch.operation, Power) and is_root(batch.operation)
    continued = varies & (varies.sum(axis=0) == 1) & ((cost[batch.span] != 0) | root)
    return Continuation(batch, continued, cost[batch.span]) if continued.any() else None
