r"""How can a cart carry an upright pole to a new place, while gusts push the pole about?

Model predictive control plans 30 steps ahead from the present state $s$, applies the first force,
and plans again:

$$
\min \; \sum_t x_t^\top W x_t + 0.01 \, u_t^2
\quad \text{subject to} \quad
x_0 = s, \quad x_{t+1} = x_t + \Delta t \, f(x_t, u_t), \quad |u_t| \le 10.
$$

The state is a parameter, so the model is compiled once. Each solve starts from the last plan and
its multipliers, and takes a few milliseconds.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel  # noqa: F401  (adds method="dc")

horizon, dt, weights = 30, 0.05, np.array([1, 0.1, 10, 0.1])


def rates(x, force, sin, cos, times):
    """Of the cart's place and speed, and of the pole's angle and its rate, in any arithmetic."""
    s, c = sin(x[2]), cos(x[2])
    push = (force + 0.1 * times(s, 0.5 * x[3] ** 2 - 9.81 * c)) / (1 + 0.1 * s**2)
    return [x[1], push, x[3], (9.81 * s - times(push, c)) / 0.5]


plan, force = cp.Variable((4, horizon + 1)), cp.Variable(horizon, bounds=[-10, 10])
now = cp.Parameter(4, value=[-2, 0, 0.3, 0])
change = cp.vstack(rates(plan[:, :-1], force, cp.nlp.sin, cp.nlp.cos, cp.multiply))
effort = cp.sum(weights @ cp.square(plan)) + 0.01 * cp.sum_squares(force)
model = cp.Problem(cp.Minimize(effort), [plan[:, 0] == now, cp.diff(plan, axis=1) == dt * change])

plan.value, force.value = np.zeros(plan.shape), np.zeros(horizon)  # upright and at rest
rng, states, statuses = np.random.default_rng(0), [], set()
for _ in range(120):
    model.solve(method="dc")
    states.append(now.value)
    statuses.add(model.status)
    moved = dt * np.array(rates(now.value, force.value[0], np.sin, np.cos, np.multiply))
    now.value = now.value + moved + [0, 0, 0, rng.normal(0, 0.02)]
place, _, angle, _ = np.transpose(states)
print(f"The cart ends at {place[-1]:.2f}. The pole leans by at most {np.abs(angle).max():.2f}.")

_, ax = plt.subplots(layout="constrained")
for values, name in ((place, "the cart's place"), (angle, "the pole's angle")):
    ax.plot(dt * np.arange(len(states)), values, label=name)
ax.set(xlabel="time", title="A cart and pole under predictive control")
ax.legend()


if __name__ == "__main__":
    plt.show()
