"""Cone constraints as convex rows, and their dual values from those rows' multipliers."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

from dcmodel.errors import ModelError
from dcmodel.evaluation.atoms.exponential import RelEntr
from dcmodel.evaluation.atoms.norms import Norm2
from dcmodel.evaluation.atoms.powers import NegGeoMean
from dcmodel.evaluation.atoms.spectral import LargestEigenvalues
from dcmodel.evaluation.operation import Operation
from dcmodel.expressions.constants import constant_value, dense
from dcmodel.expressions.internals import RSOC
from dcmodel.expressions.printing import show_constraint
from dcmodel.records import Array

# For cone i, whose atom is of this kind and has this input: the solver's multiplier of that input.
InputMultiplier = Callable[[int, type[Operation], Array | None], Array | None]


def cone_rows(constraint: Any) -> list[cp.Expression]:
    """Expressions that are all at most zero just where the arguments lie in the cone."""
    kind, args = type(constraint), constraint.args
    if kind is kinds.PSD:
        return [cp.lambda_max(-args[0])]
    if kind is kinds.SOC:
        axis = constraint.axis if args[1].ndim == 2 else None
        return [cp.pnorm(args[1], 2, axis=axis) - args[0]]
    if kind is RSOC:
        return cone_rows(_unrotated(constraint))
    if kind is kinds.ExpCone:
        x, y, z = args
        return [x + cp.rel_entr(y, z), -y, -z]
    if isinstance(constraint, kinds.PowCone3D | kinds.PowConeND):
        bases, z, alpha = _power_cones(constraint)
        if not ((alpha > 0).all() and np.allclose(alpha.sum(axis=0), 1)):
            raise ModelError("The exponents of a power cone must be positive and add up to 1.")
        # A negative constant fails the last row. Its mean must not be NaN before that is seen.
        kept = cp.pos(bases) if bases.is_constant() else bases
        approx = isinstance(constraint, kinds.power.PowCone3DApprox)
        means = cp.hstack(
            [cp.geo_mean(kept[:, j], list(alpha[:, j]), approx=approx) for j in range(z.size)]
        )
        return [z - means, -z - means, -bases]
    raise ModelError(
        f"The constraint {show_constraint(constraint)} is of a kind that dcmodel cannot take. "
        "Write it with atoms and <=, == or >>."
    )


def _unrotated(constraint: Any) -> cp.Constraint:
    """‖x‖² ≤ 2tu with t, u ≥ 0 says that the norm of (t − u, √2·x) is at most t + u."""
    t, u = (cp.vec(arg, order="F") for arg in constraint.args[:2])
    x = constraint.args[2].T if constraint.axis else constraint.args[2]
    return cp.SOC(t + u, cp.vstack([t - u, 2**0.5 * cp.reshape(x, (-1, t.size), order="F")]))


def _power_cones(constraint: Any) -> tuple[cp.Expression, cp.Expression, Array]:
    """The bases and their exponents, with a column for each cone, and the vector they bound."""
    z = cp.vec(constraint.args[-1], order="F")
    alpha = dense(constant_value(constraint.alpha))
    if isinstance(constraint, kinds.PowCone3D):
        alpha = np.broadcast_to(alpha.ravel(order="F"), z.shape)
        bases = cp.vstack([cp.vec(arg, order="F") for arg in constraint.args[:2]])
        return bases, z, np.stack([alpha, 1 - alpha])
    bases = constraint.args[0]
    if constraint.axis == 1:
        bases, alpha = bases.T, alpha.T
    return cp.reshape(bases, (-1, z.size), order="F"), z, alpha.reshape(-1, z.size)


def cone_dual(constraint: Any, rows: list[Array], known: InputMultiplier) -> Any:
    """The dual value, laid out for `save_dual_value`. The variables must hold the solution.

    Args:
        rows: The multipliers of each expression of `cone_rows`.
    """

    def on_input(i: int, operation: Operation, u: Array, multiplier: float) -> Array:
        # Away from a cone's edges the gradient tells as much as the solver.
        given, column = known(i, type(operation), u[:, i]), u[:, i, None]
        if given is not None:
            return given
        return multiplier * operation.subgradient(column, operation.value(column))[:, 0]

    kind, cones = type(constraint), range(rows[0].size)
    if kind is kinds.PSD:
        return _semidefinite_dual(
            constraint.args[0], [known(i, LargestEigenvalues, None) for i in cones]
        )
    if kind is kinds.SOC:
        vectors = np.asarray(constraint.args[1].value)
        u = (vectors.T if constraint.axis else vectors).reshape(-1, len(cones))
        inputs = [on_input(i, Norm2(), u, rows[0][i]) for i in cones]
        return np.column_stack([rows[0], -np.array(inputs)])
    if kind is RSOC:
        dual = cone_dual(_unrotated(constraint), rows, known)
        return [dual[:, 0] + dual[:, 1], dual[:, 0] - dual[:, 1], 2**0.5 * dual[:, 2:]]
    if kind is kinds.ExpCone:
        u = np.stack([np.ravel(arg.value, order="F") for arg in constraint.args[1:]])
        inputs = [on_input(i, RelEntr(), u, rows[0][i]) for i in cones]
        return np.column_stack([-rows[0], np.column_stack(rows[1:]) - np.array(inputs)])
    if isinstance(constraint, kinds.PowCone3D | kinds.PowConeND):
        bases, _, alpha = _power_cones(constraint)
        u, both = bases.value, rows[0] + rows[1]
        inputs = [on_input(i, NegGeoMean(tuple(alpha[:, i]), False), u, both[i]) for i in cones]
        signs = rows[2].reshape(alpha.shape, order="F")
        return np.vstack([signs - np.array(inputs).T, rows[1] - rows[0]])
    return None


def _semidefinite_dual(matrix: cp.Expression, inputs: list[Any]) -> Array | None:
    if matrix.is_constant():
        return np.zeros(matrix.shape)
    if any(entries is None for entries in inputs):
        return None
    n = matrix.shape[-1]
    duals = np.reshape(inputs, (len(inputs), round(inputs[0].size ** 0.5), -1)).mT
    if duals.shape[-1] > n:  # A complex matrix entered as a real one of twice its size.
        real = duals[:, :n, :n] + duals[:, n:, n:]
        duals = real + 1j * (duals[:, n:, :n] - duals[:, :n, n:])
    return duals.reshape(matrix.shape, order="F")
