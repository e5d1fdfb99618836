r"""What are the frequency and the damping of a noisy oscillation?

Least squares fits the amplitude $a$, the damping $\gamma$, the frequency $\omega$ and the phase
$\psi$ to the samples $(t_i, y_i)$:

$$
\min \; \sum_i \left( a \, e^{-\gamma t_i} \cos(\omega t_i + \psi) - y_i \right)^2.
$$

There is a local minimum near many a wrong frequency, so `budget=` asks for a search.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel  # noqa: F401  (adds method="dc")

rng = np.random.default_rng(0)
t = np.linspace(0, 8, 120)
y = 2 * np.exp(-0.3 * t) * np.cos(4.2 * t + 0.7) + rng.normal(0, 0.15, t.size)

a, damping = cp.Variable(bounds=[0, 5]), cp.Variable(bounds=[0, 2])
frequency, phase = cp.Variable(bounds=[0, 12]), cp.Variable()
curve = a * cp.multiply(cp.exp(-damping * t), cp.nlp.cos(frequency * t + phase))
model = cp.Problem(cp.Minimize(cp.sum_squares(curve - y)))
model.solve(method="dc", budget=30)
print(f"Frequency {frequency.value:.3f} and damping {damping.value:.3f}; the truth is 4.2 and 0.3.")

_, ax = plt.subplots(layout="constrained")
ax.plot(t, y, ".", color="0.5", label="samples")
ax.plot(t, curve.value, label="fit")
ax.set(xlabel="time", title="A damped oscillation")
ax.legend()


if __name__ == "__main__":
    plt.show()
