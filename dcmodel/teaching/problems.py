"""The seven test problems of Ferreira, Santos and Souza, section 6."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.algorithms.methods import Method, NmBDCA
from dcmodel.functions.entry_points import minimize
from dcmodel.problem import Problem
from dcmodel.records import Array
from dcmodel.result import Result


@dataclass(frozen=True)
class PaperProblem:
    """A test problem, with what the paper says about it.

    Attributes:
        name: Its number, from `"6.1"` to `"6.7"`.
        g: A function of x: of a NumPy array for 6.1, and of a CVXPY variable for the others.
        h: The same.
        optimum: φ*.
        minimiser: A point at which φ is φ*.
        step: The paper's λ₋₁.
        problem: The `Problem`, or None for 6.1, whose g is not convex.
    """

    name: str
    g: Callable[[Any], Any]
    h: Callable[[Any], Any]
    optimum: float
    minimiser: tuple[float, ...]
    step: float
    problem: Problem | None

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.minimiser)

    @property
    def nmbdca(self) -> NmBDCA:
        """nmBDCA with the paper's settings."""
        return NmBDCA(step=self.step)

    def starts(self, count: int, seed: int = 0) -> Array:
        """Random starts in [−10, 10]ⁿ, one to a row."""
        return np.random.default_rng(seed).uniform(-10, 10, (count, self.n))

    def solve(self, method: str | Method = "auto", *, x0: Any, **options: Any) -> Result:
        """Descend from x0, with the options of `Problem.solve`."""
        if self.problem is None:
            return minimize(
                self.g, self.h, x0, h_subgradient=lambda x: 10 * x, method=method, **options
            )
        return self.problem.solve(method, x0=x0, **options)


def _g1(x: Array) -> float:
    a, b = x.tolist()
    return math.sin(math.sqrt(abs(3 * a + abs(a - b) + 2 * b))) + 5 * (a * a + b * b)


def _h1(x: Array) -> float:
    return float(5 * x.dot(x))


def _g2(x: Any) -> Any:
    return -2.5 * x[0] + cp.sum_squares(x) + cp.norm1(x)


def _h2(x: Any) -> Any:
    return cp.sum_squares(x) / 2


def _quadratics(x: Any) -> tuple[Any, Any, Any]:
    a, b = x[0], x[1]
    return (
        a**2 - 2 * a + b**2 - 4 * b + 4,
        2 * a**2 - 5 * a + b**2 - 2 * b + 4,
        a**2 + 2 * b**2 - 4 * b + 1,
    )


def _g3(x: Any) -> Any:
    a, b = x[0], x[1]
    return cp.maximum(a**4 + b**2, cp.sum_squares(2 - x), 2 * cp.exp(b - a)) + sum(_quadratics(x))


def _h3(x: Any) -> Any:
    first, second, third = _quadratics(x)
    return cp.maximum(first + second, second + third, first + third)


def _g4(x: Any) -> Any:
    return cp.abs(x[0] - 1) + 200 * cp.pos(cp.abs(x[0]) - x[1])


def _h4(x: Any) -> Any:
    return 100 * (cp.abs(x[0]) - x[1])


def _g5(x: Any) -> Any:
    second = cp.abs(x[2] - 1) + 180 * cp.pos(cp.abs(x[2]) - x[3])
    return _g4(x) + second + 10.1 * cp.norm1(x[1::2] - 1) + 4.95 * cp.abs(x[1] + x[3] - 2)


def _h5(x: Any) -> Any:
    return _h4(x) + 90 * (cp.abs(x[2]) - x[3]) + 4.95 * cp.abs(x[1] - x[3])


def _g6(x: Any) -> Any:
    squares, height = cp.sum_squares(x), cp.abs(x[1])
    pieces = (
        squares + height,
        x[0] + squares + height - 0.5,
        cp.abs(x[0] - x[1]) + height - 1,
        x[0] + squares,
    )
    return _g4(x) + 10 * cp.maximum(*pieces)


def _h6(x: Any) -> Any:
    return _h4(x) + 10 * (cp.sum_squares(x) + cp.abs(x[1]))


def _g7(x: Any) -> Any:
    smooth = 9 - np.array([8, 6, 4]) @ x + np.array([4, 2, 2]) @ cp.square(x)
    outside = cp.maximum(0, x[0] + x[1] + 2 * x[2] - 3, -x[0], -x[1], -x[2])
    return smooth + 2 * cp.norm1(x) + 10 * outside


def _h7(x: Any) -> Any:
    return cp.abs(x[0] - x[1]) + cp.abs(x[0] - x[2])


_TABLE: dict[str, tuple[Any, Any, float, tuple[float, ...], float]] = {
    "6.1": (_g1, _h1, -1.0, ((1.5 * math.pi) ** 2 / 5,) * 2, 3.9),
    "6.2": (_g2, _h2, -1.125, (1.5, 0.0), 16.0),
    "6.3": (_g3, _h3, 2.0, (1.0, 1.0), 1.5),
    "6.4": (_g4, _h4, 0.0, (1.0, 1.0), 5.4),
    "6.5": (_g5, _h5, 0.0, (1.0, 1.0, 1.0, 1.0), 2.8),
    "6.6": (_g6, _h6, 0.5, (0.5, 0.5), 30.0),
    "6.7": (_g7, _h7, 3.5, (0.75, 1.25, 0.25), 6.6),
}
PAPER_PROBLEMS = tuple(_TABLE)


def paper_problem(name: str) -> PaperProblem:
    """Build one of the paper's problems, `"6.1"` to `"6.7"`, on a variable of its own.

    Examples:
        >>> from dcmodel.teaching import paper_problem
        >>> example = paper_problem("6.2")
        >>> round(example.solve(example.nmbdca, x0=[0.5, 1]).value, 6), example.optimum
        (-1.125, -1.125)
    """
    if str(name) not in _TABLE:
        raise ValueError(f"Unknown problem {name!r}. Choose one of {', '.join(PAPER_PROBLEMS)}.")
    g, h, optimum, minimiser, step = _TABLE[str(name)]
    x = cp.Variable(len(minimiser), name="x")
    problem = None if g is _g1 else Problem(g(x), h(x))
    return PaperProblem(str(name), g, h, optimum, minimiser, step, problem)
