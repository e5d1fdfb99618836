r"""Which portfolio earns the most for its risk?

With expected excess returns $\mu$ and covariance $\Sigma$, the weights $w$ maximise the Sharpe
ratio:

$$
\max_w \; \frac{\mu^\top w}{\sqrt{w^\top \Sigma w}}
\quad \text{subject to} \quad \sum_i w_i = 1, \; 0 \le w \le 0.3.
$$

CVXPY refuses both the quotient and the root of a convex expression. Here they stay as typed.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel  # noqa: F401  (adds method="dc")

rng = np.random.default_rng(1)
loadings = rng.normal(0.06, 0.08, (8, 3))
covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.04, 8))
returns = rng.uniform(0.02, 0.1, 8)

w = cp.Variable(8, bounds=[0, 0.3])
risk = cp.sqrt(cp.quad_form(w, covariance))
model = cp.Problem(cp.Maximize(returns @ w / risk), [cp.sum(w) == 1])
model.solve(method="dc")
print(f"Sharpe ratio {model.value:.4f}, with the weights {w.value.round(2)}")

others = rng.dirichlet(np.ones(8), 6000)
others = others[others.max(axis=1) <= 0.3]
_, ax = plt.subplots(layout="constrained")
risks = np.sqrt((others @ covariance * others).sum(axis=1))
ax.plot(risks, others @ returns, ".", color="0.75", markersize=3, label="other portfolios")
ax.plot(risk.value, returns @ w.value, "*", markersize=14, label="the best ratio")
ax.axline((risk.value, returns @ w.value), slope=model.value, linewidth=1, label="the same ratio")
ax.set(xlabel="risk", ylabel="expected excess return", title="The largest Sharpe ratio")
ax.legend()


if __name__ == "__main__":
    plt.show()
