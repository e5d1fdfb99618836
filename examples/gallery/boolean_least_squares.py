r"""Which bits were sent through a noisy channel?

Rounding the least-squares estimate gets some of them wrong. Asking for entries of $\pm 1$ from the
start does better, and needs no integer variables:

$$
\min_x \; \|Hx - y\|^2 \quad \text{subject to} \quad x_i^2 = 1.
$$
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel  # noqa: F401  (adds method="dc")

rng = np.random.default_rng(0)
bits, channel = rng.choice([-1, 1], 40), rng.normal(size=(40, 40))
received = channel @ bits + rng.normal(size=40)

x = cp.Variable(40)
model = cp.Problem(cp.Minimize(cp.sum_squares(channel @ x - received)), [cp.square(x) == 1])
model.solve(method="dc")
relaxed = np.linalg.solve(channel, received)
wrong = [np.count_nonzero(np.sign(guess) != bits) for guess in (relaxed, x.value)]
print("Wrong bits: {} by rounding, {} by the DC model".format(*wrong))

_, ax = plt.subplots(layout="constrained")
ax.plot(bits, "ko", fillstyle="none", markersize=9, label="sent")
ax.plot(relaxed, "x", label=f"least squares ({wrong[0]} wrong)")
ax.plot(x.value, ".", label=f"DC model ({wrong[1]} wrong)")
ax.set(xlabel="bit", title="Boolean least squares")
ax.margins(y=0.2)
ax.legend(ncols=3, loc="upper center", fontsize="small")


if __name__ == "__main__":
    plt.show()
