r"""Where are twelve sensors, given noisy ranges to their neighbours and to four beacons?

The positions $p_i$ should match each measured range $r_{ij}$, and those of the beacons are known:

$$
\min_p \; \sum_{(i, j)} \left( \|p_i - p_j\| - r_{ij} \right)^2.
$$

One descent may fold part of the network over, so `budget=` asks for a search.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel  # noqa: F401  (adds method="dc")

rng = np.random.default_rng(0)
beacons, truth = np.array([[0, 0], [0, 100], [100, 0], [100, 100.0]]), rng.uniform(5, 95, (12, 2))
everything = np.vstack([truth, beacons])
apart = np.linalg.norm(everything[:, None] - everything, axis=2)
i, j = np.nonzero(np.triu(apart < 65, 1))
ranges = apart[i, j] + rng.normal(0, 0.5, i.size)

sensors = cp.Variable((12, 2))
places = cp.vstack([sensors, beacons])
misfit = cp.sum_squares(cp.norm(places[i] - places[j], axis=1) - ranges)
cp.Problem(cp.Minimize(misfit)).solve(method="dc", budget=30)
errors = np.linalg.norm(sensors.value - truth, axis=1)
print(f"The worst sensor is {errors.max():.2f} from its true place.")

_, ax = plt.subplots(layout="constrained")
ax.plot(*everything[[i, j]].transpose(2, 0, 1), color="0.85", linewidth=0.7)
ax.plot(*beacons.T, "ks", label="beacons")
ax.plot(*truth.T, "o", fillstyle="none", markersize=10, label="true")
ax.plot(*sensors.value.T, "x", label="estimated")
ax.set(aspect="equal", title="Sensor localisation")
ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))


if __name__ == "__main__":
    plt.show()
