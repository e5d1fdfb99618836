"""Bounds over wide ranges and in odd units. The search is off, so no point can hide a wrong one."""

import numpy as np
import pytest

import dcmodel as dc
from dcmodel.proof import driver

from support import SCALE
from wide_models import wide_model

# Each of these once drew a wrong bound from SCIP or from a relaxation.
HARD = [
    1032, 3402, 3859, 4535, 5805, 5908, 8982, 8988, 9099, 9257, 10398, 10829, 11540, 11710, 20177,
    21930, 22632, 23677, 25065, 25434, 32063, 35196, 35410, 35743, 36693, 36986, 51414, 51595,
    52041, 52452, 54030, 54470, 54778, 54839, 56174, 53497, 60883,
]  # fmt: skip
# On these SCIP still errs, by where its slices of time happen to end. Only a point can show it.
MISLEADING = [51800, 53138, 63753]


class Blind(driver.Proof):
    """It takes no point from anywhere, so every source's bound stands as it was given."""

    seconds = 0.15  # of a slice

    def _search(self, seconds, budget=None):
        pass

    def _descend(self, x):
        pass

    def _challenge(self):
        self.challenged.add(self.source)

    def _take_turns(self):
        for prover in self.provers:
            for _ in range(2):
                if not prover.finished:
                    self._advance(prover, self.seconds)


def margins(seeds):
    """For each seed with a model, its bound less the twin's best value, over the terms' size."""
    found = {}
    for seed in seeds:
        with np.errstate(all="ignore"):
            wide = wide_model(seed)
        if wide is not None:
            bound = dc.Problem.from_cvxpy(wide.model).prove(time_limit=20).bound
            found[seed] = (bound - wide.best) / wide.size
    return found


@pytest.fixture
def blind(monkeypatch):
    monkeypatch.setattr("dcmodel.problem.Proof", Blind)


@pytest.mark.parametrize("share", range(4))
def test_no_bound_cuts_off_the_twins_best_point(blind, share):
    found = margins(range(40_000 + share, 40_000 + 160 * SCALE, 4))
    assert {seed: margin for seed, margin in found.items() if not margin <= 1e-5} == {}
    assert np.mean(np.array(list(found.values())) > -0.01) > 0.5  # A bound of −∞ would be safe too.


def test_nor_on_the_hard_models(blind):
    assert [seed for seed, margin in margins(HARD).items() if not margin <= 1e-5] == []


def test_a_short_slice_leaves_time_to_check_scips_final_claim(blind, monkeypatch):
    monkeypatch.setattr(Blind, "seconds", 0.1)
    assert margins([51414])[51414] <= 1e-5


@pytest.mark.parametrize("seed", MISLEADING)
def test_the_search_and_the_challenge_expose_what_scip_gets_wrong(seed):
    assert margins([seed])[seed] <= 1e-5
