"""g and h as Python functions, checked at every call."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np

from dcmodel.algorithms.oracle import Frame, Oracle, Traits
from dcmodel.algorithms.protocol import ConvexModel, Point, Ray, SubproblemSolution, Tangent
from dcmodel.algorithms.sampling import Sampler
from dcmodel.errors import ModelError
from dcmodel.functions.local import finite_differences, nelder_mead, quasi_newton
from dcmodel.records import Array, Timings

Function = Callable[..., Any]
_LOCAL_ERROR = 1e-13  # of SciPy's minimum, relative to the terms of φ
_NEAR_ZERO = 1e-2  # of the start: the least size of a point that happens to be small


@dataclass
class Functions:
    """Implements `algorithms.factory.OracleFactory`. The functions see arrays shaped like `x0`."""

    g: Function
    h: Function
    x0: Array
    lower: Array
    upper: Array
    h_subgradient: Function | None = None
    g_gradient: Function | None = None
    argmin: Function | None = None

    def __post_init__(self) -> None:
        for name in ("g", "h", "h_subgradient", "g_gradient", "argmin"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name in "gh"):
                raise ModelError(
                    f"{name} must be a function, but it is of the type {type(function).__name__}. "
                    "For CVXPY expressions use Problem."
                )

    @cached_property
    def sampler(self) -> Sampler:
        n = self.x0.size
        entries = np.arange(n).reshape((1, len(np.atleast_1d(self.x0)), -1), order="F")
        lengths = np.full(n, float(np.abs(self.x0).max()) or 1.0)
        return Sampler(self.lower, self.upper, lengths, [entries])

    @cached_property
    def argmin_parameters(self) -> tuple[bool, bool]:
        """Whether `argmin` takes the current point, and whether it takes `prox`."""
        try:
            parameters = inspect.signature(self.argmin).parameters  # type: ignore[arg-type]
        except (TypeError, ValueError):
            return False, False
        required = [
            name
            for name, one in parameters.items()
            if one.default is one.empty and one.kind <= one.POSITIONAL_OR_KEYWORD and name != "prox"
        ]
        return len(required) > 1, "prox" in parameters

    def oracle(self, deadline: float) -> "FunctionOracle":
        return FunctionOracle(self, deadline)

    def unpack(self, x: Array) -> tuple[Array, dict[int, Array]]:
        return self.shaped(x), {}

    def shaped(self, x: Array) -> Array:
        """A copy, so that a function may do what it likes with it."""
        return x.reshape(self.x0.shape, order="F").copy()

    def number(self, name: str, x: Array) -> float:
        value = getattr(self, name)(self.shaped(x))
        if not isinstance(value, float):
            value = self._array(name, value, (), x).item()
        if math.isnan(value):
            raise self._fault(name, "NaN", x, "Return math.inf outside its domain.")
        return float(value)

    def vector(self, name: str, x: Array, *arguments: Any, **keywords: Any) -> Array:
        value = getattr(self, name)(self.shaped(x), *arguments, **keywords)
        array = self._array(name, value, self.x0.shape, x)
        if not np.isfinite(array).all():
            fault = "NaN" if np.isnan(array).any() else "infinity"
            raise self._fault(name, fault, x, "It must be finite.")
        return array.flatten(order="F")

    def _array(self, name: str, value: Any, shape: tuple[int, ...], x: Array) -> Array:
        wanted = f"It must return {f'an array of the shape {shape}' if shape else 'one number'}."
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise self._fault(name, f"{value!r:.40}", x, wanted)
        if array.squeeze().shape != tuple(length for length in shape if length != 1):
            raise self._fault(name, f"the shape {array.shape}", x, wanted)
        return array.astype(float).reshape(shape)

    def _fault(self, name: str, fault: str, x: Array, advice: str) -> ModelError:
        at = np.array2string(self.shaped(x), threshold=8, precision=6)
        return ModelError(f"{name} returned {fault} at {at}. {advice}")


class FunctionOracle(Oracle):
    frame, traits = Frame(), Traits()

    def __init__(self, functions: Functions, deadline: float) -> None:
        self.functions, self.deadline = functions, deadline
        self.timings = Timings()
        self.route = "argmin" if functions.argmin else "Nelder–Mead"
        if functions.g_gradient and not functions.argmin:
            self.route = "L-BFGS-B"

    def start(self, x0: Array) -> Point:
        point = self.evaluate(x0.clip(self.functions.lower, self.functions.upper))
        if point.objective == math.inf:
            raise ModelError("The objective is infinite at the start. Give an x0 in its domain.")
        self.first_magnitude = max(point.magnitude, 1.0)
        return point

    def evaluate(self, x: Array, near: Point | None = None) -> Point:
        began, functions = perf_counter(), self.functions
        point = Point(x, math.inf, 0.0)
        if (x >= functions.lower).all() and (x <= functions.upper).all():
            g = functions.number("g", x)
            h = functions.number("h", x) if g < math.inf else math.inf
            if h < math.inf:
                point = Point(x, g - h, abs(g) + abs(h))
        self.timings.evaluation += perf_counter() - began
        return point

    def adopt(self, x: Array) -> Point:
        return self.evaluate(x)

    def tangent(self, at: Point | Array) -> Tangent:
        began, functions = perf_counter(), self.functions
        x = (at.x if isinstance(at, Point) else at).clip(functions.lower, functions.upper)
        if functions.h_subgradient is not None:
            w = functions.vector("h_subgradient", x)
        else:
            w = finite_differences(lambda x: functions.number("h", x), x, self.sizes(x), functions)
        self.timings.evaluation += perf_counter() - began
        return Tangent(w)

    def argmin(self, model: ConvexModel) -> SubproblemSolution:
        began, functions = perf_counter(), self.functions
        w, x, prox = model.tangent.w, model.centre.x, model.prox

        def value(u: Array) -> float:
            d = u - x
            return functions.number("g", u) - w.dot(d) + (prox / 2 * d.dot(d) if prox else 0.0)

        def gradient(u: Array) -> Array:
            return functions.vector("g_gradient", u) - w + prox * (u - x)

        if functions.argmin is not None:
            y, noise = self._users_argmin(w + prox * x, x, prox), 0.0
        elif functions.g_gradient is not None:
            y, noise = quasi_newton(value, gradient, x, functions, self.deadline), _LOCAL_ERROR
        else:
            y, noise = nelder_mead(value, x, self.sizes(x), functions, self.deadline), _LOCAL_ERROR
        self.timings.subproblem += perf_counter() - began
        return SubproblemSolution(self.evaluate(y), noise * model.centre.magnitude)

    def _users_argmin(self, w: Array, x: Array, prox: float) -> Array:
        takes_point, takes_prox = self.functions.argmin_parameters
        if prox and not takes_prox:
            raise ModelError(
                "sigma and PPMDC add a quadratic to the subproblem, so argmin needs a parameter "
                "named prox, and must minimise g(x) + prox/2·‖x‖² − ⟨w, x⟩."
            )
        point = [self.functions.shaped(x)] if takes_point else []
        return self.functions.vector("argmin", w, *point, **({"prox": prox} if takes_prox else {}))

    def residual(self, x: Point, solution: SubproblemSolution, enough: float) -> float:
        """From the gain of the last subproblem, as nothing else is known of the functions."""
        gain, size = x.objective - solution.point.objective, max(x.magnitude, self.first_magnitude)
        return math.sqrt(gain / size) if gain > 0 else 0.0

    def ray(self, x: Point, y: Point) -> Ray:
        d, lower, upper = y.x - x.x, self.functions.lower, self.functions.upper
        return Ray(lambda step: self.evaluate((y.x + step * d).clip(lower, upper)))

    def sizes(self, x: Array) -> Array:
        floor = _NEAR_ZERO * self.functions.sampler.lengths[0] if x.any() else 1.0
        return np.full(x.size, max(float(np.abs(x).max()), min(floor, 1.0)))
