"""Chooses the next descents from the outcomes so far.

Descents come in rounds, and a round is planned from earlier rounds alone. Effort is counted in
subproblems, not seconds. So the plan is the same for any number of workers.
"""

import math

import numpy as np

from dcmodel.algorithms.oracle import Oracle
from dcmodel.algorithms.sampling import Sampler
from dcmodel.records import Array
from dcmodel.search.jobs import Job, JobResult
from dcmodel.search.moves import moves_for

_ELITE = 6
_FEW = 30  # unknowns, up to which each new best point is probed entry by entry
_LARGEST_ROUND = 512
# A round grows with the descents so far, and faster with those since the last improvement.
_PER_DESCENT = 16
_PER_STALE = 8
_TRIVIAL = 1e-7  # of their usual size, below which the terms of φ have vanished
_TIE = 1e-13  # of φ's terms
# Two rough descents agree to these shares of the value, and of its terms.
_SAME_VALUE = 1e-6
_SAME_TERMS = 1e-8
_MEMORY = 0.985  # for each descent, since what works changes as the best point improves
_RUNNERS_UP = 0.2  # their share of the turns, in case the best point is a dead end
_PRIOR = 0.2  # the share of moves chosen without regard to their record


def _ties(one: JobResult, other: JobResult) -> bool:
    gap = abs(one.objective - other.objective)
    return one.feasible and other.feasible and gap <= _TIE * one.magnitude


class Planner:
    def __init__(
        self, sampler: Sampler, oracle: Oracle, x0: Array, seed: int, round_size: int | None
    ) -> None:
        self.sampler, self.x0, self.seed, self.round_size = sampler, x0, seed, round_size
        self.rng = np.random.default_rng(seed)
        shares = moves_for(sampler, oracle)
        self.moves, self.prior = list(shares), np.array(list(shares.values()))
        self.wins, self.tries, self.effort = (np.zeros(len(shares)) for _ in range(3))
        self.elite: list[JobResult] = []  # the best distinct outcomes, best first
        self.planned = self.improved_at = 0
        self.relinearised = -1
        with np.errstate(all="ignore"):
            self.usual = oracle.evaluate(sampler.draw(np.random.default_rng(seed))).magnitude

    @property
    def best(self) -> JobResult | None:
        return self.elite[0] if self.elite else None

    @property
    def resolution(self) -> float:
        """The difference below which two rough descents have found the same value."""
        best = self.best
        if best is None or not best.feasible:
            return 0.0
        spread = max(abs(one.objective) for one in self.elite if one.feasible)
        return _SAME_VALUE * spread + _SAME_TERMS * best.magnitude

    def next_round(self, room: float) -> list[Job]:
        """Rounds grow while nothing improves, as then no descent waits on another's outcome."""
        stale = self.planned - self.improved_at
        size = min(max(1, self.planned // _PER_DESCENT, stale // _PER_STALE) * 4, _LARGEST_ROUND)
        count = int(min(self.round_size or size, room))
        if self.best is None:
            starts = "fresh", "interior" if "interior" in self.moves else "fresh"
            names = [starts[i % 2] if self.planned + i else "start" for i in range(count)]
        else:
            names = list(self.rng.choice(self.moves, count, p=self._shares()))
            probing = "relinearise" in self.moves and self.x0.size <= _FEW
            if probing and self.relinearised != self.improved_at:
                names[0], self.relinearised = "relinearise", self.improved_at
        lengths = self._lengths()
        jobs = [self._job(self.planned + i, str(name), lengths, i) for i, name in enumerate(names)]
        self.planned += count
        for counts in (self.wins, self.tries, self.effort):
            counts *= _MEMORY**count
        return jobs

    def _job(self, index: int, move: str, lengths: Array, place: int) -> Job:
        if self.best is None:
            return Job(index, move, self.seed, self.x0, lengths, 0.0, math.inf)
        other = place > 0 and self.rng.random() < _RUNNERS_UP
        parent = self.elite[self.rng.integers(len(self.elite)) if other else 0]
        target = self.best.objective if self.best.feasible else math.inf
        assert parent.x is not None
        weight, close = parent.weight, self.resolution
        return Job(index, move, self.seed, parent.x, lengths, weight, target, close, self._size())

    def _size(self) -> float:
        """That of φ's terms at the best point, unless they all vanish there."""
        assert self.best is not None
        return self.best.magnitude if self.best.magnitude > _TRIVIAL * self.usual else self.usual

    def _shares(self) -> Array:
        """Each move's wins for its effort, drawn towards the prior, and never zero."""
        usual = (self.effort.sum() + 1) / (self.tries.sum() + 1)
        cost = (self.effort + usual) / (self.tries + 1)
        prior = self.prior / self.prior.sum()
        rates = (self.wins + 2 * prior) / np.sqrt(self.tries + 4) / cost
        return (1 - _PRIOR) * rates / rates.sum() + _PRIOR * prior

    def _lengths(self) -> Array:
        """For each group, the larger of the model's length and the spread of the points seen."""
        lengths = self.sampler.lengths.copy()
        points = np.array([self.x0, *(one.x for one in self.elite)])
        for entries in self.sampler.groups or self.sampler.variables:
            seen = np.sqrt((points[:, entries.ravel()] ** 2).mean(axis=1))
            lengths[entries] = max(lengths[entries].max(), seen[0], np.median(seen))
        return np.minimum(lengths, self.sampler.upper - self.sampler.lower)

    def record(self, outcome: JobResult) -> None:
        job, close = outcome.job, self.resolution
        if job.move in self.moves:
            move = self.moves.index(job.move)
            self.tries[move] += 1
            self.effort[move] += outcome.effort
            self.wins[move] += outcome.feasible and outcome.objective < job.to_beat < math.inf
        if outcome.x is None or outcome.rank[1] == math.inf:
            return
        if self.best is None or outcome.rank < (not self.best.feasible, self.best.rank[1] - close):
            self.improved_at = job.index
        # A newcomer takes the place of its equal, so that the search drifts across a plateau.
        rivals = [one for one in self.elite if not _ties(one, outcome)]
        ranked = sorted([*rivals, outcome], key=lambda one: one.rank)
        self.elite = [
            one
            for one, before in zip(ranked, [None, *ranked])
            if before is None or one.rank > (before.rank[0], before.rank[1] + close)
        ][:_ELITE]
