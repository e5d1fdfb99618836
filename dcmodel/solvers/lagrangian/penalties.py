"""How soft each envelope is and how stiff each row, and the curvature that follows from them."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from dcmodel.compiled.lengths import Scales
from dcmodel.evaluation.graph import Rows
from dcmodel.evaluation.operation import finite
from dcmodel.evaluation.passes.maps import Map
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.solvers.lagrangian.continuation import Continuation
from dcmodel.solvers.lagrangian.envelopes import KinkEnvelope, columns
from dcmodel.solvers.lagrangian.errors import Errors
from dcmodel.solvers.lagrangian.function import Estimates, Lagrangian
from dcmodel.terms.squares import Squares, squared

_FACTOR = 2.0  # by which a penalty changes at once. A larger one makes the multipliers overshoot.
_OVERRUN = 10.0  # the same for a constraint that a round has run through
# A gap lags if it is this many times what the inner problem may still gain, by two estimates,
_OVER_UNSOLVED, _OVER_SLOPES = 30.0, 2.0
_GROSS = 0.3  # or if it is this share of the objective's size.
_WIDE, _FALL = 0.1, 0.5  # A row lags if it misses by this share of its terms, and falls no faster.
_IDLE = 4  # balancings without that fall, after which any gap above the slopes' error lags
_SOME = 0.02  # of a group's rows must lag. Among thousands, a step always runs through a few.
_STEADY, _STANDS_OUT = 0.1, 30.0  # the change in a miss, and its ratio to all other errors
_AHEAD = 0.2  # of the slopes' error, below which all gaps can afford softer penalties
_CATCHING_UP = 0.1  # of the gaps: the slopes' error, from which it soon stops their sharpening
_SLOPES_ALLOWED = 30.0  # times the gaps, as that error assumes the least curvature throughout
_PER_VIOLATION = 4.0  # so that a row which misses by tol counts as much as the gap that tol allows
_VANISHED = 1e-2  # of a row's motion: its size where all its terms are zero
_COLLAPSED = 1e-3  # the share of their size to which the terms of a row may fall in one round
_ON_KINKS = 1e-2  # of the motions: a mean distance from the kinks that tells no scale
_STILL = 1e-16  # of the largest squared motion: an input that only rounding moves
_LEAST_CURVATURE = 1e-3  # of that which the lengths suggest


class Apart(NamedTuple):
    """The batches and rows that a preconditioner takes, and the least curvature of the rest."""

    batches: Container[int] = ()
    rows: Array = np.zeros(0, dtype=np.intp)
    least: float = _LEAST_CURVATURE


_NOTHING = Apart()


class Penalties:
    def __init__(self, function: Lagrangian, firmness: float) -> None:
        self.function, self.program, self.firmness = function, function.program, firmness
        self.squares, self.rows = Squares(self.program.tape), squared(self.program.rows)
        matrix, offset = self.program.rows
        self.terms = Map(Rows(abs(matrix), np.abs(offset)))
        conditions = self.program.compiled.conditions
        self.free = max(int((conditions.lower < conditions.upper).sum()), 1)
        stated = conditions.kinds.condition[np.append(conditions.convex_rows, conditions.dc_rows)]
        self.groups = np.unique(stated, return_inverse=True)[1]
        self.violated: Array | float = np.inf
        self.shares: Array | float = 0.0
        # For each batch and then each group: its least gap, and the balancings since that.
        count = len(self.squares.maps) + self.groups.max(initial=-1) + 1
        self.least, self.idle = np.full(count, np.inf), np.zeros(count, dtype=int)
        self.reach: dict[int, Array] = {}  # how far a matrix typically moves, by its batch
        # Softer than this, an envelope in a constraint would hide its violation.
        self.softest: dict[int, Array | float] = {}

    def reset(self, exact: Pass, scales: Scales) -> None:
        """Choose them from the model's own lengths at a point."""
        function, tape, self.lengths = self.function, self.program.tape, scales.lengths
        of_z, of_inputs = self.squares.motions(exact, scales.lengths)
        weights = np.abs(tape.adjoint(exact, self.program.compiled.g, self.program.backwards))
        for index, envelope in function.envelopes.items():
            u, span = exact.inputs[index], envelope.batch.span
            # The stiffest inputs count most, as curvatures add.
            moving = of_inputs[index] > _STILL * of_inputs[index].max(axis=0)
            motions = np.sqrt(moving.sum(axis=0) / (1 / of_inputs[index]).sum(axis=0, where=moving))
            softness = envelope.natural(
                u, np.where(motions > 0, motions, 1.0), scales.objective / self.free
            )
            if isinstance(envelope, KinkEnvelope):  # It must not round off more than there is.
                height = exact.z[span] - columns(envelope.kink.project(0 * u), u)
                share = weights[span].dot(height) / weights[span].dot(softness)
                softness *= min(share, 1.0) if share > _ON_KINKS else 1.0
                softness /= self.firmness**0.5  # A soft kink lets a run leave its basin.
            elif envelope.rounded:
                self.reach[index] = np.sqrt(of_inputs[index].sum(axis=0))
            envelope.softness = softness
            self.softest[index] = _FACTOR * softness if envelope.rounded else np.inf
        self.motions = self.rows(of_z)
        self.motions[~(self.motions > 0)] = 1.0
        function.stiffness = self.firmness * scales.objective / self.free / self.motions

    def _missed(self, errors: Errors, exact: Pass) -> Array:
        """The violation of each row, as a share of its terms."""
        terms = self.terms(np.abs(finite(exact.z)))
        return errors.violations / (terms + _VANISHED * np.sqrt(self.motions))

    def _of_slopes(self, errors: Errors) -> float:
        """Each entry has only its share of the objective's size to bend with."""
        return errors.slopes * self.free / _SLOPES_ALLOWED

    def error(self, errors: Errors, exact: Pass) -> float:
        """All errors in one pure number."""
        missed = _PER_VIOLATION * self._missed(errors, exact).max(initial=0.0)
        return max(max(errors.gap, self._of_slopes(errors)) / errors.size, missed)

    def slopes_lag(self, errors: Errors) -> bool:
        return self._of_slopes(errors) > _CATCHING_UP * errors.gap

    def is_nearly_done(self, errors: Errors, exact: Pass, aim: float) -> bool:
        """Whether the point would do, but for rows and cusps that it misses by a little."""
        envelopes = self.function.envelopes
        gaps = [gap for k, gap in errors.gaps.items() if not isinstance(envelopes[k], Continuation)]
        rest = max(sum(gaps), self._of_slopes(errors)) / errors.size
        return rest <= aim and self._missed(errors, exact).max(initial=0.0) <= aim**0.5

    def balance(self, errors: Errors, exact: Pass, unsolved: float, aim: float) -> bool:
        """Sharpen what lags behind the inner problem, or soften all if that is what lags."""
        function, slopes = self.function, self._of_slopes(errors)
        parts = np.append(list(errors.gaps.values()), np.bincount(self.groups, errors.slack))
        enough = aim * errors.size / (2 * parts.size or 1)
        behind = min(
            max(_OVER_UNSOLVED * unsolved, _OVER_SLOPES * slopes, enough), _GROSS * errors.size
        )
        lagging, shares = parts > behind, self._missed(errors, exact)
        lagging |= self._stalled(errors, parts) & (parts > max(_OVER_SLOPES * slopes, enough))
        norms = self._norms(errors.violations)
        missed = (shares > _WIDE) & (norms > _FALL * self.violated)[self.groups]
        some = np.bincount(self.groups, missed) >= _SOME * np.bincount(self.groups)
        missed &= some[self.groups]
        self.violated = norms
        if max(errors.gap, slopes) <= aim * errors.size:  # Only the constraints are left.
            missed |= _PER_VIOLATION * shares > aim
        lagging[len(errors.gaps) :] |= np.bincount(self.groups, missed) > 0
        for place, index in enumerate(errors.gaps):
            lagging[place] |= index in function.sets and missed[function.sets[index].rows].any()
        softer = (parts.sum() < _AHEAD * slopes) & (parts > 0)
        factors = np.where(lagging, 1 / _FACTOR, np.where(softer, _FACTOR, 1.0))
        for index, factor in zip(errors.gaps, factors):
            one = function.envelopes[index]
            one.softness = np.minimum(factor * one.softness, self.softest[index])
        function.stiffness = function.stiffness / factors[len(errors.gaps) :][self.groups]
        # A row that alone stays missed by as much is too soft to move its own multiplier.
        steady = np.abs(shares - self.shares) < _STEADY * shares
        steady &= shares > _STANDS_OUT * max(errors.gap, slopes, aim * errors.size) / errors.size
        function.stiffness[steady] *= _FACTOR**2
        self.shares = shares
        return bool((factors != 1).any() or steady.any())

    def sharpen_kinks(self) -> bool:
        """Tells whether there are any."""
        kinks = [one for one in self.function.envelopes.values() if isinstance(one, KinkEnvelope)]
        for one in kinks:
            one.softness = one.softness / _FACTOR
        return bool(kinks)

    def _stalled(self, errors: Errors, parts: Array) -> Array:
        """Marks the gaps that have long stopped falling. Soft penalties can leave a limit cycle."""
        places = np.append(list(errors.gaps), np.arange(len(self.squares.maps), self.idle.size))
        places = places.astype(int)
        fell = parts < _FALL * self.least[places]
        self.idle[places] = np.where(fell, 0, self.idle[places] + 1)
        stalled = self.idle[places] >= _IDLE
        self.idle[places[stalled]] = 0
        self.least[places[fell | stalled]] = parts[fell | stalled]
        return stalled

    def _norms(self, rows: Array) -> Array:
        return np.sqrt(np.bincount(self.groups, rows**2))

    def stiffen_overrun(self, before: Estimates, after: Estimates) -> bool:
        """Whether a round has run through a constraint that was too soft to hold the objective."""
        old, new = (
            self._norms(self.program.excused(one.values.clip(self.function.floor)))
            for one in (before, after)
        )
        allowed = (
            2 * old + self._norms(self.program.rows.offset) + 3 * self._norms(self.motions**0.5)
        )
        # Where its terms have collapsed, a row has no slope left, however stiff it becomes.
        was, now = (self._norms(one.values - self.program.rows.offset) for one in (before, after))
        overrun = (new > allowed) | ((now < _COLLAPSED * was) & (new > 2 * old) & (new > now))
        self.function.stiffness = (
            self.function.stiffness * np.where(overrun, _OVERRUN, 1.0)[self.groups]
        )
        return any([overrun.any(), *(self._stiffen_domain(k, before, after) for k in self.reach)])

    def _stiffen_domain(self, index: int, before: Estimates, after: Estimates) -> bool:
        """The same for the envelope of a set, or of a term with a domain."""
        envelope = self.function.envelopes[index]
        if index in self.function.skipped:
            return False
        old, new = (
            envelope.softness * np.linalg.norm(one.slopes[index] - envelope.centre, axis=0)
            for one in (before, after)
        )
        overrun = new > 2 * old + 3 * self.reach[index]
        envelope.softness = envelope.softness / np.where(overrun, _OVERRUN, 1.0)
        return bool(overrun.any())

    def curvatures(
        self, exact: Pass, estimates: Estimates, scales: Scales, apart: Apart = _NOTHING
    ) -> Array:
        """About the diagonal of the Hessian in z, without what a preconditioner takes `apart`."""
        tape, pressed = self.program.tape, self.function.pressed(estimates)
        outer, pressed[apart.rows] = np.zeros(tape.size), 0.0
        self.rows.vjp(pressed, outer)
        own = [
            0.0 if index in apart.batches else self.own(exact, index, estimates.adjoint)
            for index in range(len(tape.steps))
        ]
        diagonal = np.nan_to_num(self.squares.diagonal(self.function.blunted(exact), outer, own))
        diagonal[: tape.n] = self.floored(diagonal[: tape.n], scales, apart.least)
        return diagonal

    def floored(self, diagonal: Array, scales: Scales, least: float) -> Array:
        """Raised to that share of the curvature which the lengths suggest."""
        return np.maximum(diagonal, least * scales.objective / self.free / scales.lengths**2)

    def own(self, exact: Pass, index: int, adjoint: Array) -> Array | float:
        """What one batch adds, in its own inputs."""
        tape = self.program.tape
        batch = tape.graph.batches[index]
        weights = adjoint[batch.span]
        if batch.operation.linear or weights.size != batch.count or not weights.any():
            return 0.0
        if (envelope := self.function.envelopes.get(index)) is not None:
            if isinstance(envelope, KinkEnvelope):  # About half of them hold the point.
                return weights.clip(0) / envelope.width / 2 * envelope.bends
            if isinstance(envelope, Continuation):
                return weights.clip(0) * envelope.bends(exact.inputs[index])
            if not envelope.rounded:
                return 0.0
            if envelope.replaces:
                return weights / envelope.softness / 2
            steepest = np.abs(envelope.centre).max(axis=0)
            return weights.clip(0) / (envelope.softness + steepest**-2)
        if (bends := tape.curvature(exact, index)) is None:
            slopes, u = tape.subgradients(exact, index), tape.batch_input(exact, index)
            return np.abs(weights) * np.abs(slopes).max(axis=0) / np.abs(u).max(axis=0)
        diagonal = 0.0 if bends.diagonal is None else bends.diagonal
        diagonal = diagonal + (0.0 if bends.matrix is None else bends.matrix.diagonal()[:, None])
        return (diagonal * weights).clip(0)
