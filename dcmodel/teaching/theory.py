"""The paper's inequalities, as functions that hold a run against its bound.

All assume a minimisation without DC constraints, by a named method, with exact subproblems, and
(H1): g and h are both strongly convex with the modulus `sigma`. That is their own modulus plus
the `sigma` given to the solve. Some also assume (H2): φ ≥ `optimum` everywhere, and (H3): ∇g is
Lipschitz with the constant `lipschitz`. No function can check these.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from dcmodel.algorithms.methods import Boosted
from dcmodel.algorithms.nu import Harmonic, Logarithmic
from dcmodel.errors import require_number
from dcmodel.records import Array
from dcmodel.result import Result

__all__ = [
    "Comparison", "Rate", "boosted_descent", "complexity", "convergence_rate", "dca_descent",
    "evaluations", "evaluations_needed", "first_small_nu", "iterations_needed", "least_step",
    "steps",
]  # fmt: skip


@dataclass(frozen=True)
class Comparison:
    """The claim `observed ≤ bound`, with an entry for each iteration. True where it holds.

    Attributes:
        tolerance: The excess put down to rounding and the solver, relative to 1 + |bound|.
    """

    claim: str
    observed: Array
    bound: Array
    tolerance: float = 1e-7

    @property
    def failures(self) -> list[int]:
        """The iterations at which the claim fails."""
        kept = self.observed <= self.bound + self.tolerance * (1 + np.abs(self.bound))
        return np.flatnonzero(~kept).tolist()

    @property
    def holds(self) -> bool:
        """Whether it holds at every iteration."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        verdict = f"fails at k = {self.failures[0]}" if self.failures else "holds"
        return f"{self.claim}: {verdict} ({self.observed.size} iterations compared)"


def _column(result: Result, name: str) -> Array:
    if result.maximised or any(row.weight for row in result.history):
        raise ValueError("The theory covers a minimisation without DC constraints.")
    return np.array([getattr(row, name) for row in result.history], dtype=float)


def dca_descent(result: Result, sigma: float) -> Comparison:
    r"""The gain of a DCA step. Assumes (H1), where σ may be 0.

    $$
    \phi(y^k) \le \phi(x^k) - \sigma \|d^k\|^2
    $$

    Examples:
        >>> from dcmodel.teaching import paper_problem, theory
        >>> result = paper_problem("6.2").solve("dca", x0=[5, 5])
        >>> theory.dca_descent(result, sigma=1).holds, theory.dca_descent(result, sigma=3).holds
        (True, False)
    """
    require_number("sigma", sigma, low_allowed=True)
    bound = _column(result, "value") - sigma * _column(result, "direction_norm") ** 2
    return Comparison("φ(y) ≤ φ(x) − σ‖d‖²", _column(result, "dca_value"), bound)


def boosted_descent(result: Result, sigma: float, rho: float) -> Comparison:
    r"""The gain of a boosted step. Assumes (H1), where σ may be 0.

    $$
    \phi(x^{k+1}) \le \phi(x^k) - (\sigma + \rho \lambda_k^2) \|d^k\|^2 + \nu_k
    $$
    """
    require_number("sigma", sigma, low_allowed=True)
    value, length, step, nu = (
        _column(result, n) for n in ("value", "direction_norm", "step", "nu")
    )
    bound = value - (sigma + rho * step**2) * length**2 + nu
    return Comparison("φ(x⁺) ≤ φ(x) − (σ + ρλ²)‖d‖² + ν", value[1:], bound[:-1])


def least_step(method: Boosted, sigma: float, lipschitz: float) -> float:
    r"""The least step that the search accepts. Assumes (H1), (H3), and no constraints.

    $$
    \lambda_{\min} = \min \left\{ \lambda_{-1}, \; \frac{2 \zeta \sigma}{L + 2\rho} \right\}
    $$
    """
    require_number("sigma", sigma)
    require_number("lipschitz", lipschitz)
    return min(method.step, 2 * method.zeta * sigma / (lipschitz + 2 * method.rho))


def _searched(result: Result) -> int:
    """How many iterations had a search whose outcome rounding did not decide."""
    gain = _column(result, "value") - _column(result, "dca_value")
    lost = np.flatnonzero(gain[:-1] <= 1e-11 * (1 + np.abs(_column(result, "value")[:-1])))
    return int(lost[0]) if lost.size else max(result.iterations - 1, 0)


def steps(result: Result, method: Boosted, sigma: float, lipschitz: float) -> Comparison:
    r"""$\lambda_k \ge \lambda_{\min}$, until the changes in $\phi$ sink into rounding.

    Assumes what `least_step` does.
    """
    taken = _column(result, "step")[: _searched(result)]
    return Comparison("λ_min ≤ λ", np.full(taken.size, least_step(method, sigma, lipschitz)), taken)


def _most_backtracks(method: Boosted, sigma: float, lipschitz: float) -> float:
    if method.trial != "previous":
        raise ValueError('The count of evaluations assumes the paper\'s trial="previous".')
    return math.log(least_step(method, sigma, lipschitz) / method.step) / math.log(method.zeta)


def evaluations(result: Result, method: Boosted, sigma: float, lipschitz: float) -> Comparison:
    r"""The count $J_k$ of evaluations of $\phi$ up to iteration $k$.

    $$
    J_k \le 2(k + 1) + \frac{\log \lambda_{\min} - \log \lambda_{-1}}{\log \zeta}
    $$

    Assumes what `least_step` does, and the paper's trial step.
    """
    counts = np.cumsum(_column(result, "backtracks")[: _searched(result)] + 2)
    bound = 2 * np.arange(1, counts.size + 1) + _most_backtracks(method, sigma, lipschitz)
    return Comparison("J ≤ 2(k + 1) + log(λ_min/λ₋₁)/log ζ", counts, bound)


def _modulus(sigma: float, method: Boosted | None, lipschitz: float | None) -> float:
    """σ in section 4, and σ + ρλ_min² in section 5."""
    require_number("sigma", sigma)
    if (method is None) != (lipschitz is None):
        raise ValueError("The bound for a smooth g needs both method and lipschitz.")
    if method is None or lipschitz is None:
        return sigma
    return sigma + method.rho * least_step(method, sigma, lipschitz) ** 2


def first_small_nu(rule: Harmonic | Logarithmic, sigma: float, share: float = 0.5) -> int:
    r"""The $k_0$ from which $\nu_k \le \varsigma \sigma \|d^k\|^2$, with $\varsigma$ as `share`."""
    require_number("share", share, 0, 1)
    if not isinstance(rule, Harmonic | Logarithmic):
        raise ValueError("k₀ is known in advance only for the Harmonic and Logarithmic rules.")
    ratio = rule.omega / (share * sigma)
    return max(0, math.ceil(ratio - 1 if isinstance(rule, Harmonic) else math.exp(ratio) - 2))


def complexity(
    result: Result,
    sigma: float,
    optimum: float,
    *,
    share: float | None = None,
    method: Boosted | None = None,
    lipschitz: float | None = None,
) -> Comparison:
    r"""The shortest of the first $N$ steps, for each $N$. Assumes (H1) and (H2).

    $$
    \min_{k < N} \|d^k\| \le \sqrt{\frac{\phi(x^0) - \phi^* + \sum_k \nu_k}{cN}}
    $$

    By default this is the bound for a summable $\nu$: $c = \sigma$, and the sum is over the run.

    Args:
        result: The run.
        sigma: σ > 0.
        optimum: φ*, or any lower bound on φ.
        share: ς in (0, 1), for the bound under νₖ ≤ ςc‖dᵏ‖² from some k₀ on, which is read from
            the run. The sum then stops at k₀, and c shrinks by the factor 1 − ς.
        method: With `lipschitz`, use section 5's c = σ + ρλ_min², which also assumes (H3).
        lipschitz: L.
    """
    modulus = _modulus(sigma, method, lipschitz)
    length, nu = _column(result, "direction_norm"), _column(result, "nu")
    if share is not None:
        require_number("share", share, 0, 1)
        large = np.flatnonzero(nu > share * modulus * length**2)
        nu, modulus = nu[: large[-1] + 1 if large.size else 0], (1 - share) * modulus
    budget = max(result.history[0].value - optimum + nu.sum(), 0.0)
    bound = np.sqrt(budget / (modulus * np.arange(1, length.size + 1)))
    return Comparison("min ‖d‖ ≤ C/√N", np.minimum.accumulate(length), bound)


def iterations_needed(
    accuracy: float,
    gap: float,
    sigma: float,
    *,
    share: float = 0.0,
    method: Boosted | None = None,
    lipschitz: float | None = None,
) -> int:
    """The iterations after which some ‖dᵏ‖ ≤ `accuracy`, under the assumptions of `complexity`.

    Args:
        accuracy: ε.
        gap: φ(x⁰) − φ* + Σνₖ. With a `share` ς, the sum stops at k₀, and the count holds once it
            is at least k₀.
        sigma: σ.
        share: ς, or 0 for a summable ν.
        method: As in `complexity`.
        lipschitz: As in `complexity`.
    """
    require_number("accuracy", accuracy)
    require_number("share", share, 0, 1, low_allowed=True)
    return math.ceil(gap / ((1 - share) * _modulus(sigma, method, lipschitz) * accuracy**2))


def evaluations_needed(
    accuracy: float, gap: float, sigma: float, method: Boosted, lipschitz: float, share: float = 0.0
) -> float:
    """The evaluations of φ after which some ‖dᵏ‖ ≤ `accuracy`. Assumes (H1), (H2) and (H3)."""
    count = iterations_needed(accuracy, gap, sigma, share=share, method=method, lipschitz=lipschitz)
    return 2 * (count + 1) + _most_backtracks(method, sigma, lipschitz)


class Rate(NamedTuple):
    r"""How $\|d^k\|$ fell: to 0 at once, like $q^k$ for the `factor` $q$, or like $k^{-p}$.

    Here $p$ is `power`. `theta` is the Łojasiewicz exponent that this suggests, for the
    desingularising function $\gamma(t) = c t^{1 - \theta}$. It is 0 for a finite run, at most
    $1/2$ for a linear one, and above that otherwise.
    """

    kind: Literal["finite", "linear", "sublinear"]
    theta: float
    factor: float | None = None
    power: float | None = None


def convergence_rate(result: Result) -> Rate:
    """Estimate the rate from the tail of a run. It is a fit to the data, not a proof.

    Examples:
        >>> from dcmodel.teaching import paper_problem, theory
        >>> rate = theory.convergence_rate(paper_problem("6.2").solve("dca", x0=[5, 5]))
        >>> rate.kind, round(rate.factor, 3)
        ('linear', 0.5)
    """
    length = np.array([row.direction_norm for row in result.history])
    drops = np.flatnonzero(length[1:] <= 1e-5 * length[:-1])
    if result.status == "converged" and (length.size == 1 or (drops >= length.size - 3).any()):
        return Rate("finite", 0.0)
    if length.size < 8:
        raise ValueError("A rate needs at least 8 iterations, or a run that ends abruptly.")
    k = np.flatnonzero(length > 0)[length.size // 4 :]
    logs = np.log(length[k])
    (slope, _), straight = np.polyfit(k, logs, 1, full=True)[:2]
    (power, _), bent = np.polyfit(np.log(k + 1), logs, 1, full=True)[:2]
    # A power beyond 10 cannot be told from a linear rate with a wobble.
    if straight.sum() <= bent.sum() or -power > 10:
        return Rate("linear", 0.5, factor=math.exp(slope))
    p = -float(power)
    return Rate("sublinear", p / (2 * p - 1) if p > 1 else 1.0, power=p)
