"""Indefinite quadratic forms."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.errors import ModelError
from dcmodel.expressions.constants import constant_value, dense, first_bad_entry
from dcmodel.expressions.definiteness import DENSE_LIMIT, definiteness, largest_eigenvalue
from dcmodel.expressions.printing import show
from dcmodel.expressions.walk import has_parameters
from dcmodel.modeling.splitting.splitter import Difference, Splitter, fit, splits
from dcmodel.records import Array

_SAFETY = 1e-9  # added to a shift, so that rounding leaves the shifted matrix semidefinite
_NEARLY_CONVEX = 0.1  # the ratio of the extreme eigenvalues
_NULL = 1e-14  # an eigenvalue that is only rounding


def _form(u: cp.Expression, matrix: Any) -> cp.Expression:
    return cp.quad_form(u, matrix, assume_PSD=True)


def _weighted_squares(u: cp.Expression, weights: Array) -> cp.Expression | None:
    if not weights.any():
        return None
    return weights @ cp.square(cp.abs(u) if u.is_complex() else u)


def split_quadratic(u: cp.Expression, matrix: Any, polarity: int, cheap: bool) -> Difference:
    """uᵀQu for an affine vector u and a Hermitian matrix of numbers."""
    fault = first_bad_entry(matrix)
    if fault:
        raise ModelError(f"The matrix of the quadratic in {show(u)} has {fault}.")
    if polarity < 0:
        return split_quadratic(u, -matrix, 1, cheap).negated()
    diagonal = matrix.diagonal().real
    sums = np.asarray(abs(matrix).sum(axis=1)).ravel()
    if np.array_equal(sums, np.abs(diagonal)):
        return Difference(*(_weighted_squares(u, side.clip(0)) for side in (diagonal, -diagonal)))
    convex, concave = definiteness(matrix)
    if convex or concave:
        return Difference(_form(u, matrix), None) if convex else Difference(None, _form(u, -matrix))

    # Shift by a multiple of the row sums, which suits variables in different units.
    root = 1 / np.sqrt(np.where(sums > 0, sums, 1.0))
    balanced = matrix * root[:, None] * root
    balanced = balanced.tocsr() if sp.issparse(balanced) else balanced
    top, bottom = (largest_eigenvalue(side) + _SAFETY for side in (balanced, -balanced))
    # A diagonal g is solved in closed form, but is a poor model of a nearly convex quadratic.
    diagonal_g = cheap and polarity > 0 and bottom > _NEARLY_CONVEX * top
    if not diagonal_g and u.size <= DENSE_LIMIT:
        values, vectors = np.linalg.eigh(dense(balanced))
        factors = (vectors * np.sqrt(np.abs(values))).conj().T / root
        sides = (factors[values > _NULL], factors[values < -_NULL])
        return Difference(*(cp.sum_squares(side @ u) if side.size else None for side in sides))
    shift = sp.diags_array(sums) if sp.issparse(matrix) else np.diag(sums)
    if diagonal_g or (polarity == 0 and top < bottom):
        return Difference(_weighted_squares(u, top * sums), _form(u, top * shift - matrix))
    return Difference(_form(u, matrix + bottom * shift), _weighted_squares(u, bottom * sums))


@splits(cp.QuadForm)
def quad_form(splitter: Splitter, node: Any) -> Difference:
    u, matrix = fit(node.args[0], (node.args[0].size,)), node.args[1]
    polarity = splitter.polarity[id(node)]
    if not u.is_affine():
        parts = splitter.split(cp.sum(cp.multiply(u, matrix @ u)))
    elif has_parameters(matrix):
        matrix = matrix if polarity >= 0 else -matrix
        shift = cp.pos(cp.lambda_max(matrix)) * (1 + _SAFETY)
        parts = Difference(shift * cp.sum_squares(u), _form(u, shift * np.eye(u.size) - matrix))
        parts = parts if polarity >= 0 else parts.negated()
    else:
        parts = split_quadratic(u, constant_value(matrix), polarity, splitter.cheap)
    return parts.map(lambda part: fit(part, node.shape))
