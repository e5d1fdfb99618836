r"""Can a sparse signal be recovered from few measurements, when columns are nearly parallel?

Minimising $\|x\|_1$ smears each spike over its neighbours. Subtracting the Euclidean norm makes the
model prefer to keep it in one entry:

$$
\min_x \; \|x\|_1 - \|x\|_2 \quad \text{subject to} \quad Ax = b.
$$

It does not always succeed: other seeds give signals that neither model recovers.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel as dc

rng = np.random.default_rng(0)
A = np.cos(2 * np.pi * rng.random((24, 1)) * np.arange(300) / 10)
signal = np.zeros(300)
signal[15::30] = rng.normal(size=10)

x = cp.Variable(300)
measured = [A @ x == A @ signal]
cp.Problem(cp.Minimize(cp.norm1(x)), measured).solve()
by_l1 = x.value
cp.Problem(cp.Minimize(dc.l1_minus_l2(x)), measured).solve(method="dc")  # from that solution
errors = [np.linalg.norm(found - signal) / np.linalg.norm(signal) for found in (by_l1, x.value)]
print("Relative error: {:.2g} by l1, {:.2g} by l1 - l2".format(*errors))

_, axes = plt.subplots(2, sharex=True, sharey=True, layout="constrained")
for ax, found, name in zip(axes, (by_l1, x.value), ("ℓ₁", "ℓ₁ − ℓ₂")):
    ax.plot(found, label="recovered")
    ax.plot(np.flatnonzero(signal), signal[signal != 0], "ko", fillstyle="none", label="true")
    ax.set(title=name, ylabel="amplitude")
axes[1].set_xlabel("entry")
axes[0].legend(ncols=2)


if __name__ == "__main__":
    plt.show()
