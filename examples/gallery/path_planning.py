r"""What is the shortest path past round obstacles?

Its 51 waypoints $p_k$ are at most $L/50$ apart, and must stay outside each disc:

$$
\min_{p, L} \; L \quad \text{subject to} \quad
\|p_{k+1} - p_k\| \le L / 50, \quad \|p_k - c_j\| \ge r_j.
$$

Each choice of sides on which to pass the three discs is a local minimum, so this needs a search.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel  # noqa: F401  (adds method="dc")

start, goal = np.array([0.0, 0]), np.array([10.0, 10])
obstacles = [([2, 2.5], 1.3), ([5.5, 4.5], 1.6), ([7.5, 8.2], 1.1)]

path, length = cp.Variable((51, 2)), cp.Variable()
constraints = [path[0] == start, path[-1] == goal, cp.norm(cp.diff(path), axis=1) <= length / 50]
constraints += [cp.norm(path - np.array(centre), axis=1) >= radius for centre, radius in obstacles]
model = cp.Problem(cp.Minimize(length), constraints)
model.solve(method="dc", x0={path: np.linspace(start, goal, 51)}, budget=60)
print(f"Length {model.value:.3f}, against {np.linalg.norm(goal - start):.3f} in a straight line")

_, ax = plt.subplots(layout="constrained")
for centre, radius in obstacles:
    ax.add_patch(plt.Circle(centre, radius, color="0.7"))
ax.plot(*path.value.T, ".-")
ax.set(aspect="equal", title="A shortest path around obstacles")


if __name__ == "__main__":
    plt.show()
