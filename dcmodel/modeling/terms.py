"""Nonconvex penalties, losses and constraints, written with CVXPY's own atoms.

Penalties return a scalar, like `cp.norm1`. Losses work entry by entry, like `cp.huber`. Each
constant may be a `cp.Parameter(nonneg=True)`, except a count.
"""

import math
import numbers
from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.errors import ModelError, require_count, require_number


def _check(name: str, value: Any, low: float = 0.0, low_allowed: bool = False) -> None:
    if not isinstance(value, cp.Expression):
        require_number(name, value, low, math.inf, low_allowed=low_allowed)
    elif not (value.is_constant() and value.is_scalar() and value.is_nonneg()):
        raise ModelError(f"{name} must be a number or a scalar cp.Parameter(nonneg=True).")


def _entries(x: Any) -> cp.Expression:
    return cp.vec(x, order="F")


def _huber(x: Any, threshold: Any) -> cp.Expression:
    x = cp.Expression.cast(x)
    return cp.sum(cp.huber(cp.abs(x) if x.is_complex() else x, threshold))


def power(x: Any, p: int) -> cp.Expression:
    r"""$x^p$ of each entry, for a whole $p$ and $x$ of either sign.

    CVXPY's own `x**3` and `x**6` also demand $x \ge 0$. An even, positive power is convex.

    Examples:
        >>> import dcmodel as dc
        >>> dc.power([-2.0, 0.5], 3).value.tolist()
        [-8.0, 0.125]
    """
    if isinstance(p, bool) or not isinstance(p, numbers.Real) or not float(p).is_integer():
        raise ModelError(f"p must be a whole number, but it is {p!r}. Use cp.power for x >= 0.")
    x, p = cp.Expression.cast(x), int(p)
    if p < 0:
        return 1 / power(x, -p)
    if p <= 2:
        return cp.power(x, p)
    even = cp.square(x) if p < 4 else cp.power(cp.square(x), p // 2)
    return cp.multiply(x, even) if p % 2 else even


def scad(x: Any, lam: Any = 1.0, a: Any = 3.7) -> cp.Expression:
    r"""The smoothly clipped absolute deviation of Fan and Li (2001), summed over the entries.

    $$
    \begin{cases}
    \lambda |x| & |x| \le \lambda \\
    \frac{2a\lambda |x| - x^2 - \lambda^2}{2(a - 1)} & \lambda < |x| \le a\lambda \\
    (a + 1) \lambda^2 / 2 & a\lambda < |x|
    \end{cases}
    $$

    Args:
        x: The expression to make sparse.
        lam: λ ≥ 0.
        a: a > 1, where the penalty levels off, in units of λ.

    Examples:
        >>> import dcmodel as dc
        >>> float(dc.scad([0.5, 10.0], lam=1, a=3).value)
        2.5
    """
    _check("lam", lam, low_allowed=True)
    _check("a", a, 1.0)
    gap = cp.pos(a - 1) if isinstance(a, cp.Expression) else a - 1
    return lam * cp.norm1(x) - _huber(cp.pos(cp.abs(x) - lam), gap * lam) / (2 * gap)


def mcp(x: Any, lam: Any = 1.0, gamma: Any = 3.0) -> cp.Expression:
    r"""The minimax concave penalty of Zhang (2010), summed over the entries.

    $$
    \begin{cases}
    \lambda |x| - x^2 / (2\gamma) & |x| \le \gamma\lambda \\
    \gamma \lambda^2 / 2 & \gamma\lambda < |x|
    \end{cases}
    $$

    Args:
        x: The expression to make sparse.
        lam: λ ≥ 0.
        gamma: γ > 0, where the penalty levels off, in units of λ.

    Examples:
        >>> import dcmodel as dc
        >>> float(dc.mcp([1.0, 10.0], lam=1, gamma=2).value)
        1.75
    """
    _check("lam", lam, low_allowed=True)
    _check("gamma", gamma)
    return lam * cp.norm1(x) - _huber(x, gamma * lam) / (2 * gamma)


def capped_l1(x: Any, theta: Any = 1.0) -> cp.Expression:
    r"""The capped $\ell_1$ penalty $\sum_i \min(|x_i|, \theta)$, for $\theta > 0$.

    Examples:
        >>> import dcmodel as dc
        >>> float(dc.capped_l1([0.5, -10.0], theta=1).value)
        1.5
    """
    _check("theta", theta)
    return cp.norm1(x) - cp.sum(cp.pos(cp.abs(x) - theta))


def log_sum(x: Any, theta: Any = 1.0) -> cp.Expression:
    r"""The log-sum penalty $\sum_i \log(1 + |x_i| / \theta)$, for $\theta > 0$.

    Examples:
        >>> import dcmodel as dc
        >>> round(float(dc.log_sum([0.0, -1.0]).value), 4)
        0.6931
    """
    _check("theta", theta)
    return cp.sum(cp.log1p(cp.abs(x) / theta))


def l1_minus_l2(x: Any, alpha: Any = 1.0) -> cp.Expression:
    r"""The penalty $\|x\|_1 - \alpha \|x\|_2$, over all entries.

    With $\alpha = 1$ it is zero just where at most one entry is not.

    Examples:
        >>> import dcmodel as dc
        >>> float(dc.l1_minus_l2([3.0, -4.0]).value)
        2.0
    """
    _check("alpha", alpha, low_allowed=True)
    return cp.norm1(x) - alpha * cp.pnorm(x, 2)


def trimmed_l1(x: Any, k: int) -> cp.Expression:
    r"""The sum of $|x_i|$ over all but the $k$ largest.

    It is zero just where at most $k$ entries are not.

    Examples:
        >>> import dcmodel as dc
        >>> float(dc.trimmed_l1([3.0, -4.0, 1.0], k=2).value)
        1.0
    """
    require_count("k", k, 0)
    return cp.norm1(x) - _largest_moduli(x, k)


def _largest_moduli(x: Any, k: int) -> cp.Expression:
    entries = _entries(x)
    # For x ≥ 0, leaving out the modulus gives a useful subgradient at zero.
    moduli = entries if entries.is_nonneg() else cp.abs(entries)
    return cp.sum_largest(moduli, min(k, entries.size)) if k else cp.Constant(0.0)


def ramp(margin: Any, s: float = 0.0) -> cp.Expression:
    r"""The ramp loss of each margin $m$: a hinge that stops growing.

    $$
    \min(\max(1 - m, 0), \; 1 - s)
    $$

    Args:
        margin: Labels times scores.
        s: The margin below which the loss is flat, less than 1.

    Examples:
        >>> import dcmodel as dc
        >>> dc.ramp([2.0, 0.5, -9.0]).value.tolist()
        [0.0, 0.5, 1.0]
    """
    if not isinstance(s, cp.Expression):
        require_number("s", s, -math.inf, 1.0)
    margin = cp.Expression.cast(margin)
    return cp.pos(1 - margin) - cp.pos(s - margin)


def truncated_square(residual: Any, threshold: Any = 1.0) -> cp.Expression:
    r"""$\min(r^2, t^2)$ of each residual $r$, with the threshold $t$. It ignores outliers.

    Examples:
        >>> import dcmodel as dc
        >>> dc.truncated_square([0.5, -9.0], threshold=2).value.tolist()
        [0.25, 4.0]
    """
    _check("threshold", threshold)
    residual = cp.Expression.cast(residual)
    squares = cp.square(cp.abs(residual) if residual.is_complex() else residual)
    return squares - cp.pos(squares - threshold**2)


def at_most_nonzeros(x: Any, k: int) -> cp.Constraint:
    r"""The constraint that at most $k$ entries of $x$ are not zero.

    It says that $\|x\|_1$ is no more than the sum of the $k$ largest $|x_i|$.

    Examples:
        >>> import cvxpy as cp, dcmodel as dc
        >>> x = cp.Variable(3)
        >>> nearest = cp.Minimize(cp.sum_squares(x - [3, 1, 2]))
        >>> round(cp.Problem(nearest, [dc.at_most_nonzeros(x, 2)]).solve(method="dc"), 5)
        1.0
    """
    require_count("k", k, 0)
    return cp.norm1(x) <= _largest_moduli(x, k)


def rank_at_most(matrix: cp.Expression, r: int) -> cp.Constraint:
    r"""The constraint $\operatorname{rank} X \le r$.

    It says that the sum of all singular values is no more than that of the $r$ largest.
    """
    require_count("r", r, 0)
    if matrix.ndim != 2:
        raise ModelError(f"rank_at_most needs a matrix, but the shape is {matrix.shape}.")
    rows, columns = matrix.shape
    if r == 0:
        return matrix == 0
    r = min(r, rows, columns)
    if rows == columns and matrix.is_psd():
        trace = cp.trace(matrix)
        return (cp.real(trace) if trace.is_complex() else trace) <= cp.lambda_sum_largest(matrix, r)
    # The eigenvalues of this matrix are the singular values, their negatives, and zeros.
    dilation = cp.bmat([[np.zeros((rows, rows)), matrix], [matrix.H, np.zeros((columns, columns))]])
    return cp.normNuc(matrix) <= cp.lambda_sum_largest(dilation, r)


def binary(x: cp.Expression) -> cp.Constraint:
    r"""The constraint that each entry is 0 or 1, with no integer solver: $x_i^2 = x_i$."""
    return cp.square(x) == x


def complementary(a: cp.Expression, b: cp.Expression) -> cp.Constraint:
    r"""The constraint $a_i \ge 0$, $b_i \ge 0$ and $a_i b_i = 0$, as $\min(a_i, b_i) = 0$."""
    return cp.minimum(a, b) == 0
