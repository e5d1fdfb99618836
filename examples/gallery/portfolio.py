r"""What is the best trade of risk against return, holding at most four of sixteen assets?

$$
\max_w \; \mu^\top w - 3 \, w^\top \Sigma w
\quad \text{subject to} \quad \sum_i w_i = 1, \; w \ge 0, \; \|w\|_0 \le 4.
$$

The last constraint counts the nonzero weights. It needs no integer variables, as it says that the
four largest weights add up to the sum of them all.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

rng = np.random.default_rng(0)
loadings = rng.normal(0, 0.1, (16, 3))
covariance = loadings @ loadings.T + np.diag(rng.uniform(0.02, 0.06, 16))
returns = rng.uniform(0.04, 0.1, 16)

w = cp.Variable(16, nonneg=True)
utility = cp.Maximize(returns @ w - 3 * cp.quad_form(w, covariance))
cp.Problem(utility, [cp.sum(w) == 1]).solve()
unlimited = w.value
model = cp.Problem(utility, [cp.sum(w) == 1, dc.at_most_nonzeros(w, 4)])
model.solve(method="dc", budget=60)
print(f"Utility {model.value:.5f} from the assets {np.flatnonzero(w.value > 1e-6)}")

_, ax = plt.subplots(layout="constrained")
ax.bar(np.arange(16) - 0.2, unlimited, 0.4, label="any number of holdings")
ax.bar(np.arange(16) + 0.2, w.value, 0.4, label="at most four")
ax.set(xlabel="asset", ylabel="weight", xticks=range(16), title="A portfolio with few holdings")
ax.margins(y=0.25)
ax.legend()


if __name__ == "__main__":
    plt.show()
