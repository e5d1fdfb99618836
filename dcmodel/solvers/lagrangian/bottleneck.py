"""Gauss and Newton's matrix, where the stiff terms read many unknowns through a few sums.

Interference that must cancel, or moments that must match, leave a narrow and curved valley. Its
walls turn faster than quasi-Newton steps can learn them, but one gradient for each gives them all.
The penalties on rows are left out, as they gain nothing from it.
"""

from itertools import pairwise

import numpy as np

from dcmodel.compiled.lengths import Scales
from dcmodel.evaluation.operation import finite
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.solvers.lagrangian.penalties import Apart, Penalties
from dcmodel.solvers.lagrangian.quasi_newton import Guess, Sample
from dcmodel.solvers.lagrangian.simplices import Face
from dcmodel.solvers.lagrangian.spheres import Contact

_FEWEST, _MOST = 4, 150  # sums. Quasi-Newton steps soon learn fewer.
_WIDE = 50  # unknowns that such a sum reads, at least
_DOMINANT = 1.1  # the typical ratio of the Hessian's diagonal to what is left without them
_LEAST_CURVATURE = 1.0  # along the valley, over that which the lengths suggest
_RIDGE = 1e-12  # of the diagonal
_EACH_ROUND = 50  # sums, whose gradients cost about as much as a round


class Bottleneck:
    """The batches whose inputs are such sums, the shortest first.

    Attributes:
        life: Of the last guess, in rounds, or 0 if there was none to make.
    """

    def __init__(self, penalties: Penalties) -> None:
        self.penalties, self.tape, self.life = penalties, penalties.program.tape, 0
        graph = self.tape.graph
        sizes = {
            index: batch.input.size
            for index, batch in enumerate(graph.batches)
            if not batch.operation.linear and batch.input.size <= 2 * _MOST
        }
        wide = (k for k in sizes if graph.reach_of(graph.batches[k].input).mean() >= _WIDE)
        self.batches = sorted(wide, key=sizes.__getitem__)

    def guess(
        self, exact: Pass, at: Sample, scales: Scales, diagonal: Array, held: Array
    ) -> Guess | None:
        """Given the diagonal of the whole Hessian, and the entries that bounds hold."""
        penalties, bends, count, self.life = self.penalties, dict[int, Array](), 0, 0
        for index in self.batches:
            own = penalties.own(exact, index, at.memo.adjoint)
            own = finite(np.broadcast_to(own, self.tape.batch_input(exact, index).shape).ravel())
            if (more := count + int(np.count_nonzero(own))) <= _MOST:
                bends[index], count = own, more
        if count < _FEWEST:
            return None
        others = penalties.curvatures(exact, at.memo, scales, Apart(bends))[: at.x.size]
        if not np.median(diagonal / others) >= _DOMINANT:
            return None
        self.life, others = (
            1 + count // _EACH_ROUND,
            penalties.floored(others, scales, _LEAST_CURVATURE),
        )
        for spheres, _, forces in (one for one in at.contacts if isinstance(one, Contact)):
            others[spheres.entries] += np.abs(forces) / spheres.radii  # as the way turns with them
        for simplices in penalties.function.simplices:
            simplices.weigh(1 / others)
        walls = finite(np.vstack([self._walls(exact, *one) for one in bends.items()])) * ~held
        _slide(walls, at, Contact)
        eased = walls / others
        _slide(eased, at, Face)  # That turn is weighted, and so belongs to the inverse.
        inner = eased @ walls.T
        inner.flat[:: count + 1] += 1 + _RIDGE * inner.diagonal()
        inverse = np.linalg.inv(inner)
        return Guess(lambda force: force / others - (inverse @ (eased @ force)) @ eased)

    def _walls(self, exact: Pass, index: int, bends: Array) -> Array:
        """The gradient of each curved input of a batch, times the root of its curvature."""
        tape, bent = self.tape, np.flatnonzero(bends)
        sums, walls = (
            tape.graph.batches[index].input.take(bent).matrix,
            np.empty((bent.size, tape.n)),
        )
        for row, (first, stop) in enumerate(pairwise(sums.indptr)):
            weights = np.zeros(tape.size)
            weights[sums.indices[first:stop]] = sums.data[first:stop]
            walls[row] = tape.adjoint(exact, weights, range(index)[::-1])[: tape.n]
        return walls * np.sqrt(bends[bent, None])


def _slide(moves: Array, at: Sample, kind: type[Contact | Face]) -> None:
    for contact in at.contacts:
        for move in moves if isinstance(contact, kind) else ():
            contact.slide(move)
