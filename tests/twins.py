"""Random models in units near 1, each with a NumPy twin. Nothing here uses dcmodel."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import optimize


class Library(NamedTuple):
    """The same few functions, in CVXPY or in NumPy."""

    sum: object
    abs: object
    exp: object
    log: object
    sqrt: object
    sin: object
    tanh: object
    norm: object
    max: object
    min: object
    times: object


CVXPY = Library(
    cp.sum, cp.abs, cp.exp, cp.log, cp.sqrt, cp.nlp.sin, cp.nlp.tanh, cp.norm, cp.max, cp.min,
    cp.multiply,
)  # fmt: skip
NUMPY = Library(
    np.sum, np.abs, np.exp, np.log, np.sqrt, np.sin, np.tanh, np.linalg.norm, np.max, np.min,
    np.multiply,
)  # fmt: skip

# Functions of two affine vectors u and v. None falls faster than a square rises.
TERMS = [
    lambda f, u, v: f.sum(u**2),
    lambda f, u, v: f.sum(f.abs(u)),
    lambda f, u, v: f.norm(u),
    lambda f, u, v: f.max(u),
    lambda f, u, v: f.sum(u),
    lambda f, u, v: f.sum(f.exp(u / 2)),
    lambda f, u, v: -f.sum(f.abs(u)),
    lambda f, u, v: -f.norm(u),
    lambda f, u, v: f.min(u),
    lambda f, u, v: f.sum(f.log(1 + u**2)),
    lambda f, u, v: f.sum(f.sin(u)),
    lambda f, u, v: f.sum(f.tanh(u)),
    lambda f, u, v: f.sum(u / (1 + v**2)),
    lambda f, u, v: f.sum(f.exp(-(u**2))),
    lambda f, u, v: f.sum(f.sqrt(1 + f.times(u, v) ** 2)),
    lambda f, u, v: f.sum((u**2 - 1) ** 2),
    lambda f, u, v: f.sum((f.times(u, v) - 1) ** 2),
    lambda f, u, v: f.sum(f.abs(f.times(u, v) - 1)),
    lambda f, u, v: f.sum(f.times(f.abs(u), f.sin(v))),
]
# These can fall without limit, so they stand only in a box or in a constraint.
STEEP_TERMS = [
    lambda f, u, v: -f.sum(u**2),
    lambda f, u, v: f.sum(f.times(u, v)),
    lambda f, u, v: u[0] * u[1] * v[0],
]


class Twin:
    """A bounded model with a planted feasible point."""

    def __init__(self, rng):
        n = self.n = int(rng.integers(2, 6))
        self.planted, self.centre = rng.uniform(-1, 1, (2, n))
        self.boxed = rng.random() < 0.5
        self.pull = 0.0 if self.boxed and rng.random() < 0.5 else rng.uniform(0.3, 1)
        choices = TERMS + STEEP_TERMS
        self.terms = [
            self._term(rng, choices if self.boxed else TERMS) for _ in range(rng.integers(1, 3))
        ]
        self.rows = []
        for _ in range(rng.integers(0, 3)):
            term = self._term(rng, choices)
            equality = rng.random() < 0.3 and not any(row[2] for row in self.rows)
            level = term(NUMPY, self.planted) + (0 if equality else rng.uniform(0.05, 1))
            self.rows.append((term, level, equality))

    def _term(self, rng, choices):
        function = choices[rng.integers(len(choices))]
        if rng.random() < 0.3:  # on the entries themselves
            a, b = np.eye(self.n), np.roll(np.eye(self.n), 1, axis=0)
        else:
            a, b = rng.normal(size=(2, int(rng.integers(2, 4)), self.n)) / np.sqrt(self.n)
        c, d = rng.normal(size=(2, len(a))) * (rng.random() < 0.7)
        return lambda f, x: function(f, a @ x + c, b @ x + d)

    def objective(self, f, x):
        terms = [term(f, x) for term in self.terms]
        return sum(terms, self.pull * f.sum((x - self.centre) ** 2) if self.pull else 0)

    def in_cvxpy(self, x):
        constraints = [x >= -2, x <= 2] if self.boxed else []
        for term, level, equality in self.rows:
            constraints.append(term(CVXPY, x) == level if equality else term(CVXPY, x) <= level)
        return cp.Problem(cp.Minimize(self.objective(CVXPY, x)), constraints)

    def misses(self, x):
        """Each constraint's violation."""
        values = [(term(NUMPY, x) - level, equality) for term, level, equality in self.rows]
        misses = [abs(value) if equality else max(value, 0) for value, equality in values]
        return np.array([*misses, max(np.abs(x).max() - 2, 0) * self.boxed])

    def _box(self, x, radius):
        limit = 2 if self.boxed else np.inf
        return optimize.Bounds((x - radius).clip(-limit, limit), (x + radius).clip(-limit, limit))

    def gain_near(self, x, radius, rng):
        """The most by which SLSQP or sampling lowers the objective, with no more violation."""
        box, allowed = self._box(x, radius), self.misses(x) + 1e-10
        constraints = [
            {
                "type": "eq" if equality else "ineq",
                "fun": lambda x, t=term, c=level: c - t(NUMPY, x),
            }
            for term, level, equality in self.rows
        ]
        points = list(rng.uniform(box.lb, box.ub, (30, self.n)))
        for start in (x.clip(box.lb, box.ub), points[0]):
            found = optimize.minimize(
                lambda x: self.objective(NUMPY, x),
                start,
                method="SLSQP",
                bounds=box,
                constraints=constraints,
                options={"ftol": 1e-12, "maxiter": 30},
            )
            points.append(found.x)
        values = [self.objective(NUMPY, p) for p in points if (self.misses(p) <= allowed).all()]
        return self.objective(NUMPY, x) - min(values, default=np.inf)

    def violation_gain_near(self, x, radius, rng):
        """The most by which one nearby point lowers every violation that there is."""
        box, here = self._box(x, radius), self.misses(x)
        gains = [here - self.misses(p) for p in rng.uniform(box.lb, box.ub, (200, self.n))]
        return max((gain[here > 1e-6].min() for gain in gains if (gain >= 0).all()), default=0.0)
