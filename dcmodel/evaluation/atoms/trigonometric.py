"""The smooth functions of `cvxpy.nlp`, which are neither convex nor concave."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from dcmodel.evaluation.context import Context, lowers
from dcmodel.evaluation.form import Form
from dcmodel.evaluation.operation import Curvature, Operation, inside
from dcmodel.records import Array

Derivative = Callable[[Array, Array], Array]  # of the input u and the value f


def _density(u: Array, f: Array) -> Array:
    return np.exp(-(u**2) / 2) / math.sqrt(math.tau)


def _tan(u: Array) -> Array:
    return np.where(np.abs(u) < math.pi / 2, np.tan(u), np.copysign(np.inf, u))


_FUNCTIONS: dict[str, tuple[Callable[[Array], Array], Derivative, Derivative]] = {
    "sin": (np.sin, lambda u, f: np.cos(u), lambda u, f: -f),
    "cos": (np.cos, lambda u, f: -np.sin(u), lambda u, f: -f),
    "tan": (_tan, lambda u, f: 1 + f**2, lambda u, f: 2 * f * (1 + f**2)),
    "sinh": (np.sinh, lambda u, f: np.cosh(u), lambda u, f: f),
    "tanh": (np.tanh, lambda u, f: np.cosh(u) ** -2, lambda u, f: -2 * f * np.cosh(u) ** -2),
    "asinh": (np.arcsinh, lambda u, f: 1 / np.hypot(1, u), lambda u, f: -u / np.hypot(1, u) ** 3),
    "atanh": (
        lambda u: np.arctanh(u.clip(-1, 1)),
        lambda u, f: 1 / inside(1 - u**2),
        lambda u, f: 2 * u / inside(1 - u**2) ** 2,
    ),
    "normcdf": (special.ndtr, _density, lambda u, f: -u * _density(u, f)),
}


@dataclass(frozen=True)
class Elementary(Operation):
    """The function of this name in `cvxpy.nlp`."""

    name: str
    convex = False
    smooth = True

    def __post_init__(self) -> None:
        vars(self)["monotone"] = int(self.name not in ("sin", "cos"))

    def value(self, u: Array) -> Array:
        return _FUNCTIONS[self.name][0](u[0])

    def subgradient(self, u: Array, value: Array) -> Array:
        return _FUNCTIONS[self.name][1](u, value[None])

    def curvature(self, u: Array, value: Array) -> Curvature:
        return Curvature(_FUNCTIONS[self.name][2](u, value[None]))

    def reach(self, u: Array, change: Array) -> Array:
        levels_off = self.name in ("tanh", "asinh", "normcdf")
        return np.maximum(np.abs(u), 1.0) if levels_off else np.ones_like(u)


@lowers(*(getattr(cp.nlp, name) for name in _FUNCTIONS))
def elementary(context: Context, node: Any) -> Form:
    return context.each(Elementary(type(node).__name__), context.form(node.args[0]))
