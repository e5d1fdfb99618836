"""Smooth stand-ins for the terms that have a prox: their Moreau envelopes, centred on multipliers.

With the softness μ and the centre y, φ(u) becomes min φ(p) + ⟨y, u − p⟩ + ‖u − p‖²/2μ. That is
exact where y is a subgradient. The centre does not include the term's weight, so the term may
stand inside another, or in a constraint, or be subtracted.
"""

import numpy as np

from dcmodel.evaluation.atoms.powers import Huber
from dcmodel.evaluation.atoms.spectral import NegLogDet, unpack
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.operation import Operation
from dcmodel.records import Array
from dcmodel.terms.kinks import Ball, Interval, Kink, Shares, Spectral, kink_of

_SHARP = 1e-9  # of the softness, at which a projection gives a subgradient at u itself
_INSIDE = 1 - 1e-9  # the squared norm of a slope that shows a kink
_BLUNT = 10.0  # thresholds: a move of its input that Huber's loss takes without softening
_FLOOR = 0.5  # of the least eigenvalue
_SOFT = 0.1  # of a typical eigenvalue's square: the first softness of −log det


def columns(a: Array, b: Array, out: Array | None = None) -> Array:
    """The inner product of each pair of columns."""
    return np.multiply(a[0], b[0], out) if len(a) == 1 else np.einsum("ij,ij->j", a, b, out=out)


class Envelope(Operation):
    """It takes a batch's place on a tape, and keeps the `slopes` of the last pass."""

    costly = True  # It needs a decomposition.
    has_zeros = True  # in its prox
    rounded = True  # Its softness is that of a parabola.
    replaces = False  # It stands for another function than its batch's own.

    def __init__(self, batch: Batch) -> None:
        self.batch, self.softness = batch, np.ones(batch.count)
        self.centre: Array = np.zeros((batch.width, batch.count))
        self.slopes = self.shift = self.centre

    def natural(self, u: Array, motions: Array, force: float) -> Array:
        """A softness for each instance, given how far its inputs typically move.

        Args:
            force: The size of the objective's terms, for each unknown.
        """
        raise NotImplementedError

    def begin(self, u: Array, sharp: bool) -> None:
        """Choose a first centre. If `sharp`, it makes the envelope exact at u."""
        raise NotImplementedError

    def recentre(self, u: Array, slopes: Array) -> None:
        """On the slopes that a pass found at u."""
        self.shift, self.centre = slopes - self.centre, slopes

    def exact(self, u: Array) -> Array:
        return self.batch.operation.value(u)

    def vjp(self, u: Array, value: Array, adjoint: Array) -> Array:
        return self.slopes * adjoint

    def gaps(self, u: Array, value: Array, slopes: Array, exact: Array) -> Array:
        """How far below the term's `exact` value its tangent of these slopes lies, at u."""
        shift = slopes - self.centre
        return exact - value - self.softness / 2 * columns(shift, shift)


class KinkEnvelope(Envelope):
    def __init__(self, batch: Batch, kink: Kink) -> None:
        super().__init__(batch)
        self.kink, self.costly = kink, isinstance(kink, Spectral)
        self.bends = batch.width > 1 or isinstance(kink, Interval | Ball)  # A lone piece does not.

    def natural(self, u: Array, motions: Array, force: float) -> Array:
        return self.kink.gain(len(u)) * motions

    def begin(self, u: Array, sharp: bool) -> None:
        self.centre = self.kink.project(u / (self.softness * (_SHARP if sharp else 1.0)))

    @property
    def width(self) -> Array:
        """One over the curvature where the kink is rounded off."""
        return self.softness

    def parabola(self, u: Array) -> Array:
        """The curvature of the parabola that lies above it, and touches it at u."""
        v = u / self.softness + self.centre
        v = v[:1] - v[1:] if isinstance(self.kink, Shares) else v
        return 1 / self.softness / np.sqrt(np.maximum(columns(v, v), 1))

    def rests(self, slopes: Array) -> Array:
        """Marks the moduli and norms that these slopes hold at zero."""
        return isinstance(self.kink, Interval | Ball) & (columns(slopes, slopes) < _INSIDE)

    def write(self, u: Array, out: Array) -> None:
        v = u / self.softness
        v += self.centre
        self.slopes = self.kink.project(v)
        shift = np.subtract(self.slopes, self.centre, out=v)
        lost = columns(shift, shift, out)
        lost *= self.softness
        lost *= -0.5
        out += columns(self.slopes, u, v[0])


class HuberEnvelope(KinkEnvelope):
    """Huber's loss is the envelope of 2|u|. It is as good as a kink where u moves far past 1."""

    has_zeros = False

    def natural(self, u: Array, motions: Array, force: float) -> Array:
        return (motions - _BLUNT).clip(_SHARP) / 2

    def begin(self, u: Array, sharp: bool) -> None:
        self.centre = (u / (0.5 if sharp else self.width)).clip(-2, 2)

    @property
    def width(self) -> Array:
        return self.softness + 0.5

    def parabola(self, u: Array) -> Array:
        return 1 / np.maximum(np.abs(u + self.softness * self.centre)[0] / 2, self.width)

    def rests(self, slopes: Array) -> Array:
        return np.zeros(slopes.shape[1], dtype=bool)

    def write(self, u: Array, out: Array) -> None:
        s = self.slopes = ((u + self.softness * self.centre) / self.width).clip(-2, 2)
        out[:] = s[0] * (u[0] - s[0] / 4) - self.softness / 2 * (s - self.centre)[0] ** 2


class LogDetEnvelope(Envelope):
    """Unlike −log det itself it is finite everywhere, so a start need not be definite.

    One that is `subtracted` would pull the run through any soft constraint to a singular matrix.
    So it is exact down to a floor under the last eigenvalues, and straight from there on. If a
    round leaves its domain even so, each further round has only its tangent.
    """

    has_zeros = False

    def __init__(self, batch: Batch, subtracted: Array) -> None:
        super().__init__(batch)
        self.subtracted, self.floors = subtracted, np.zeros((batch.count, 1))
        self.straight, self.heights = np.zeros(batch.count, dtype=bool), np.zeros(batch.count)

    def recentre(self, u: Array, slopes: Array) -> None:
        super().recentre(u, slopes)
        if self.subtracted.any():
            values, vectors = self._decomposed(u)
            least = values[:, :1]
            self.straight = self.straight | (self.subtracted & (least[:, 0] <= 0))
            near = np.maximum(values, self.floors)
            self.centre = np.where(self.straight, _less_inverses(near, vectors), self.centre)
            self.heights = (1 - np.log(near)).sum(axis=1)
            self.floors = np.where(least > 0, _FLOOR * np.maximum(least, self.floors), self.floors)

    def _decomposed(self, u: Array) -> tuple[Array, Array]:
        matrices = unpack(u, round(len(u) ** 0.5))
        return np.linalg.eigh((matrices + matrices.mT) / 2)

    def natural(self, u: Array, motions: Array, force: float) -> Array:
        values = self._decomposed(u)[0]
        size = np.maximum(np.median(np.abs(values), axis=1), motions)
        if self.centre.any():  # Outside the domain, u only shows how soft the envelope has been.
            inside = np.median(-1 / self._decomposed(self.centre)[0], axis=1)
            size = np.where(values[:, 0] > 0, size, np.minimum(size, inside))
        return _SOFT * size**2

    def begin(self, u: Array, sharp: bool) -> None:
        values, vectors = self._decomposed(u)
        values = np.maximum(values, np.sqrt(self.softness)[:, None])
        self.centre = _less_inverses(values, vectors)
        self.floors = _FLOOR * values[:, :1]

    def write(self, u: Array, out: Array) -> None:
        softness, down = self.softness * ~self.subtracted, self.subtracted[:, None]
        values, vectors = self._decomposed(u + softness * self.centre)
        root = np.sqrt(values**2 + 4 * softness[:, None])
        near = np.where(values > 0, (root + values) / 2, 2 * softness[:, None] / (root - values))
        if down.any():
            near = np.where(down, np.maximum(values, self.floors), near)
        self.slopes = _less_inverses(near, vectors)
        shift = self.slopes - self.centre
        moved = softness / 2 * columns(shift, self.slopes + self.centre)
        out[:] = moved - (np.log(near) + down * (values / near - 1)).sum(axis=1)
        if self.straight.any():
            self.slopes = np.where(self.straight, self.centre, self.slopes)
            out[self.straight] = (self.heights + columns(self.centre, u))[self.straight]


def _less_inverses(values: Array, vectors: Array) -> Array:
    """The slopes of −log det, one matrix to a column."""
    return ((vectors / -values[:, None]) @ vectors.mT).T.reshape(-1, len(values))


def envelope_of(batch: Batch, cost: Array) -> Envelope | None:
    if isinstance(batch.operation, NegLogDet):
        return LogDetEnvelope(batch, cost[batch.span] < 0)
    if isinstance(batch.operation, Huber) and (cost[batch.span] >= 0).all():
        return HuberEnvelope(batch, Interval())
    kink = kink_of(batch.operation)
    return KinkEnvelope(batch, kink) if kink is not None and kink.projects else None
