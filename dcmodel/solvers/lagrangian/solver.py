"""Rounds of a few quasi-Newton steps, each followed by an update of the multipliers."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.algorithms.settings import check_clock
from dcmodel.compiled.lengths import Scales, scales_at
from dcmodel.compiled.model import Compiled
from dcmodel.evaluation.operation import is_root
from dcmodel.evaluation.passes.tape import Pass
from dcmodel.records import Array
from dcmodel.reductions.counting import CountedProgram
from dcmodel.reductions.scaled import nudge
from dcmodel.solvers.choice import is_smooth_in_a_box
from dcmodel.solvers.collinearity import collinear_data
from dcmodel.solvers.control import Control, Progress
from dcmodel.solvers.lagrangian.bottleneck import Bottleneck
from dcmodel.solvers.lagrangian.continuation import Continuation
from dcmodel.solvers.lagrangian.errors import errors_at
from dcmodel.solvers.lagrangian.factors import FactorMetric, factors_of
from dcmodel.solvers.lagrangian.function import Lagrangian
from dcmodel.solvers.lagrangian.penalties import Apart, Penalties
from dcmodel.solvers.lagrangian.preconditioner import PLAIN, Preconditioner
from dcmodel.solvers.lagrangian.quasi_newton import DENSE, Guess, QuasiNewton, Sample
from dcmodel.solvers.lagrangian.spheres import Contact
from dcmodel.solvers.lagrangian.whitening import whitening
from dcmodel.solvers.work import evaluation_work, factor_work

_LEAST_STEPS, _MOST_STEPS = 3, 15  # of a round
_CLOSE_STEPS = 6  # at most, where a preconditioner guides them
_REFACTOR, _REFRESH = 2, 4  # rounds, after which that is made anew, or the curvature of steep terms
_SOLVED = 1e-2  # of the gain expected of its first step, below which it ends
_EARLY = 16  # rounds, in which the first scales may prove wrong. Later they are read this rarely.
_RESCALED = 4.0  # the typical factor by which the lengths must have changed for that
_ROUGH = 1e-3  # of the objective's size: an error at which the convex relative has served
_MOSTLY = 0.9  # of the gap. Roots that steepen sooner freeze the zeros of an unfinished solve.
_PER_TOL = 4.0  # the gap to reach. At the default tol, it gives a residual below 10⁻³.
_PER_TOL_IF_SMOOTH = 1.0  # With no kink or row to settle, more digits come cheaply.
_CLOSER = 0.3  # of that gap, each time that the point fails once its zeros are exact
# On a large graph, nearly all of that gap lies in ties that are not yet exact, and rounds are dear.
_BEFORE_TYING = 30.0  # times the gap to reach
_FAR_TO_GO = 10.0  # times that gap: an error at which a change of method may still pay
_AT_REST = 100.0  # tols that the last round may gain, as slopes say little on a flat objective
_IN_VALLEY = 0.1  # of the terms: the gain of a round, from which collinear data holds it up
_PATIENCE = 2_000  # evaluations, at least, in which the error must halve,
_GAIN = 3e-3  # or the value fall by this share of the objective's size
_IN_ALL = 3  # times that patience, however steady the progress
_IDLE = 16  # rounds in a row that change nothing, after which it gives up
_STILL = 64  # the same for those that change only the multipliers
_SLOW = 300  # evaluations, after which rounds lengthen, and the curvature learnt is kept
_LONGEST = 4  # times those steps. Multipliers that run ahead of a slow descent swing about.
_LEAST_TIED = 1e-8  # of the curvature that the lengths suggest. Stiff ties make every length tiny.
_RETREATS = 30
_LEAST_ROOM = 1e-6  # of a length
_RESTORES = 4  # rounds between attempts to meet the rows
_RESTORED = 1e-10  # of their squared misses


class MethodOfMultipliers:
    """One run, which ends where it crawls or fails.

    Args:
        near: How firmly to keep to the basin of x, as a factor on the first penalties, or else 0.
        uncapped: Begin without the kinks that the objective subtracts.
    """

    def __init__(self, compiled: Compiled, x: Array, near: float, uncapped: bool) -> None:
        program = compiled.derived(CountedProgram)
        self.compiled, self.tape, self.uncapped = program.compiled, program.tape, uncapped
        self.near, lengths = bool(near), self._scales_at(self.tape.forward(x)).lengths
        self.box = compiled.conditions.lower, compiled.conditions.upper
        self.edges = _edges(compiled)
        self.function = Lagrangian(program)
        self.relaxed = (not near and self.function.relax(True)) or uncapped
        self.penalties = Penalties(self.function, near or 1.0)
        self.preconditioner = Preconditioner(self.function)
        self.bottleneck = Bottleneck(self.penalties)
        # Steps along a sphere or a simplex are turned by a diagonal.
        self.collinear = None if self.function.kept else self.compiled.structural(collinear_data)
        self.whitens = False
        # Rows have a curvature or a metric of their own, beside which theirs gains nothing.
        self.factors = [] if program.rows.size else factors_of(self.tape.graph)
        x = (x + lengths * nudge(x.size)).clip(*self.box)
        room = np.minimum(x - self.box[0], self.box[1] - x) + _LEAST_ROOM * lengths
        for simplices in self.function.simplices:  # So a start shrinks, and loses no entry.
            simplices.weigh(room)
            simplices.keep_off(self.edges)
        for one in self.function.kept:
            one.project(x)
        self._begin(x)

    def _begin(self, x: Array) -> None:
        self.exact = self.tape.forward(x)
        self.scales = self._scales_at(self.exact)
        self.penalties.reset(self.exact, self.scales)
        self.function.begin(self.exact, self.near)

    def _scales_at(self, exact: Pass) -> Scales:
        """A term that is outside its domain counts at its typical size."""
        compiled, finite = self.compiled, np.isfinite(exact.z)
        if not finite.all():
            typical = compiled.typical(compiled.units.near(exact.z[: self.tape.n]))
            exact = exact._replace(z=np.where(finite, exact.z, typical))
        return scales_at(compiled, exact, together=True, rough=True)

    def _approach(self, deadline: float) -> None:
        """Move towards the constraints first, since the scales far from them mean little."""
        function = self.function
        function.aim_at(0 * self.compiled.g)
        at = function(self.exact.z[: self.tape.n].copy())
        if 0 < at.value < math.inf:
            x = self._descend(QuasiNewton(*self.box, self.edges, self._guess(at)), at, deadline).x
            self._begin(self._back_inside(x, at.x) if np.isfinite(self.exact.z).all() else x)

    def _back_inside(self, x: Array, start: Array) -> Array:
        """Steps that ignore the objective may leave its domain, in which the start lies."""
        for _ in range(_RETREATS):
            if np.isfinite(self.tape.forward(x).z).all():
                break
            x = (start + x) / 2
        return x

    def rounds(self, control: Control, feasible: Callable[[Pass], bool]) -> Iterator[Progress]:
        """A caller who goes on past a round with multipliers gets more digits."""
        function, penalties, (tol, deadline, _) = self.function, self.penalties, control
        aim = tol * (_PER_TOL_IF_SMOOTH if is_smooth_in_a_box(self.compiled) else _PER_TOL)
        early = _BEFORE_TYING * aim
        self._approach(deadline)
        function.aim_at(function.uncapped() if self.uncapped else self.compiled.g)
        if (at := self._sample(self.exact.z[: self.tape.n].copy())).memo is None:
            return
        at = self._across_spheres(at)
        inner = QuasiNewton(*self.box, self.edges, self._guess(at))
        least, residual, since, retreats, count = math.inf, math.inf, 0, 0, 0
        level, inside = at.value, np.isfinite(self.exact.z).all()
        idle, still, last_value = 0, 0, math.inf
        while self._is_patient(since) and idle < _IDLE and still < _STILL:
            new = self._descend(inner, at, deadline)
            exact = self.tape.forward(new.x)
            if retreats < _RETREATS and (
                penalties.stiffen_overrun(at.memo, new.memo) or function.watch_violated(exact)
            ):
                retreats, at = retreats + 1, self._sample(at.x)
                if at.memo is None:
                    return
                inner.restart(self._guess(at))
                continue
            still = still + 1 if new is at else 0
            gained, at, self.exact, count = at.value - new.value, new, exact, count + 1
            due = count & (count - 1) == 0 or count % _EARLY == 0
            if due and (np.isfinite(self.exact.z).all() or not inside):
                inside = np.isfinite(self.exact.z).all()
                self.scales = self._scales_at(self.exact)
            errors = errors_at(function, at, self.exact, self.scales)
            error = penalties.error(errors, self.exact)
            size, hidden = errors.size, 0.0
            if self._whiten(inner, at, gained <= _IN_VALLEY * at.size or error < _ROUGH):
                # Features that are not centred swell the terms, which then cancel.
                size = min(size, max(abs(at.value), _ROUGH * size))
                error = max(error, hidden := inner.gain(at) / size)
            if not math.isfinite(error):
                return
            idle = idle + 1 if abs(at.value - last_value) <= ROUNDING * errors.size else 0
            last_value = at.value
            of_roots = sum(errors.gaps.get(index, 0.0) for index in function.roots)
            function.recentre(at.memo, errors.violations, of_roots >= _MOSTLY * errors.gap)
            nearly = count % _RESTORES == 0 and penalties.is_nearly_done(errors, exact, aim)
            nearly &= hidden <= aim
            collided = self.compiled.bounded and self._has_collided(at, count <= _EARLY)
            at_rest = not (self.relaxed or collided) and gained <= _AT_REST * tol * size
            shown = Progress(self.exact, at.gradient, residual := errors.residual)
            ready = error <= aim or nearly
            if at_rest and (ready or (error <= early and self.preconditioner.ties.suit_multigrid)):
                early = min(early, error / 2)
                for exact in self._finishes(at, deadline, feasible, ready):
                    if last := self._checked(exact, control, None if ready else inner):
                        yield last
                        break
                    shown = shown._replace(forward=exact)  # The time may be up before the next.
                aim = _CLOSER * error if error <= aim else aim
            yield shown
            if error < least / 2 or at.value < level - _GAIN * errors.size:
                least, level, since = min(error, least), min(at.value, level), function.evaluations
            if count > _EARLY // 2 and error > _FAR_TO_GO * aim and penalties.slopes_lag(errors):
                self.preconditioner.needed = True
            renew = None
            if (self.relaxed and error < _ROUGH) or self._is_rescaled(count):
                self.relaxed &= error >= _ROUGH
                if not self.relaxed:
                    function.relax(False)
                    function.aim_at(self.compiled.g)
                penalties.reset(self.exact, self.scales)
                least, renew = math.inf, inner.restart
            elif count % 2 == 0 and penalties.balance(errors, exact, _lag(inner, at), aim):
                renew = inner.adjust if function.evaluations > _SLOW else inner.restart
            elif count % self._life_of_guess() == 0:
                renew = inner.adjust
            if (at := self._sample(self._off_bounds(at.x) if collided else at.x)).memo is None:
                return
            if renew is not None:
                renew(self._guess(at))
        x = self._restored(at, at.x, False, deadline)  # The next solver does better from there.
        yield Progress(self.tape.forward(x), at.gradient, residual)

    def _whiten(self, inner: QuasiNewton, at: Sample, in_valley: bool) -> bool:
        """From when collinear data holds it up. Any sooner, long steps would hit the domains."""
        if self.collinear and in_valley and not self.whitens:
            self.whitens = True
            inner.restart(self._guess(at))
        return self.whitens

    def _sample(self, x: Array) -> Sample:
        """An envelope lies below its kink, which may take a quotient or a logarithm past zero."""
        for _ in range(_RETREATS):
            if (at := self.function(x)).memo is not None or not self.penalties.sharpen_kinks():
                break
        return at

    def _has_collided(self, at: Sample, early: bool) -> bool:
        """Whether a distance that should grow is zero, and so has no slope to part its points.

        Beside a kink that is added, one that is subtracted may rightly end there.
        """
        z, adjoint = self.exact.z, at.memo.adjoint
        return any(
            ((z[one.span] == 0) & (adjoint[one.span] < 0)).any()
            for one in self.tape.graph.batches
            if one.operation.even and (early or self.function.raised[one.span].all())
        )

    def _off_bounds(self, x: Array) -> Array:
        """Only those can have put two points in exactly one place."""
        inward = 1.0 * (x <= self.box[0]) - (x >= self.box[1])
        return (x + inward * np.abs(nudge(x.size)) * self.scales.lengths).clip(*self.box)

    def _across_spheres(self, at: Sample) -> Sample:
        """One projected gradient step. Steps along a sphere hardly leave its far side."""
        gradient, contacts = at.gradient.copy(), [c for c in at.contacts if isinstance(c, Contact)]
        if not contacts:
            return at
        for spheres, normals, forces in contacts:
            gradient[spheres.entries] -= forces * normals
        new = self.function((at.x - self._guess(at)(gradient)).clip(*self.box))
        return new if new.value < at.value else at

    def _is_patient(self, since: int) -> bool:
        """Whether to go on, with no progress since that many evaluations.

        The dearer a factorisation, the less there is to gain from handing over.
        """
        made, compiled = self.function.evaluations, self.compiled
        if made <= _PATIENCE:
            return True
        dearer = compiled.structural(factor_work) / evaluation_work(compiled)
        patience = _PATIENCE * math.sqrt(max(dearer, 1.0))
        return made - since <= max(patience, since) and made <= _IN_ALL * patience

    def _is_rescaled(self, count: int) -> bool:
        change = np.abs(np.log(self.scales.lengths / self.penalties.lengths)).mean()
        return count <= _EARLY and change > math.log(_RESCALED)

    def _life_of_guess(self) -> int:
        """In rounds. The curvature may change much, though the penalties do not."""
        if self.preconditioner.pays(self.function.evaluations):
            return _REFACTOR
        if self.bottleneck.life:
            return self.bottleneck.life
        steep = any(isinstance(one, Continuation) for one in self.function.envelopes.values())
        return _REFRESH if steep or self.edges.size or self.factors or self.whitens else _EARLY

    def _guess(self, at: Sample) -> Guess:
        if (stiff := self.preconditioner).pays(self.function.evaluations):
            apart = Apart(stiff.taken, stiff.rows.places, _LEAST_TIED)
            others = self.penalties.curvatures(self.exact, at.memo, self.scales, apart)[: at.x.size]
            return Guess(stiff.inverse(self.exact, at.memo, others, at.held(*self.box)), close=True)
        diagonal = self.penalties.curvatures(self.exact, at.memo, self.scales)
        if self.function.evaluations > PLAIN and at.x.size > DENSE and not self.factors:
            whole = self.exact, at, self.scales, diagonal[: at.x.size], at.held(*self.box)
            if guess := self.bottleneck.guess(*whole):
                return guess
        if self.collinear and self.whitens:
            point = self.exact, at, diagonal[: at.x.size], at.held(*self.box)
            return whitening(self.collinear, self.penalties, *point)
        inverse = 1 / diagonal[: at.x.size]
        for simplices in self.function.simplices:
            simplices.weigh(inverse)
        if self.factors:
            return Guess(FactorMetric(self.factors, self.tape.graph, self.exact, diagonal))
        # Not its bound `__mul__`, whose owner NumPy would take for a temporary, and overwrite.
        return Guess(partial(np.multiply, inverse))

    def _descend(self, inner: QuasiNewton, at: Sample, deadline: float) -> Sample:
        longest = 1 if self.bottleneck.life else _LONGEST  # Its guess soon goes stale.
        first, longer = 0.0, min(1 + self.function.evaluations // _SLOW, longest)
        most = _CLOSE_STEPS if inner.inverse.guess.close else longer * _MOST_STEPS
        for step in range(1, most + 1):
            check_clock(deadline)
            new, expected = inner.step(self.function, at)
            first = first or expected
            if new is at or (step >= longer * _LEAST_STEPS and expected < _SOLVED * first):
                return new
            at = new
        return at

    def _restored(self, at: Sample, x: Array, held: Array | bool, deadline: float) -> Array:
        """A point near x that meets the rows. Stiffer penalties would slow all other steps."""
        misses, (lower, upper) = self.function.of_rows_alone(), self.box
        box = np.where(held, x, lower), np.where(held, x, upper)
        inner = QuasiNewton(*box, self.edges, self._guess(at))
        near = misses(x)
        enough = _RESTORED * near.value
        for _ in range(2 * _MOST_STEPS):
            check_clock(deadline)
            if (new := inner.step(misses, near)[0]) is near or (near := new).value <= enough:
                break
        return near.x

    def _finishes(
        self, at: Sample, deadline: float, feasible: Callable[[Pass], bool], ready: bool
    ) -> Iterator[Pass]:
        """The point with its zeros made exact and its rows met, in each way that succeeds.

        Only tying its neighbours can finish a point that is not `ready`.
        """
        x, held = self.function.snapped(at)
        fixed = held | (x <= self.box[0]) | (x >= self.box[1])
        tied = self.preconditioner.tied(x, at.memo, self.scales.lengths, fixed)
        points = [one.clip(*self.box) for one in (tied, x if ready else None) if one is not None]
        pressed = at.held(*self.box) & ~held  # An entry that left its bound would lose its dual.
        holds = [held | pressed, held] if pressed.any() else [held]
        for point in points:
            for contact in at.contacts:
                contact.settle(point, held)
            exact = self.tape.forward(point)
            for kept in holds:
                if not feasible(exact):
                    exact = self.tape.forward(self._restored(at, point, kept, deadline))
            if feasible(exact):
                yield exact

    def _checked(
        self, exact: Pass, control: Control, unready: QuasiNewton | None
    ) -> Progress | None:
        """The check says little of slopes, so an `unready` point must also have little to gain."""
        scales = scales_at(self.compiled, exact, rough=True)
        for function in (self.function.relaxed(), self.function):
            if (at := function(exact.z[: self.tape.n].copy())).memo is not None:
                residual = errors_at(function, at, exact, scales).residual
                left = unready.gain(at) if unready else 0.0
                if control.accepts(residual) and left <= _PER_TOL * control.tol * scales.objective:
                    return Progress(exact, at.gradient, residual, function.multipliers(at))
        return None


def _lag(inner: QuasiNewton, at: Sample) -> float:
    """Steps from a close guess keep up with any penalty."""
    return 0.0 if inner.inverse.guess.close else inner.gain(at)


def _edges(compiled: Compiled) -> Array:
    """The entries whose bound is that of a domain, if some term is infinite on its edge."""
    rows = compiled.conditions
    lower, upper = rows.bounds(rows.bound_rows[rows.kinds.domain[rows.bound_rows]], rows.g.offset)
    operations = (batch.operation for batch in compiled.graph.batches)
    infinite = any(one.steep and not is_root(one) for one in operations)
    at_edge = (np.isfinite(lower) & (lower == rows.lower)) | (
        np.isfinite(upper) & (upper == rows.upper)
    )
    return np.flatnonzero(at_edge & infinite)
