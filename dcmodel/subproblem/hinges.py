"""A quadratic in a few variables plus many hinges or moduli, as in robust fits and classifiers.

A conic solver gives each row variables of its own, and its time grows faster than their number.
Here they are eliminated, so a step of the interior-point method is one small dense system.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs

from dcmodel.algorithms.protocol import Multipliers
from dcmodel.algorithms.settings import check_clock
from dcmodel.cache import Cache
from dcmodel.evaluation.graph import Batch, Graph
from dcmodel.expressions.constants import dense
from dcmodel.records import Array
from dcmodel.subproblem.convex import ConvexSubproblem, Request, RouteSolution, Unsolved
from dcmodel.subproblem.smooth import Smooth
from dcmodel.subproblem.structure import read_structure
from dcmodel.terms.plain import is_hinge

# A model is tall enough from these rows, in all and for each variable.
_FEWEST_ROWS = 300
_ROWS_EACH = 3
_MOST_VARIABLES = 400
_MOST_ENTRIES = 30_000_000  # of the dense matrix
_FILL = 4  # of its entries to each one of the data, up to which the model need not be tall
_STEPS = 80
# The duality gap and the dual residual, relative to their terms: the aim, and what will do.
_TIGHT = 1e-12
_ENOUGH = 1e-9
_TO_BOUNDARY = 0.995
_RIDGE = 1e-14


class HingeRoute:
    """Minimises the smooth part + linear·x + ‖Ax + b‖₁."""

    name = "dense interior point"
    reason = "g is a quadratic plus more hinges or moduli than variables, with no constraints"

    def __init__(self, smooth: Smooth, linear: Array, a: Array, b: Array) -> None:
        self.smooth, self.linear, self.a, self.b = smooth, linear, a, b
        self.column_sizes = np.abs(a).sum(axis=0)

    def solve(self, request: Request) -> RouteSolution:
        near = request.near
        hessian = self.smooth.hessian.whole + request.prox * np.eye(near.size)
        gradient = self.smooth.gradient(near) + self.linear - request.w
        step, gap = self._interior(hessian, gradient, self.a @ near + self.b, request.deadline)
        return RouteSolution(near + step, lambda: Multipliers(np.zeros(0), 0 * near), gap)

    def _interior(self, h: Array, c: Array, b: Array, deadline: float) -> tuple[Array, float]:
        """Mehrotra's method on the parts p − q = Ad + b, whose multipliers are 1 ∓ u."""
        a, d, u = self.a, np.zeros(c.size), np.zeros(b.size)
        margin = np.abs(b).mean() or 1.0
        parts, slacks = np.stack([b, -b]).clip(0) + margin, np.ones((2, b.size))
        sides, best = np.array([[1.0], [-1.0]]), (np.inf, d, 0.0)
        for _ in range(_STEPS):
            check_clock(deadline)
            bent, products = h @ d, parts * slacks
            dual, gap = bent + c + u @ a, float(products.sum())
            sizes = self.column_sizes + np.abs(c) + np.abs(bent)
            error = max(gap / (parts.sum() + margin), (np.abs(dual) / (sizes + _RIDGE)).max())
            if error < best[0]:
                best = error, d, gap + float(np.abs(dual).dot(np.abs(d)))
            weights = 1 / (parts / slacks).sum(axis=0)
            rooted = a * np.sqrt(weights)[:, None]
            system = h + rooted.T @ rooted
            factor, failed = dpotrf(system + _RIDGE * np.diag(system.diagonal()))
            if failed or not error > _TIGHT:
                break
            primal, target = a @ d + b - parts[0] + parts[1], -products
            for predicting in (True, False):
                miss = primal - (sides * target / slacks).sum(axis=0)
                move = dpotrs(factor, -dual - (weights * miss) @ a)[0]
                turn = weights * (a @ move + miss)
                slacks_move = -sides * turn
                parts_move = (target - parts * slacks_move) / slacks
                steepest = -min((parts_move / parts).min(), (slacks_move / slacks).min())
                share = _TO_BOUNDARY / max(steepest, _TO_BOUNDARY)
                reached = parts + share * parts_move, slacks + share * slacks_move
                if predicting:
                    centring = (np.vdot(*reached) / gap) ** 3 * gap / products.size
                    target = centring - products - parts_move * slacks_move
            (parts, slacks), d, u = reached, d + share * move, u + share * turn
        if not best[0] <= _ENOUGH:
            raise Unsolved("the interior-point method did not converge")
        return best[1:]


def _moduli(graph: Graph, batch: Batch, weights: Array) -> tuple[Array, Array, Array]:
    """The linear part, A and b of a weighted batch, as max(s, t) = (s + t)/2 + |s − t|/2."""
    used = np.flatnonzero(weights)
    matrix, offset = batch.input.take(batch.rows_of(used))
    a = dense(graph.push(matrix, sp.eye_array(graph.n, format="csr")))
    a = a.reshape(batch.width, used.size, graph.n) * weights[used, None]
    b = offset.reshape(batch.width, used.size) * weights[used]
    if batch.width == 1:
        return np.zeros(graph.n), a[0], b[0]
    return a.sum(axis=(0, 1)) / 2, (a[0] - a[1]) / 2, (b[0] - b[1]) / 2


def hinge_route(subproblem: ConvexSubproblem, cache: Cache) -> HingeRoute | None:
    """The route, if the subproblem has that form."""
    graph, n, cost = subproblem.graph, subproblem.n, subproblem.cost
    bounded = np.isfinite([subproblem.lower, subproblem.upper]).any()
    if bounded or subproblem.convex_constraints.size or subproblem.integers.size:
        return None
    hinges = [batch for batch in graph.batches if is_hinge(batch) and cost[batch.span].any()]
    rows = sum(np.count_nonzero(cost[batch.span]) for batch in hinges)
    tall = rows >= _ROWS_EACH * n and n <= _MOST_VARIABLES
    filled = rows >= n and rows * n <= _FILL * sum(batch.stored for batch in graph.batches)
    if rows < _FEWEST_ROWS or rows * n > _MOST_ENTRIES or not (tall or filled):
        return None
    rest, affine = cost.copy(), graph.affine_entries
    for batch in hinges:
        rest[batch.span] = 0.0
        if not affine[batch.input.matrix.indices].all():
            return None
    structure = read_structure(replace(subproblem, cost=rest))
    if structure is None or structure.groups:
        return None
    smooth = Smooth(graph, structure, cache)
    if not smooth.quadratic:
        return None
    linear, a, b = zip(*(_moduli(graph, batch, cost[batch.span]) for batch in hinges))
    return HingeRoute(smooth, np.sum(linear, axis=0), np.vstack(a), np.concatenate(b))
