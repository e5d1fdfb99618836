r"""How can a motor that is too weak to lift a pendulum still swing it upright?

The angle $\theta$ goes from $0$ to $\pi$ in ten seconds, at rest at both ends, with little effort:

$$
\min_u \int_0^{10} u^2 \, dt
\quad \text{subject to} \quad
\frac{d^2\theta}{dt^2} = u - \sin(\theta) - 0.1 \, \frac{d\theta}{dt}, \quad |u| \le 0.7.
$$

Each of 200 time steps gives two equations, typed as two array constraints. The answer is a local
minimum: a plan with another number of swings may cost less.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel  # noqa: F401  (adds method="dc")

steps, dt = 200, 0.05

angle, speed = cp.Variable(steps + 1), cp.Variable(steps + 1)
torque = cp.Variable(steps, bounds=[-0.7, 0.7])
constraints = [
    cp.diff(angle) == dt * speed[1:],
    cp.diff(speed) == dt * (torque - cp.nlp.sin(angle[:-1]) - 0.1 * speed[:-1]),
    cp.hstack([angle[0], speed[0], angle[-1] - np.pi, speed[-1]]) == 0,
]
model = cp.Problem(cp.Minimize(dt * cp.sum_squares(torque)), constraints)
model.solve(method="dc")
print(f"Effort {model.value:.3f}. On the way it swings back to {angle.value.min():.2f} radians.")

times = dt * np.arange(steps + 1)
_, ax = plt.subplots(layout="constrained")
ax.plot(times, angle.value, label="angle")
ax.plot(times[:-1], torque.value, label="torque")
ax.axhline(np.pi, color="0.6", linestyle=":", label="upright")
ax.set(xlabel="time", title="A pendulum's swing-up")
ax.legend(loc="center left")


if __name__ == "__main__":
    plt.show()
