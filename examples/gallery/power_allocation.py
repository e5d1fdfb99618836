r"""How loud should five radio links be, when each one's signal is the others' noise?

Link $i$ sends with the power $p_i$, and hears the noise $n_i = 0.02 + \sum_{j \ne i} G_{ij} p_j$.
The total rate is a difference of concave functions of the powers:

$$
\max_{0 \le p \le 1} \; \sum_i \log_2 (G_{ii} p_i + n_i) - \log_2 n_i.
$$
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import dcmodel  # noqa: F401  (adds method="dc")

rng = np.random.default_rng(2)
own, cross = rng.uniform(0.5, 1.5, 5), rng.exponential(0.12, (5, 5)) * (1 - np.eye(5))

power = cp.Variable(5, bounds=[0, 1])
noise = cross @ power + 0.02
rates = (cp.log(cp.multiply(own, power) + noise) - cp.log(noise)) / np.log(2)
power.value = np.ones(5)
at_full_power = rates.value
model = cp.Problem(cp.Maximize(cp.sum(rates)))
model.solve(method="dc", budget=30)
print(f"Total rate {model.value:.3f} bit/s/Hz, against {at_full_power.sum():.3f} at full power")

_, ax = plt.subplots(layout="constrained")
ax.bar(np.arange(5) - 0.2, at_full_power, 0.4, label="all at full power")
bars = ax.bar(np.arange(5) + 0.2, rates.value, 0.4, label="optimised, with each link's power")
ax.bar_label(bars, [f"{level:.2f}" for level in power.value])
ax.set(xlabel="link", ylabel="rate in bit/s/Hz", title="Wireless power allocation")
ax.margins(y=0.25)
ax.legend()


if __name__ == "__main__":
    plt.show()
