"""Two first models: a small one from the paper, and clustering the Iris flowers."""

import cvxpy as cp
from sklearn.datasets import load_iris

import dcmodel as dc

# Problem 6.2 of Ferreira, Santos and Souza. Its minimum is -1.125, at (1.5, 0).
x = cp.Variable(2)
g = cp.sum_squares(x) + cp.norm1(x) - 2.5 * x[0]
h = cp.sum_squares(x) / 2
problem = dc.Problem(g, h)

results = [problem.solve(method, x0=[0.5, 1]) for method in ("dca", dc.NmBDCA(rho=0.1))]
print("Problem 6.2")
print(f"{'':12}" + "".join(f"{result.method:>14}" for result in results))
for k in range(5):
    print(f"{f'value at {k}':12}" + "".join(f"{r.history[k].value:14.6f}" for r in results))
print(f"{'final value':12}" + "".join(f"{result.value:14.6f}" for result in results))
print(f"{'iterations':12}" + "".join(f"{result.iterations:14}" for result in results))

# Each flower's squared distance to its nearest centre is the sum of its three squared distances,
# less the two largest. Both are convex.
flowers = load_iris().data
centres = cp.Variable((3, 4))
distances = cp.vstack([cp.sum_squares(flowers - centre, axis=1) for centre in centres])
g = cp.sum(distances)
h = cp.sum(cp.sum_largest(distances, 2, axis=0))

clusters = dc.Problem(g, h).solve(x0=flowers[[0, 50, 100]])
print(f"\nIris: sum of squares {clusters.value:.4f}, {clusters.status}, with the centres")
print(centres.value.round(3))
