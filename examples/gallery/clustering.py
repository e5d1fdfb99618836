r"""Where should six depots stand, so that the squared distances to the nearest one are least?

This is the k-means problem, for homes $a_i$ and depots $c_j$:

$$
\min_c \; \sum_i \min_j \|a_i - c_j\|^2.
$$

A minimum of convex terms is their sum less the sum of all but the smallest, so it has a DC split.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel  # noqa: F401  (adds method="dc")

rng = np.random.default_rng(1)
towns = np.array([[1, 1], [1, 6], [4, 3], [7, 7], [8, 1], [11, 4]]) * 100.0
homes = (towns + 45 * rng.normal(size=(50, 6, 2))).reshape(-1, 2)

depots = cp.Variable((6, 2))
distances = cp.vstack([cp.sum_squares(homes - depot, axis=1) for depot in depots])
model = cp.Problem(cp.Minimize(cp.sum(cp.min(distances, axis=0))))
model.solve(method="dc", budget=40)  # One descent may put two depots in one town.
print(model.solver_stats.extra_stats)

_, ax = plt.subplots(layout="constrained")
ax.scatter(*homes.T, c=distances.value.argmin(axis=0), cmap="tab10", s=12)
ax.plot(*depots.value.T, "k*", markersize=14, label="depots")
ax.set(aspect="equal", title="Homes, coloured by their nearest depot")
ax.legend()


if __name__ == "__main__":
    plt.show()
