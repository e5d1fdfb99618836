"""The barrier −log det S of semidefinite cones of one size, each a packed matrix."""

import math

import numpy as np

from dcmodel.evaluation.passes.entries import Places
from dcmodel.records import Array
from dcmodel.reductions.smooth import Cones
from dcmodel.terms.liftings import packed, triangle


class Semidefinite:
    """The cones' rows, with the `places` in the Hessian at which they couple the n unknowns."""

    def __init__(self, cones: Cones, jacobian: Places, n: int) -> None:
        self.rows, self.count, self.size = cones
        rows, columns, self.weights = triangle(cones.size)
        self.identity = np.tile(1.0 * (rows == columns), cones.count)
        self.spread = np.empty((cones.size, cones.size), dtype=np.intp)
        self.spread[rows, columns] = self.spread[columns, rows] = np.arange(rows.size)

        # Each cone has a slot for every unknown that it reads. Those that read fewer are padded.
        self.entries = slice(*jacobian.rows.searchsorted([self.rows.start, self.rows.stop]))
        cone, entry = np.divmod(jacobian.rows[self.entries] - self.rows.start, rows.size)
        keys, key = np.unique(cone * n + jacobian.columns[self.entries], return_inverse=True)
        owner, unknown = np.divmod(keys, n)
        slot = np.arange(keys.size) - owner.searchsorted(owner)
        self.slots = int(slot.max(initial=0)) + 1
        self.targets = (cone * self.slots + slot[key]) * rows.size + entry
        unknowns = np.full((cones.count, self.slots), -1)
        unknowns[owner, slot] = unknown
        self.coupled = np.nonzero((unknowns[:, :, None] >= 0) & np.tri(self.slots, dtype=bool))
        cone, left, right = self.coupled
        self.places = Places(unknowns[cone, left], unknowns[cone, right])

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
        slopes = np.zeros(self.count * self.slots * self.weights.size)
        slopes[self.targets] = jacobian[self.entries]
        matrices = self.matrices(slopes).reshape(self.count, self.slots, self.size, self.size)
        white = whitening[:, None] @ matrices @ whitening[:, None].mT
        rows = packed(white.reshape(-1, self.size, self.size)).T.reshape(self.count, self.slots, -1)
        return (rows @ rows.mT)[self.coupled]
