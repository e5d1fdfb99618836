"""Warnings about a model that is valid, but probably not what was meant."""

import sys
import warnings

from cvxpy.atoms.elementwise.power import Power

from dcmodel.expressions.printing import show
from dcmodel.modeling.model import Model
from dcmodel.modeling.splitting.signs import Signs


def warn_of_hidden_signs(model: Model) -> None:
    """A whole power such as x**3 reads as a polynomial, but in CVXPY it also demands x ≥ 0."""
    signs = Signs(model.constraints)
    for condition in model.conditions:
        power = condition.owner
        if power is None or not isinstance(power, Power):
            continue
        base, p = power.args[0], float(power.p.value)
        if p > 1 and p.is_integer() and signs.of(base) <= 0:
            warnings.warn(
                f"In CVXPY, {show(power)} also demands {show(base)} >= 0. For either sign, write "
                f"dc.power({show(base)}, {p:g}). If you mean the limit, state it as a constraint.",
                stacklevel=frames_to_caller(),
            )
            return


def warn_of_approximations(model: Model) -> None:
    """Two of CVXPY's functions are only fits. A convex model keeps the answer that CVXPY gives."""
    if model.approximations and not (
        model.objective.is_convex() and all(one.is_dcp() for one in model.constraints)
    ):
        for name in sorted(model.approximations):
            warnings.warn(
                f"cp.{name} is only an approximation, so the answer may be far off. Write "
                f"dc.{name}, which is exact.",
                stacklevel=frames_to_caller(),
            )


def frames_to_caller() -> int:
    """The `stacklevel` of the user's own line."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in (
        "dcmodel",
        "cvxpy",
    ):
        frame, level = frame.f_back, level + 1
    return level
