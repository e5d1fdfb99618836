"""The atoms that jump. No descent can follow them, so they are refused with a rewrite."""

import cvxpy as cp

from dcmodel.errors import ModelError
from dcmodel.expressions.printing import show

_REWRITES = {
    cp.ceil: "Use an integer variable n in its place, with u <= n and n <= u + 1 - 1e-6.",
    cp.floor: "Use an integer variable n in its place, with n <= u and u <= n + 1 - 1e-6.",
    cp.sign: (
        "Use 2 * b - 1 in its place, for a Boolean variable b, with u <= M * b and "
        "u >= -M * (1 - b), where M bounds |u|."
    ),
    cp.length: (
        "Use cp.sum(b) in its place, for a Boolean vector b, with cp.abs(u) <= M * b and "
        "b[1:] <= b[:-1], where M bounds |u|."
    ),
}


class Jump(ModelError):
    """A model that is not continuous."""


def refuse_jump(node: cp.Expression) -> None:
    if type(node) in _REWRITES and not node.is_constant():
        raise Jump(
            f"{show(node)} jumps, so it has no slope to follow. Call its argument u. "
            f"{_REWRITES[type(node)]}"
        )
