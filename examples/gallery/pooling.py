r"""How should three crude oils be blended, when two of them must share one tank?

This is Haverly's pooling problem (1978). Crudes $a$ and $b$ mix in a pool with the sulphur content
$q$. Each product $j$ takes $y_j$ from the pool and $z_j$ of crude $c$, and has a limit $s_j$ on its
sulphur. The profit is linear, but the sulphur balances multiply $q$ by a flow:

$$
3a + b = q \, (y_1 + y_2), \qquad q \, y_j + 2 z_j \le s_j \, (y_j + z_j).
$$

There are several local maxima, so `gap=` asks for a proof that the answer is the global one.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel  # noqa: F401  (adds method="dc")

price, demand, limit = np.array([9, 15]), np.array([100, 200]), np.array([2.5, 1.5])

a, b, q = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Variable(bounds=[1, 3])
y, z = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
profit = cp.Maximize(price @ (y + z) - 6 * a - 16 * b - 10 * cp.sum(z))
constraints = [
    a + b == cp.sum(y),
    y + z <= demand,
    3 * a + b == q * cp.sum(y),
    q * y + 2 * z <= cp.multiply(limit, y + z),
]
model = cp.Problem(profit, constraints)
model.solve(method="dc", gap=1e-4)
result = model.solver_stats.extra_stats
print(f"Profit {result.value:.1f} at {q.value:.2f}% sulphur. No blend beats {result.bound:.1f}.")
print(result.message)

# With q fixed the model is a linear program, which shows the local maxima.
contents = np.linspace(1, 3, 41)
profits = [
    cp.Problem(
        profit,
        [*constraints[:2], 3 * a + b == s * cp.sum(y), s * y + 2 * z <= cp.multiply(limit, y + z)],
    ).solve()
    for s in contents
]
_, ax = plt.subplots(layout="constrained")
ax.plot(contents, profits, label="best profit at this content")
ax.axhline(result.bound, color="tab:orange", linestyle="--", label="the proved bound")
ax.plot(result[q], result.value, "k*", markersize=14, label="the answer")
ax.set(xlabel="sulphur in the pool, in %", ylabel="profit", title="Haverly's pooling problem")
ax.legend(loc="center")


if __name__ == "__main__":
    plt.show()
