r"""Which fixed gain steadies an unstable plant fastest, when only part of its state is measured?

The plant is $dx/dt = Ax + Bu$, with the feedback $u = KCx$. Every motion decays at least like
$e^{-\alpha t}$ if some matrix $P \succeq I$ has

$$
(A + BKC)^\top P + P \, (A + BKC) + 2 \alpha P \preceq 0.
$$

That is a bilinear matrix inequality, since $P$ multiplies both $K$ and $\alpha$. The three poles
of this plant add up to $-4$ under any gain, so no rate can exceed $4/3$.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm

import dcmodel  # noqa: F401  (adds method="dc")

A = np.array([[0, 1, 0], [1, 0, 1], [0, 0, -4.0]])  # an inverted pendulum behind a slow motor
B, C = np.array([[0], [0], [4.0]]), np.eye(2, 3)

K, P, rate = cp.Variable((1, 2), bounds=[-5, 5]), cp.Variable((3, 3), symmetric=True), cp.Variable()
closed = A + B @ K @ C
decays = closed.T @ P + P @ closed + 2 * rate * P << 0
model = cp.Problem(cp.Maximize(rate), [decays, P >> np.eye(3), cp.trace(P) <= 100])
model.solve(method="dc")
print(f"The gain {K.value.round(2)} makes every motion decay at the rate {rate.value:.3f}.")

times = np.linspace(0, 6, 120)
_, ax = plt.subplots(layout="constrained")
for matrix, name in ((A, "without feedback"), (closed.value, "with the gain")):
    ax.plot(times, [0.2 * expm(matrix * t)[0, 0] for t in times], label=name)
ax.set(xlabel="time", ylabel="angle", ylim=(-0.1, 0.6), title="Static output feedback")
ax.legend()


if __name__ == "__main__":
    plt.show()
