"""Two first models, which show the two things that boosting is for: speed, and better minima."""

import cvxpy as cp
from sklearn.datasets import load_iris

import dcmodel as dc
from dcmodel.teaching import paper_problem

# Ten clusters of Iris flowers. A flower's squared distance to its nearest centre is the sum of
# its ten squared distances, less the nine largest. Both are convex.
flowers = load_iris().data
centres = cp.Variable((10, 4))
distances = cp.vstack([cp.sum_squares(flowers - centre, axis=1) for centre in centres])
problem = dc.Problem(g=cp.sum(distances), h=cp.sum(cp.sum_largest(distances, 9, axis=0)))

methods = ("dca", dc.NmBDCA(trial="adaptive"), "auto")
results = [problem.solve(method, x0=flowers[::15]) for method in methods]
print("Clustering the Iris flowers, from one start")
for result in results:
    print(f"  {result.method:7} {result.iterations:4} iterations, to the value {result.value:.4f}")

# In Problem 6.7 of Ferreira, Santos and Souza, both g and h have kinks. DCA often stops on one,
# and a line search that may go uphill gets over it.
example, hits = paper_problem("6.7"), {}
print("\nA nonsmooth problem, from 30 starts")
rivals = {"DCA": "dca", "BDCA": dc.BDCA(step=example.step), "nmBDCA": example.nmbdca}
for name, method in rivals.items():
    values = [example.solve(method, x0=x0).value for x0 in example.starts(30)]
    hits[name] = sum(value < example.optimum + 1e-4 for value in values)
    print(f"  {name:7} {hits[name]:4} end at the global minimum")
