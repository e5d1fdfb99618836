"""The set in which the primal-dual method keeps its gaps and their multipliers.

A second-order cone behaves like two gaps, which are its eigenvalues (s₀ ± ‖s₁‖)/√2. Its steps are
scaled as by Nesterov and Todd (1997). In the frame of that scaling each of its rows has a softness
of its own, as a scalar row has, and no digits are lost between the stiff and the soft ones.
"""

import math
from collections.abc import Callable

import numpy as np

from dcmodel.records import Array
from dcmodel.solvers.interior.cones import SecondOrder

_OFF_CENTRE = 1e10  # the most by which a product of gap and multiplier may differ from μ
_ROOT = math.sqrt(0.5)
_TINY = 1e-300
_ROUNDING = 1e-15  # of a cone's larger eigenvalue: the least that its other counts as


def straight(v: Array, move: Array, length: float) -> Array:
    return v + move if length == 1 else v + length * move


class Orthant:
    """Gaps that are all scalar."""

    def __init__(self, count: int) -> None:
        self.identity = np.ones(count)

    def log(self, s: Array) -> float:
        return float(np.log(s).dot(self.identity))

    def least(self, s: Array) -> Array:
        """For each entry, the least eigenvalue of its cone."""
        return s

    def widen(self, s: Array, room: Array) -> None:
        np.maximum(s, room, out=s)

    def apply(self, function: Callable[[Array], Array], v: Array) -> Array:
        """To each eigenvalue."""
        return function(v)

    def at_least(self, v: Array, floor: Array) -> Array:
        return np.maximum(v, floor)

    def products(self, s: Array, z: Array) -> Array:
        """On the central path, these all equal μ."""
        return s * z

    def softness(self, s: Array, z: Array) -> Array:
        """How far each gap gives way under a unit force. It also sets the frames."""
        return s / z

    def entries(self, jacobian: Array) -> Array:
        """Those of Newton's matrix, in the frames."""
        return jacobian

    def turned(self, v: Array, back: bool = False) -> Array:
        """Into the frames, for a vector that ends as the gaps do."""
        return v

    def fall(self, v: Array, move: Array) -> float:
        """One over the step at which it would reach the boundary."""
        shares = move / v
        return -shares.item(shares.argmin())

    def along(self, v: Array, move: Array, length: float) -> Array:
        return straight(v, move, length)

    def near_centre(self, z: Array, central: Array) -> Array:
        return np.minimum(np.maximum(z, central / _OFF_CENTRE), central * _OFF_CENTRE)


def _norms(cones: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", cones[:, 1:], cones[:, 1:]))


def _eigenvalues(cones: Array) -> Array:
    """The larger ones, and then the smaller."""
    norms = _norms(cones)
    return _ROOT * np.stack([cones[:, 0] + norms, cones[:, 0] - norms])


def _inside(cones: Array) -> Array:
    """The eigenvalues of points that only rounding may have put on the boundary."""
    values = _eigenvalues(cones)
    return np.maximum(values, _ROUNDING * values[0])


class WithCones(Orthant):
    """Its last gaps are second-order cones."""

    def __init__(self, count: int, cones: SecondOrder) -> None:
        super().__init__(count)
        self.cones, self.tail = cones, cones.count * cones.size
        self.frames = np.tile(np.eye(cones.size), (cones.count, 1, 1))
        self._of(self.identity)[:] = self.frames[:, 0] / _ROOT

    def _of(self, v: Array) -> Array:
        return v[-self.tail :].reshape(-1, self.cones.size)

    def _joined(self, scalars: Array, cones: Array) -> Array:
        return np.concatenate([scalars, cones.ravel()])

    def log(self, s: Array) -> float:
        return float(np.log(self._joined(s[: -self.tail], _inside(self._of(s)))).sum())

    def least(self, s: Array) -> Array:
        return self._joined(s[: -self.tail], _inside(self._of(s))[1].repeat(self.cones.size))

    def widen(self, s: Array, room: Array) -> None:
        super().widen(s[: -self.tail], room[: -self.tail])

    def apply(self, function: Callable[[Array], Array], v: Array) -> Array:
        cones = self._of(v)
        values = _eigenvalues(cones)
        rounding = _ROUNDING * np.abs(values[0])
        high, low = _ROOT * function(np.where(np.abs(values) < rounding, rounding, values))
        new = cones * ((high - low) / np.maximum(_norms(cones), _TINY))[:, None]
        new[:, 0] = high + low
        return self._joined(function(v[: -self.tail]), new)

    def at_least(self, v: Array, floor: Array) -> Array:
        """A cone is raised until its smaller eigenvalue is that of the floor."""
        raised, cones = np.maximum(v, floor), self._of(v)
        lack = _eigenvalues(self._of(floor))[1] - _eigenvalues(cones)[1]
        self._of(raised)[:] = cones + lack.clip(0)[:, None] * self._of(self.identity)
        return raised

    def products(self, s: Array, z: Array) -> Array:
        mean = np.einsum("ij,ij->i", self._of(s), self._of(z)) / 2
        product = (_inside(self._of(s)) * _inside(self._of(z))).prod(axis=0)
        high = np.maximum(mean, np.sqrt(product)) + np.sqrt((mean**2 - product).clip(0))
        return self._joined(s[: -self.tail] * z[: -self.tail], np.stack([high, product / high]))

    def softness(self, s: Array, z: Array) -> Array:
        of_s, of_z = (np.sqrt(2 * _inside(self._of(v)).prod(axis=0))[:, None] for v in (s, z))
        gaps, duals = self._of(s) / of_s, self._of(z) / of_z
        overlap = np.einsum("ij,ij->i", gaps, duals).clip(1)
        between = (gaps - duals) / np.sqrt(2 + 2 * overlap)[:, None]
        norms = _norms(between)
        self._set_frames(between[:, 1:], norms)
        stretch, own = (norms + np.hypot(norms, 1)) ** 2, (of_s / of_z).repeat(self.cones.size, 1)
        own[:, 0] *= stretch
        own[:, 1] /= stretch
        return self._joined(s[: -self.tail] / z[: -self.tail], own)

    def _set_frames(self, axes: Array, norms: Array) -> None:
        """Each has the rows (1, ±axis)/√2, and then any that are square to those."""
        mirror = axes / np.maximum(norms, _TINY)[:, None]
        signs = np.where(mirror[:, 0] < 0, -1.0, 1.0)
        mirror[:, 0] += signs
        mirror /= np.linalg.norm(mirror, axis=1, keepdims=True)
        self.frames[:, 1:, 1:] = np.eye(axes.shape[1]) - 2 * mirror[:, :, None] * mirror[:, None]
        self.frames[:, 1, 1:] *= _ROOT * signs[:, None]
        self.frames[:, 0, 1:], self.frames[:, :2, 0] = -self.frames[:, 1, 1:], _ROOT

    def entries(self, jacobian: Array) -> Array:
        return self.cones.turned(jacobian, self.frames)

    def turned(self, v: Array, back: bool = False) -> Array:
        new = np.einsum("iab,ia->ib" if back else "iab,ib->ia", self.frames, self._of(v))
        return self._joined(v[: -self.tail], new)

    def _rates(self, v: Array, move: Array) -> Array:
        """Of the cones' eigenvalues."""
        cones, moves = self._of(v), self._of(move)
        along = np.einsum("ij,ij->i", cones[:, 1:], moves[:, 1:]) / np.maximum(_norms(cones), _TINY)
        return _ROOT * np.stack([moves[:, 0] + along, moves[:, 0] - along])

    def fall(self, v: Array, move: Array) -> float:
        shares = self._rates(v, move) / _inside(self._of(v))
        return -float(self._joined(move[: -self.tail] / v[: -self.tail], shares).min())

    def along(self, v: Array, move: Array, length: float) -> Array:
        """A cone keeps the smaller eigenvalue that was foreseen. A straight step could slide only
        a tiny way along its boundary."""
        new, foreseen = v + length * move, _inside(self._of(v)) + length * self._rates(v, move)
        cones = self._of(new)
        cones[:, 0] = np.maximum(cones[:, 0], _norms(cones) + foreseen.min(axis=0) / _ROOT)
        return new

    def near_centre(self, z: Array, central: Array) -> Array:
        return self._joined(super().near_centre(z, central)[: -self.tail], self._of(z))
