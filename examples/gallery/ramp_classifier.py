r"""Can a linear classifier ignore wrong labels?

A point far on the wrong side pulls hard on a hinge loss. The ramp loss stops growing at 1, so such
a point has no pull. With the margins $m_i = y_i (w^\top a_i + b)$, the model is

$$
\min_{w, b} \; \tfrac12 \|w\|^2 + \sum_i \min(\max(1 - m_i, 0), 1).
$$
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

rng = np.random.default_rng(0)
points = rng.normal(size=(300, 2)) * 2
truth = np.sign(points[:, 0] + points[:, 1])
labels = np.where(points[:, 0] > 2.6, -truth, truth)  # The far right is mislabelled.

w, offset = cp.Variable(2), cp.Variable()
margins, ridge = cp.multiply(labels, points @ w + offset), cp.sum_squares(w) / 2
cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - margins)) + ridge)).solve()
lines = {"hinge": (w.value, offset.value)}
cp.Problem(cp.Minimize(cp.sum(dc.ramp(margins)) + ridge)).solve(method="dc")
lines["ramp"] = w.value, offset.value
accuracy = {name: np.mean(np.sign(points @ a + b) == truth) for name, (a, b) in lines.items()}
print("Share of the true labels:", {name: f"{share:.1%}" for name, share in accuracy.items()})

_, ax = plt.subplots(layout="constrained")
ax.plot(*points[labels > 0].T, "+", color="tab:blue", label="labelled +1")
ax.plot(*points[labels < 0].T, ".", color="tab:orange", label="labelled −1")
across = np.array([-7, 7])
for (name, (a, b)), style in zip(lines.items(), ("k:", "k-")):
    ax.plot(across, -(a[0] * across + b) / a[1], style, label=name)
ax.set(xlim=(-7, 7), ylim=(-7, 7), title="Classifying with wrong labels on the right")
ax.legend(loc="lower left")


if __name__ == "__main__":
    plt.show()
