r"""Which generators should supply a grid's towns, when the lines lose power and can overheat?

Each of 60 buses has a complex voltage $V_i$. With the grid's admittance matrix $Y$, the power that
is generated at a bus must equal its load and what flows out:

$$
\min \; \sum_k c_k(p_k)
\quad \text{subject to} \quad
p + jq - \text{load} = V \circ \overline{YV}, \quad 0.95 \le |V| \le 1.05.
$$

The current in each line has a limit too. The balance's multiplier is the price of power at each
bus, which rises behind a full line. The grid is drawn at random, and the solve needs no start.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse, spatial

import dcmodel  # noqa: F401  (adds method="dc")

rng, buses, plants = np.random.default_rng(0), 60, 8
places = rng.random((buses, 2))
triangles = spatial.Delaunay(places).simplices
ends = np.unique(np.sort(np.vstack([triangles[:, :2], triangles[:, 1:]])), axis=0)
across = sparse.eye_array(buses, format="csr")
across = across[ends[:, 0]] - across[ends[:, 1]]
admittance = 1 / ((0.05 + 0.3j) * (0.05 + np.linalg.norm(across @ places, axis=1)))
Y = across.T @ sparse.diags_array(admittance) @ across
load, fuel = rng.uniform(0.1, 0.3, buses) * (1 + 0.3j), rng.uniform(20, 40, plants)

V = cp.Variable(buses, complex=True)
p, q = cp.Variable(plants, bounds=[0, 4]), cp.Variable(plants, bounds=[-2, 2])
surplus = np.eye(buses, plants) @ (p + 1j * q) - load
balance = cp.multiply(V, cp.conj(Y @ V)) == surplus
current = cp.abs(cp.multiply(admittance, across @ V))
limits = [cp.abs(V) >= 0.95, cp.abs(V) <= 1.05, current <= 0.7, cp.imag(V[0]) == 0]
model = cp.Problem(cp.Minimize(fuel @ p + cp.sum_squares(p)), [balance, *limits])
model.solve(method="dc")
prices, full = balance.dual_value.real, current.value > 0.699
lost = p.value.sum() / load.real.sum() - 1
print(f"The cost is {model.value:.1f}. The lines lose {lost:.1%}, and {full.sum()} are full.")

_, ax = plt.subplots(layout="constrained")
for line, is_full in zip(ends, full):
    ax.plot(*places[line].T, color="C3" if is_full else "0.8", zorder=0)
ax.scatter(*places[:plants].T, s=100 + 100 * p.value, facecolors="none", edgecolors="k")
plt.colorbar(ax.scatter(*places.T, c=prices), label="price")
ax.set(title="Generators in rings, and full lines in red", xticks=[], yticks=[])


if __name__ == "__main__":
    plt.show()
