r"""How small a square can be found that holds ten given circles?

With centres $c_i$ and radii $r_i$, the circles stay inside a square of half side $s$, and apart:

$$
\min_{c, s} \; s \quad \text{subject to} \quad
\|c_i\|_\infty + r_i \le s, \quad \|c_i - c_j\| \ge r_i + r_j.
$$

The model has a great many local minima. This short search finds a good packing, and a longer one
may find a better.
"""

import itertools

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel  # noqa: F401  (adds method="dc")

radii = np.linspace(1, 5, 10)

centres, half = cp.Variable((10, 2)), cp.Variable()
inside = cp.max(cp.abs(centres), axis=1) + radii <= half
apart = [
    cp.norm(centres[i] - centres[j]) >= radii[i] + radii[j]
    for i, j in itertools.combinations(range(10), 2)
]
cp.Problem(cp.Minimize(half), [inside, *apart]).solve(method="dc", budget=30)
covered = np.pi * radii @ radii / (2 * half.value) ** 2
print(f"The circles cover {covered:.1%} of a square of side {2 * half.value:.3f}.")

_, ax = plt.subplots(layout="constrained")
for centre, radius in zip(centres.value, radii):
    ax.add_patch(plt.Circle(centre, radius, alpha=0.6))
side = (-half.value, half.value)
ax.set(aspect="equal", xlim=side, ylim=side, title=f"{covered:.1%} covered")


if __name__ == "__main__":
    plt.show()
