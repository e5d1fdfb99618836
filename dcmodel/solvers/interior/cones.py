"""Cones of one size in Newton's matrix: second-order ones, and the barrier −log det S."""

import math

import numpy as np

from dcmodel.evaluation.passes.entries import Places
from dcmodel.records import Array
from dcmodel.reductions.smooth import Cones
from dcmodel.terms.liftings import packed, triangle


class _Slots:
    """Each cone has a slot for every one of the n unknowns that it reads, or else a spare one."""

    def __init__(self, cones: Cones, jacobian: Places, n: int) -> None:
        self.rows, self.count, self.size = cones
        self.height = (self.rows.stop - self.rows.start) // self.count
        self.entries = slice(*jacobian.rows.searchsorted([self.rows.start, self.rows.stop]))
        cone, entry = np.divmod(jacobian.rows[self.entries] - self.rows.start, self.height)
        keys, key = np.unique(cone * n + jacobian.columns[self.entries], return_inverse=True)
        owner, unknown = np.divmod(keys, n)
        slot = np.arange(keys.size) - owner.searchsorted(owner)
        self.slots = int(slot.max(initial=0)) + 1
        self.targets = (cone * self.slots + slot[key]) * self.height + entry
        self.unknowns = np.full((self.count, self.slots), -1)
        self.unknowns[owner, slot] = unknown

    def slopes(self, jacobian: Array) -> Array:
        """Of each cone's rows, for each slot."""
        slopes = np.zeros(self.count * self.slots * self.height)
        slopes[self.targets] = jacobian[self.entries]
        return slopes.reshape(self.count, self.slots, self.height)


class SecondOrder(_Slots):
    """Their rows come last. Once those are `turned`, the Jacobian has these `places`."""

    def __init__(self, cones: Cones, jacobian: Places, n: int) -> None:
        super().__init__(cones, jacobian, n)
        self.used = np.flatnonzero(self.unknowns >= 0)
        rows = self.rows.start + (self.used // self.slots * self.size)[:, None]
        own = rows + np.arange(self.size), self.unknowns.ravel()[self.used].repeat(self.size)
        self.places = Places(
            *(np.append(a[: self.entries.start], b) for a, b in zip(jacobian, own))
        )

    def turned(self, jacobian: Array, frames: Array) -> Array:
        slopes = (self.slopes(jacobian) @ frames.mT).reshape(-1, self.size)
        return np.append(jacobian[: self.entries.start], slopes[self.used])


class Semidefinite(_Slots):
    """Packed matrices, with the `places` in the Hessian at which they couple the unknowns."""

    def __init__(self, cones: Cones, jacobian: Places, n: int) -> None:
        super().__init__(cones, jacobian, n)
        rows, columns, self.weights = triangle(cones.size)
        self.identity = np.tile(1.0 * (rows == columns), cones.count)
        self.spread = np.empty((cones.size, cones.size), dtype=np.intp)
        self.spread[rows, columns] = self.spread[columns, rows] = np.arange(rows.size)
        self.coupled = np.nonzero((self.unknowns[:, :, None] >= 0) & np.tri(self.slots, dtype=bool))
        cone, left, right = self.coupled
        self.places = Places(self.unknowns[cone, left], self.unknowns[cone, right])

    def matrices(self, v: Array) -> Array:
        return (v.reshape(-1, self.weights.size) / self.weights)[:, self.spread]

    def least(self, s: Array) -> Array:
        """The least eigenvalue of each."""
        return np.linalg.eigvalsh(self.matrices(s))[:, 0]

    def log_det(self, s: Array) -> float:
        """−∞ outside the cones."""
        try:
            roots = np.linalg.cholesky(self.matrices(s))
        except np.linalg.LinAlgError:
            return -math.inf
        return 2 * float(np.log(roots.diagonal(0, 1, 2)).sum())

    def whitening(self, s: Array) -> Array:
        """An R with RSRᵀ = I for each."""
        return np.linalg.inv(np.linalg.cholesky(self.matrices(s)))

    def inverse(self, whitening: Array) -> Array:
        return packed(whitening.mT @ whitening).T.ravel()

    def weighted(self, whitening: Array, v: Array) -> Array:
        """S⁻¹VS⁻¹, which is the barrier's Hessian times v."""
        white = whitening @ self.matrices(v) @ whitening.mT
        return packed(whitening.mT @ white @ whitening).T.ravel()

    def curvature(self, whitening: Array, jacobian: Array) -> Array:
        """Jᵀ·weighted(J), at the `places`."""
        matrices = self.matrices(self.slopes(jacobian))
        matrices = matrices.reshape(self.count, self.slots, self.size, self.size)
        white = whitening[:, None] @ matrices @ whitening[:, None].mT
        rows = packed(white.reshape(-1, self.size, self.size)).T.reshape(self.count, self.slots, -1)
        return (rows @ rows.mT)[self.coupled]
