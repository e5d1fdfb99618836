"""Smooth stand-ins for the terms that have a prox: their Moreau envelopes, centred on multipliers.

With the softness μ and the centre y, φ(u) becomes min φ(p) + ⟨y, u − p⟩ + ‖u − p‖²/2μ. That is
exact where y is a subgradient. The centre does not include the term's weight, so the term may
stand inside another, or in a constraint, or be subtracted.
"""

import numpy as np

from dcmodel.evaluation.atoms.spectral import NegLogDet, unpack
from dcmodel.evaluation.graph import Batch
from dcmodel.evaluation.operation import Operation
from dcmodel.records import Array
from dcmodel.terms.kinks import Kink, Spectral, kink_of

_SHARP = 1e-9  # of the softness, at which a projection gives a subgradient at u itself
_SOFT = 0.1  # of a typical eigenvalue's square: the first softness of −log det


def columns(a: Array, b: Array) -> Array:
    """The inner product of each pair of columns."""
    return a[0] * b[0] if len(a) == 1 else np.einsum("ij,ij->j", a, b)


class Envelope(Operation):
    """It takes a batch's place on a tape, and keeps the `slopes` of the last pass."""

    costly = True  # It needs a decomposition.
    has_zeros = True  # in its prox
    replaces = False  # It stands for another function than its batch's own.

    def __init__(self, batch: Batch) -> None:
        self.batch, self.softness = batch, np.ones(batch.count)
        self.centre = self.slopes = self.shift = np.zeros((batch.width, batch.count))

    def natural(self, u: Array, motions: Array, force: float) -> Array:
        """A softness for each instance, given how far its inputs typically move.

        Args:
            force: The size of the objective's terms, for each unknown.
        """
        raise NotImplementedError

    def tangent(self, u: Array, sharp: bool) -> Array:
        """A first centre. If `sharp`, it makes the envelope exact at u."""
        raise NotImplementedError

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

    def natural(self, u: Array, motions: Array, force: float) -> Array:
        return self.kink.gain(len(u)) * motions

    def tangent(self, u: Array, sharp: bool) -> Array:
        return self.kink.project(u / (self.softness * (_SHARP if sharp else 1.0)))

    def write(self, u: Array, out: Array) -> None:
        v = u / self.softness
        v += self.centre
        self.slopes = self.kink.project(v)
        shift = np.subtract(self.slopes, self.centre, out=v)
        np.subtract(columns(self.slopes, u), self.softness / 2 * columns(shift, shift), out=out)


class LogDetEnvelope(Envelope):
    """Unlike −log det itself it is finite everywhere, so a start need not be definite."""

    has_zeros = False

    def _decomposed(self, u: Array) -> tuple[Array, Array]:
        matrices = unpack(u, round(len(u) ** 0.5))
        return np.linalg.eigh((matrices + matrices.mT) / 2)

    def natural(self, u: Array, motions: Array, force: float) -> Array:
        return np.maximum(np.median(np.abs(self._decomposed(u)[0]), axis=1), motions) ** 2 * _SOFT

    def tangent(self, u: Array, sharp: bool) -> Array:
        values, vectors = self._decomposed(u)
        values = np.maximum(values, np.sqrt(self.softness)[:, None])
        return ((vectors / -values[:, None]) @ vectors.mT).T.reshape(u.shape)

    def write(self, u: Array, out: Array) -> None:
        values, vectors = self._decomposed(u + self.softness * self.centre)
        softness = self.softness[:, None]
        root = np.sqrt(values**2 + 4 * softness)
        near = np.where(values > 0, (root + values) / 2, 2 * softness / (root - values))
        self.slopes = ((vectors / -near[:, None]) @ vectors.mT).T.reshape(u.shape)
        shift = self.slopes - self.centre
        moved = self.softness / 2 * columns(shift, self.slopes + self.centre)
        out[:] = moved - np.log(near).sum(axis=1)


def envelope_of(batch: Batch) -> Envelope | None:
    if isinstance(batch.operation, NegLogDet):
        return LogDetEnvelope(batch)
    kink = kink_of(batch.operation)
    return KinkEnvelope(batch, kink) if kink is not None and kink.projects else None
