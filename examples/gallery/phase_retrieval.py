r"""Can a complex signal be recovered from the magnitudes of its measurements alone?

Each measurement gives $b_i = |a_i^\top z|$ and loses the phase. Least squares on the magnitudes is

$$
\min_{z \in \mathbb{C}^n} \; \sum_i \left( |a_i^\top z| - b_i \right)^2.
$$
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel  # noqa: F401  (adds method="dc")

rng = np.random.default_rng(0)
signal = np.exp(0.4j * np.arange(32)) * np.hanning(32)
A = rng.normal(size=(192, 32)) + 1j * rng.normal(size=(192, 32))

z = cp.Variable(32, complex=True)
misfit = cp.sum_squares(cp.abs(A @ z) - np.abs(A @ signal))
cp.Problem(cp.Minimize(misfit)).solve(method="dc", budget=8)
# No measurement can tell one overall phase from another.
found = z.value * np.exp(1j * np.angle(np.vdot(z.value, signal)))
print(f"Largest error: {np.abs(found - signal).max():.1e}")

_, ax = plt.subplots(layout="constrained")
for part, name in ((np.real, "real"), (np.imag, "imaginary")):
    (line,) = ax.plot(part(signal), label=f"true, {name} part")
    ax.plot(part(found), "o", color=line.get_color(), label=f"recovered, {name} part")
ax.set(xlabel="entry", title="Phase retrieval", ylim=(-1.1, 1.5))
ax.legend(ncols=2)


if __name__ == "__main__":
    plt.show()
