r"""Which measurements predict the progress of diabetes, and by how much?

The lasso shrinks the coefficients that it keeps. The minimax concave penalty (MCP) levels off, so
it leaves large ones alone. For each of forty values of $\lambda$ we solve

$$
\min_x \; \frac{1}{2m} \|Ax - b\|^2 + \operatorname{mcp}(x; \lambda, \gamma = 3).
$$

The data is that of Efron, Hastie, Johnstone and Tibshirani (2004), as scikit-learn ships it.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

import dcmodel as dc

data = load_diabetes()
A, b = data.data / data.data.std(axis=0), data.target - data.target.mean()

x, lam = cp.Variable(10), cp.Parameter(nonneg=True)
model = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / (2 * len(b)) + dc.mcp(x, lam, gamma=3)))

# The model is split once, and each solve starts from the last solution.
weights, path = np.geomspace(50, 2, 40), []
for lam.value in weights:
    model.solve(method="dc")
    path.append(x.value)
path = np.array(path)
print("Kept at the end:", [name for name, c in zip(data.feature_names, x.value) if c])

_, ax = plt.subplots(layout="constrained")
ax.semilogx(weights, path, label=data.feature_names)
ax.set(xlabel="λ", ylabel="coefficient", title="MCP path for the diabetes data")
ax.set_xticks([2, 5, 10, 20, 50], [2, 5, 10, 20, 50])
ax.minorticks_off()
ax.legend(ncols=2)


if __name__ == "__main__":
    plt.show()
