"""The optimality conditions of the model, linearised at one point and its multipliers.

The active rows and the kinks that hold become equalities, and h keeps its active piece. All is
scaled: x by its lengths, each row by how far it moves over those, and the objective by `force`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcmodel.evaluation.graph import Graph
from dcmodel.evaluation.passes.derivatives import slope_matrix
from dcmodel.evaluation.passes.tape import Pass, Tape
from dcmodel.records import Array
from dcmodel.sensitivity.joint import Joint
from dcmodel.sensitivity.pieces import Piece
from dcmodel.sparse import row_lengths, with_width
from dcmodel.terms.kinks import kink_of

_ROUNDED = 1e-5  # of an input's terms, which count towards its size so that rounding is no gap
_IDLE = 1e-9  # of the usual force: a weight that is only rounding
_FIRM = 1e3  # a first multiplier. One that nothing determines must be large enough to hold.
_PINNING = 1e-3  # the least scaled slope of a row that pins its one unknown
_LONG = 200  # entries, from which a row may get an unknown of its own
_FILLED = 0.1  # the share of nonzeros from which a product is quicker dense


class Scene(NamedTuple):
    """What stays the same while a point is refined.

    Attributes:
        lengths: Of each entry of x and of the parameters. It is zero for those that cannot move.
        force: The size of the objective's terms, for each entry that can.
    """

    joint: Joint
    tape: Tape
    lengths: Array
    force: float


class Multipliers(NamedTuple):
    """Of the rows, and for each batch with kinks its subgradients and a further force on them."""

    rows: Array
    kinks: dict[int, tuple[Array, Array]]


def _motions(graph: Graph, tape: Tape, forward: Pass, lengths: Array) -> tuple[Array, list[Array]]:
    """How far each entry of z, and each instance's input, moves at most over the lengths."""
    z, inputs = np.append(lengths, np.zeros(graph.size - graph.n)), []
    for index, batch in enumerate(graph.batches):
        moves = (abs(batch.input.matrix) @ z).reshape(batch.width, -1)
        inputs.append(moves.max(axis=0))
        if kink_of(batch.operation) or batch.operation.steep:  # Their slopes say too little.
            size = np.abs(forward.z[batch.span])
            z[batch.span] = np.where(inputs[-1] > 0, size, 0) if batch.operation.steep else 0.0
            z[batch.span] += inputs[-1] ** (abs(batch.operation.degree or 1.0))
        else:
            pattern = batch.operation.pattern(batch.width, batch.count)
            slopes = np.abs(tape.subgradients(forward, index))
            z[batch.span] = slope_matrix(batch, slopes, pattern) @ moves.ravel()
    return z, inputs


class Conditions:
    """A constraint or a kink holds the point if that is within `tie` of it, in its own size.

    Attributes:
        matrix: That of the conditions, in the `n` unknowns and then the multipliers.
        residual: By how much each of them fails.
        gradient: Of the Lagrangian, in x and the parameters, unscaled.
    """

    def __init__(
        self,
        scene: Scene,
        x: Array,
        multipliers: Multipliers | None,
        tie: float,
        earlier: Sequence[Piece] = (),
    ) -> None:
        self.scene, self.x, self.tie = scene, x, tie
        joint, self.graph = scene.joint, scene.tape.graph
        self.free = np.flatnonzero(scene.lengths)
        self.forward = scene.tape.forward(x)
        motions, self.motions = _motions(self.graph, scene.tape, self.forward, scene.lengths)
        (matrix, offset), z = joint.rows, self.forward.z
        self.values = matrix @ z + offset
        self.sizes = abs(matrix) @ motions + _ROUNDED * (abs(matrix) @ np.abs(z) + np.abs(offset))
        self.sizes[self.sizes == 0] = 1.0
        self._choose_rows(None if multipliers is None else multipliers.rows)
        self._pull_back(multipliers, earlier)
        self._assemble(*self._push_forward())

    def _choose_rows(self, known: Array | None) -> None:
        joint, units = self.scene.joint, self.scene.force / self.sizes
        active = self.values >= -self.tie * self.sizes
        if known is None:
            curved = row_lengths(joint.rows.matrix[:, self.graph.n :].indptr) > 0
            known = units * np.where(curved & ~joint.equality, _FIRM * self.free.size, 1.0)
        self.active = np.flatnonzero(active | joint.equality)
        self.duals = np.where(active | joint.equality, known, 0.0)

    def _pull_back(self, multipliers: Multipliers | None, earlier: Sequence[Piece]) -> None:
        scene, z = self.scene, self.forward.z
        adjoint = scene.joint.cost + self.duals @ scene.joint.rows.matrix
        self.pieces: list[Piece] = []
        for index, batch in reversed(list(enumerate(self.graph.batches))):
            u, weights = scene.tape.batch_input(self.forward, index), adjoint[batch.span].copy()
            terms = (abs(batch.input.matrix) @ np.abs(z)).reshape(u.shape).max(axis=0)
            sizes = self.motions[index] + _ROUNDED * terms
            piece = Piece(batch, u, z[batch.span], weights, np.where(sizes > 0, sizes, 1.0))
            if (kink := kink_of(batch.operation)) is None:
                piece.smooth(self.tie)
            else:
                holding, guess = weights * self.motions[index] > _IDLE * scene.force, None
                if multipliers is not None and index in multipliers.kinks:
                    slopes, force = multipliers.kinks[index]
                    guess = slopes + force / np.where(holding, weights, np.inf)
                if earlier:
                    piece.follow(earlier[index], holding)
                piece.kinked(kink, holding, guess, self.tie)
            pattern = batch.operation.pattern(batch.width, batch.count)
            piece.jacobian = slope_matrix(batch, piece.slopes, pattern)
            read = np.flatnonzero(weights)  # An idle output may be infinite.
            adjoint += (weights[read] @ piece.jacobian[read]) @ batch.input.matrix
            self.pieces.insert(0, piece)
        self.gradient = adjoint[: self.graph.n]

    def _push_forward(self) -> tuple[sp.csr_array, list[sp.csr_array]]:
        """The changes of z and of each input. Their columns are the parameters, the number 1, the
        entries of x that move, and then the unknowns that stand for long rows."""
        joint, n = self.scene.joint, self.graph.n
        self.one = n - joint.n
        self.width, self.definitions = self.one + 1 + self.free.size, list[sp.csr_array]()
        rows = np.append(np.arange(joint.n, n), self.free)
        columns = np.append(np.arange(self.one), self.one + 1 + np.arange(self.free.size))
        units = np.append(np.ones(self.one), self.scene.lengths[self.free])
        z, inputs = sp.csr_array((units, (rows, columns)), (n, self.width)), []
        read = np.zeros(self.graph.size, dtype=bool)
        for batch in self.graph.batches:
            read[batch.input.matrix.indices] = True
        for piece in self.pieces:
            u = with_width(piece.batch.input.matrix, piece.batch.start) @ z
            inputs.append(u if piece.batch.operation.polyhedral else self._shortened(u))
            outputs = piece.jacobian @ inputs[-1]
            if piece.face is not None:  # On its face, a kink is linear.
                outputs = self._plus(outputs, (piece.slopes * piece.u).sum(axis=0) - piece.value)
            if read[piece.batch.span].any() or piece.bends.outputs is not None:
                outputs = self._shortened(outputs)
            z = sp.vstack([with_width(part, self.width) for part in (z, outputs)], format="csr")
        return z, [with_width(u, self.width) for u in inputs]

    def _plus(self, rows: sp.csr_array, constants: Array) -> sp.csr_array:
        places = np.arange(constants.size), np.full(constants.size, self.one)
        return rows + sp.csr_array((constants, places), rows.shape)

    def _shortened(self, rows: sp.csr_array) -> sp.csr_array:
        """A few long rows would fill the Hessian, so each becomes an unknown."""
        if row_lengths(rows.indptr).max(initial=0) < _LONG:
            return with_width(rows, self.width)
        moving = rows @ sp.diags_array(1.0 * (np.arange(rows.shape[1]) > self.one))
        counts = row_lengths(moving.indptr)
        long = np.flatnonzero(counts >= _LONG)
        if not 0 < 2 * long.size < counts.max():
            return with_width(rows, self.width)
        sizes = sp.linalg.norm(moving[long], axis=1)
        new, self.width = self.width + np.arange(long.size), self.width + long.size
        own = sp.csr_array((sizes, (long, new)), (counts.size, self.width))
        change = own - with_width(sp.diags_array(1.0 * (counts >= _LONG)) @ moving, self.width)
        self.definitions.append(sp.diags_array(1 / sizes) @ change[long])
        return with_width(rows, self.width) + change

    def _assemble(self, z: sp.csr_array, inputs: list[sp.csr_array]) -> None:
        scene, first = self.scene, self.one + 1
        self.z, self.inputs, self.n = z, inputs, self.width - first
        rows = self._plus(scene.joint.rows.matrix[self.active] @ z, self.values[self.active])
        held, sizes, bent, bends = (
            [rows],
            [self.sizes[self.active]],
            [z[:0]],
            [sp.csr_array((0, 0))],
        )
        for piece, u in zip(self.pieces, inputs):
            if piece.face is not None:
                held.append(piece.face.holds @ self._plus(u, piece.u.ravel()))
                sizes.append(piece.sizes[piece.face.owners])
            if piece.bends.inputs is not None:
                bent.append(u)
                bends.append(piece.bends.inputs)
            if piece.bends.outputs is not None:
                bent.append(z[piece.batch.span])
                bends.append(sp.diags_array(piece.bends.outputs))
        self.cuts, scales = np.cumsum([part.size for part in sizes]), 1 / np.concatenate(sizes)
        self.units = scene.force * scales
        rows = sp.csr_array(sp.diags_array(scales) @ sp.vstack(held, format="csr"))
        loose = sp.diags_array(self._unpinned(rows))
        defined = [with_width(one, self.width) @ loose for one in self.definitions]
        rows, changes = sp.vstack([rows, *defined], format="csr"), sp.vstack(bent, format="csr")
        moving, jacobian = (changes @ loose)[:, first:], rows[:, first:]
        self.pulls = sp.csr_array(moving.T @ sp.block_diag(bends, format="csr")) / scene.force
        self.matrix = sp.block_array(
            [[_product(self.pulls, moving), jacobian.T], [jacobian, None]], format="csr"
        )
        self.changes, self.shifts = changes[:, :first], rows[:, :first]
        self.residual = self.moved_by(np.eye(1, first, self.one)[0])
        self.residual[: self.free.size] += (self.gradient * scene.lengths)[self.free] / scene.force

    def _unpinned(self, rows: sp.csr_array) -> Array:
        """Zero for each unknown that one row holds at a constant, so that it fills nothing in."""
        moving, loose = rows[:, self.one + 1 :], np.ones(self.width)
        single = (row_lengths(moving.indptr) == 1) & (row_lengths(rows[:, : self.one].indptr) == 0)
        firm = np.abs(moving[single].data) > _PINNING
        loose[self.one + 1 + moving[single].indices[firm]] = self.free.size < _LONG
        loose[self.one + 1 + self.free.size :] = 1.0
        return loose

    def moved_by(self, change: Any) -> Array:
        """How the conditions change with the parameters, and last the number 1."""
        return np.concatenate([self.pulls @ (self.changes @ change), self.shifts @ change])

    def pulled_from(self, weights: Array) -> Array:
        """The transpose of that, for the parameters alone."""
        through = self.changes.T @ (self.pulls.T @ weights[: self.n])
        return (through + self.shifts.T @ weights[self.n :])[: self.one]

    def _by_owner(self, change: Array) -> list[Array]:
        """Unscaled changes of the multipliers: those of the rows, and then of each face."""
        return np.split(change[: self.cuts[-1]] * self.units, self.cuts[:-1])

    def multipliers(self, change: Array) -> Multipliers:
        rows, *forces = self._by_owner(change)
        duals, kinks = self.duals.copy(), {}
        duals[self.active] += rows
        for index, piece in enumerate(self.pieces):
            if piece.face is not None:
                force = piece.face.holds.T @ forces.pop(0)
                kinks[index] = piece.slopes, force.reshape(piece.u.shape)
        return Multipliers(duals, kinks)

    def correction(self, change: Array, margin: float) -> Array:
        """The least further change that leaves every multiplier this margin."""
        parts, count = self._by_owner(change), self.active.size
        least = margin * self.units[:count] - self.duals[self.active]
        moves = [(least - parts[0]).clip(0) * ~self.scene.joint.equality[self.active]]
        faces = [piece for piece in self.pieces if piece.face is not None]
        moves += [p.correction(f, margin) if f.size else f for p, f in zip(faces, parts[1:])]
        return np.pad(np.concatenate(moves) / self.units, (0, change.size - self.cuts[-1]))

    def borders(self, tie: float) -> sp.csr_array:
        """Scaled rows for each constraint and kink that the point is on, held there or not."""
        near = np.flatnonzero(self.values >= -tie * self.sizes)
        parts = [(self.scene.joint.rows.matrix[near] @ self.z, self.sizes[near])]
        bent = np.zeros(self.graph.size)  # Under a square, a kink matters even with no weight.
        for piece, u in zip(self.pieces[::-1], self.inputs[::-1]):
            if piece.bends.inputs is not None:
                bent += abs(piece.bends.inputs).sum(axis=0) @ abs(piece.batch.input.matrix)
            if piece.face is not None:
                rows, sizes = piece.ties(tie, (piece.weights != 0) | (bent[piece.batch.span] > 0))
                parts.append((rows @ u, sizes))
        return sp.vstack([sp.diags_array(1 / sizes) @ rows for rows, sizes in parts], format="csr")


def _product(left: sp.csr_array, right: sp.csr_array) -> Any:
    if right.nnz > _FILLED * right.shape[0] * right.shape[1]:
        return sp.csr_array(left.toarray() @ right.toarray())
    return left @ right
