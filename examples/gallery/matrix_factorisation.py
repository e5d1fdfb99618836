r"""Which three pure spectra make up sixty measured mixtures?

Each row of $M$ is a mixture. Nonnegative matrix factorisation looks for amounts $U$ and spectra $V$
that explain it:

$$
\min_{U \ge 0, \; V \ge 0} \; \| UV - M \|_F^2.
$$

The factors are only defined up to their order and scale, so each spectrum is drawn with height 1.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel  # noqa: F401  (adds method="dc")

rng = np.random.default_rng(0)
wavelength = np.linspace(400, 700, 120)
pure = np.exp(-(((wavelength - np.c_[[470, 550, 620]]) / np.c_[[20, 30, 18]]) ** 2))
M = rng.dirichlet([0.4] * 3, 60) @ pure + rng.normal(0, 0.005, (60, 120))

U, V = cp.Variable((60, 3), nonneg=True), cp.Variable((3, 120), nonneg=True)
model = cp.Problem(cp.Minimize(cp.sum_squares(U @ V - M)))
model.solve(method="dc")
print(f"The typical error is {np.sqrt(model.value / M.size):.4f}, with noise of 0.005.")

found = V.value / V.value.max(axis=1, keepdims=True)
_, ax = plt.subplots(layout="constrained")
ax.plot(wavelength, pure.T, color="0.8", linewidth=5, label=["true", "_", "_"])
ax.plot(wavelength, found.T, color="tab:blue", label=["found", "_", "_"])
ax.set(xlabel="wavelength in nm", title="Nonnegative matrix factorisation")
ax.legend()


if __name__ == "__main__":
    plt.show()
