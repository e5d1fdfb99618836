"""Rules for νₖ, the rise in φ that a non-monotone line search may accept.

A rule is any callable from a `State` to a number that is not negative.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from dcmodel.algorithms.protocol import State
from dcmodel.errors import require_count, require_number


@dataclass(frozen=True)
class Harmonic:
    r"""The rule of the paper's experiments.

    $$
    \nu_k = \frac{\omega \|d^k\|^2}{k + 1}
    $$

    Args:
        omega: ω > 0.
    """

    omega: float = 0.01

    def __post_init__(self) -> None:
        require_number("omega", self.omega)

    def __call__(self, state: State) -> float:
        return self.omega * state.direction_norm**2 / (state.k + 1)


@dataclass(frozen=True)
class Logarithmic:
    r"""A rule that fades more slowly.

    $$
    \nu_k = \frac{\omega \|d^k\|^2}{\ln(k + 2)}
    $$

    Args:
        omega: ω > 0.
    """

    omega: float = 0.01

    def __post_init__(self) -> None:
        require_number("omega", self.omega)

    def __call__(self, state: State) -> float:
        return self.omega * state.direction_norm**2 / math.log(state.k + 2)


@dataclass(frozen=True)
class ZhangHager:
    r"""The rule of Zhang and Hager (2004): stay below a running average $C_k$ of the values.

    $$
    \nu_k = C_k - \phi(x^k), \qquad Q_{k+1} = \eta Q_k + 1, \qquad
    C_{k+1} = \frac{\eta Q_k C_k + \phi(x^{k+1})}{Q_{k+1}}
    $$

    It begins with $Q_0 = 1$ and $C_0 = \phi(x^0) + \nu_0$.

    Args:
        eta: η in [0, 1): how slowly the average forgets.
        initial: ν₀ > 0.
    """

    eta: float = 0.85
    initial: float = 1.0

    def __post_init__(self) -> None:
        require_number("eta", self.eta, 0, 1, low_allowed=True)
        require_number("initial", self.initial)

    def __call__(self, state: State) -> float:
        if state.k == 0 or not math.isfinite(state.values[-2]):
            return self.initial
        q = (1 - self.eta ** (state.k + 1)) / (1 - self.eta)
        slack = state.values[-2] - state.values[-1] + state.history[-1].nu
        return max(0.0, (1 - 1 / q) * slack)


@dataclass(frozen=True)
class Grippo:
    r"""The rule of Grippo, Lampariello and Lucidi (1986): stay below the largest recent value.

    $$
    \nu_k = \max \{ \phi(x^k), \dots, \phi(x^{k-M}) \} - \phi(x^k)
    $$

    It can be 0, so where $g$ has a kink the search may find no step.

    Args:
        memory: M ≥ 1, the number of earlier values.
    """

    memory: int = 5

    def __post_init__(self) -> None:
        require_count("memory", self.memory, 1)

    def __call__(self, state: State) -> float:
        recent = filter(math.isfinite, state.values[-self.memory - 1 :])
        return max(0.0, max(recent, default=0.0) - state.values[-1])


@dataclass(frozen=True)
class LastDecrease:
    r"""A share of the decrease that was required of the last step.

    $$
    \nu_{k+1} = (1 - \delta) (\sigma + \rho \lambda_k^2) \|d^k\|^2
    $$

    Here $\sigma$ is the `sigma` given to the solve.

    Args:
        delta: δ in (0, 1).
        initial: ν₀ > 0.
    """

    delta: float = 0.5
    initial: float = 1.0

    def __post_init__(self) -> None:
        require_number("delta", self.delta, 0, 1)
        require_number("initial", self.initial)

    def __call__(self, state: State) -> float:
        if state.k == 0:
            return self.initial
        last = state.history[-1]
        required_decrease = (state.sigma + state.rho * last.step**2) * last.direction_norm**2
        return float((1 - self.delta) * required_decrease)


@dataclass(frozen=True)
class Summable:
    r"""Any sequence $\nu_k$. The theory asks for a finite sum, which is not checked.

    Args:
        sequence: A function of k = 0, 1, …, such as `lambda k: 0.5**k`.
    """

    sequence: Callable[[int], float]

    def __post_init__(self) -> None:
        if not callable(self.sequence):
            raise ValueError(
                "sequence must be a function of k, such as lambda k: 0.5**k, "
                f"but it is {self.sequence!r}."
            )

    def __call__(self, state: State) -> float:
        return self.sequence(state.k)
