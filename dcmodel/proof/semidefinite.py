"""The semidefinite relaxation of a quadratic model, with McCormick's and triangle inequalities.

On the box [−1, 1], each three rows of Y obey ±Yᵢⱼ ± Yᵢₖ ± Yⱼₖ ≥ −1, with an even number of minus
signs. Those with the first row are McCormick's. Each round adds the most violated.
"""

import itertools
import math
import time

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.ranges import Box
from dcmodel.proof.prover import MEMORY, Finding, Incumbent, Prover
from dcmodel.proof.quadratics import Triangle, is_quadratic, lifted
from dcmodel.records import Array
from dcmodel.subproblem.conic.backends import scs_solution, scs_solver

_SIGNS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
_ALL_TRIPLES = 160  # rows, up to which every triple is tried
_CUTS_EACH = 12  # new ones in a round, for each row
_CUBES_EACH_SECOND = 1e6  # of the number of rows, for one round
_BYTES_EACH = 16  # for each entry of Y, times each constraint and entry of x
_ROUGH = 2e-3  # SCS's tolerance while cuts are still being found
_FINE = 1e-8
_REFINING = 0.3
_ITERATIONS = 1_500  # in one round
_SHIFTS = np.append(0.0, np.logspace(-12, 1, 40))
_ROUNDED = 1e-13  # of its terms: the error of a bound


def suits(compiled: Compiled, seconds: float) -> bool:
    """Whether the model is quadratic, and its relaxation fits the time and the memory."""
    n, rows = compiled.graph.n, compiled.conditions.g.size
    memory = _BYTES_EACH * n * (n * (rows + n) + compiled.graph.size)
    return n**3 <= _CUBES_EACH_SECOND * seconds and memory <= MEMORY and is_quadratic(compiled)


class Semidefinite(Prover):
    name = "the semidefinite relaxation"

    def __init__(self, compiled: Compiled, box: Box) -> None:
        self.triangle = Triangle(compiled.graph.n + 1)
        self.model = lifted(compiled, box, self.triangle)
        self.unit = float(np.abs(self.model.cost[1:]).max()) or 1.0
        self.cost = np.append(0.0, self.model.cost[1:]) / self.unit
        first = np.eye(1, self.cost.size)  # Y₀₀ = 1
        order = np.argsort(~self.model.equality, kind="stable")
        self.fixed = sp.vstack([first, self.model.rows[order]], format="csr")
        self.equalities = 1 + int(self.model.equality.sum())
        self.sides = self._sides(np.flatnonzero(self.model.boxed))
        self.cuts = np.zeros(0, dtype=np.intp)  # each a triple's number times 4, plus its signs'
        self.start: dict[str, Array] = {}
        self.tolerance = _ROUGH
        self.scale = 0.0  # what SCS last adapted its own to
        self.finished = not np.isfinite(self.cost.sum() + self.fixed.sum())

    def _sides(self, boxed: Array) -> Array:
        """For each triple, the places of its three entries of Y."""
        if boxed.size <= _ALL_TRIPLES:
            triples = itertools.chain.from_iterable(itertools.combinations(boxed.tolist(), 3))
            i, j, k = np.fromiter(triples, np.intp).reshape(-1, 3).T
        else:
            j, k = (boxed[1:][side] for side in np.triu_indices(boxed.size - 1, 1))
            i = 0 * j
        places = self.triangle.places
        return np.column_stack([places[i, j], places[i, k], places[j, k]])

    def _cut_rows(self) -> sp.csr_array:
        triples, signs = np.divmod(self.cuts, len(_SIGNS))
        data = -_SIGNS[signs].ravel() / math.sqrt(2)
        parts = data, self.sides[triples].ravel(), 3 * np.arange(self.cuts.size + 1)
        return sp.csr_array(parts, shape=(self.cuts.size, self.cost.size))

    def advance(self, seconds: float, incumbent: Incumbent) -> Finding:
        deadline, best = time.perf_counter() + seconds, Finding()
        while not self.finished and best.bound < incumbent.enough:
            if (left := deadline - time.perf_counter()) <= 0:
                break
            found = self._round(left)
            best = Finding(max(found.bound, best.bound), found.x)
        return best

    def _round(self, seconds: float) -> Finding:
        rows, size = sp.vstack([self.fixed, self._cut_rows()], format="csr"), self.cost.size
        limits = np.zeros(rows.shape[0])
        limits[0] = limits[self.fixed.shape[0] :] = 1.0
        data = {
            "A": sp.csc_matrix(sp.vstack([rows, -sp.eye_array(size)])),
            "b": np.pad(limits, (0, size)),
            "c": self.cost,
        }
        cone = {"z": self.equalities, "l": limits.size - self.equalities, "s": [self.triangle.size]}
        solver = scs_solver(
            data,
            cone,
            verbose=False,
            eps_abs=self.tolerance,
            eps_rel=self.tolerance,
            max_iters=_ITERATIONS,
            time_limit_secs=seconds,
            **({"scale": self.scale} if self.start else {}),
        )
        solution = scs_solution(solver, self.start)
        y, duals = solution["x"], solution["y"][: limits.size].copy()
        duals[self.equalities :] = duals[self.equalities :].clip(0)
        if not np.isfinite(y.sum() + duals.sum()):
            self.finished = True
            excess = self._least(duals @ rows) - duals.dot(limits)
            certain = excess > _FINE * np.abs(duals).sum()
            return Finding(math.inf if certain else -math.inf)
        bound = self._least(self.cost + duals @ rows) - duals.dot(limits)
        self.scale = solution["info"]["scale"]
        self._separate(solution)
        x = self.model.middle + self.model.radius * self.triangle.unpacked(y)[0, 1:]
        terms = np.abs(self.cost).sum() + (np.abs(duals) @ abs(rows)).sum()
        error = _ROUNDED * (self.unit * terms + self.model.terms)
        return Finding(self.unit * bound + self.model.cost[0] - error, x)

    def _least(self, lagrangian: Array) -> float:
        """A lower bound on a quadratic over the box, exact for any multipliers that made it.

        Adding δ(ξ² − 1) on the box can only lower it, and makes it convex for δ large enough.
        """
        matrix, boxed = self.triangle.unpacked(lagrangian), self.model.boxed[1:]
        best = -math.inf
        for shift in _SHIFTS:
            factor, failed = scipy.linalg.lapack.dpotrf(matrix[1:, 1:] + np.diag(shift * boxed), 1)
            if not failed and np.isfinite(matrix).all():
                half = scipy.linalg.solve_triangular(factor, matrix[0, 1:], lower=True)
                value = float(matrix[0, 0] - half.dot(half) - shift * boxed.sum())
                if value < best:
                    break  # It is concave in δ.
                best = value
        return best

    def _separate(self, solution: dict) -> None:
        """Add the most violated cuts, drop those with room, and keep the rest as a warm start."""
        violations = (-1 - (solution["x"][self.sides] / math.sqrt(2)) @ _SIGNS.T).ravel()
        violations[self.cuts] = 0.0
        new = np.flatnonzero(violations > 3 * self.tolerance)
        most = _CUTS_EACH * self.triangle.size
        if new.size < most / 4 and solution["info"]["status_val"] == 1:
            self.finished = self.tolerance <= _FINE and not new.size
            self.tolerance = max(self.tolerance * _REFINING, _FINE)
        new = new[np.argsort(-violations[new])[:most]]
        first, last = self.fixed.shape[0], self.fixed.shape[0] + self.cuts.size
        active = solution["y"][first:last] > 0
        active |= solution["s"][first:last] < math.sqrt(self.tolerance)
        self.cuts = np.append(self.cuts[active], new)
        self.start = {"x": solution["x"]}
        for name in "ys":
            head, cuts, tail = np.split(solution[name], [first, last])
            self.start[name] = np.concatenate([head, cuts[active], np.zeros(new.size), tail])
