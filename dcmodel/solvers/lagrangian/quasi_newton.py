"""Limited-memory BFGS under bounds. Unlike SciPy's, it keeps its memory between rounds."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy, dsymv, dsyr2

from dcmodel.algorithms.protocol import ROUNDING
from dcmodel.records import Array
from dcmodel.solvers.lagrangian.simplices import Face
from dcmodel.solvers.lagrangian.spheres import Contact

_PAIRS = 8
DENSE = 400  # unknowns, up to which the whole matrix costs no more than those pairs
_SUFFICIENT, _FLATTENED = 1e-4, 0.9  # Wolfe's two shares of the first slope
_TRIALS = 30
_TO_EDGE = 0.7  # Any nearer, a logarithm is so steep that it holds up all other entries.
_GROWTH = 4.0
_BENT = 1e-10  # the least cosine between a step and the change in the gradient


class Sample(NamedTuple):
    """A function at x. `size` is that of its terms, and `memo` is its own.

    Attributes:
        contacts: With the spheres and simplices. The gradient lacks what those take up.
    """

    x: Array
    value: float
    gradient: Array
    size: float
    memo: Any
    contacts: tuple[Contact | Face, ...] = ()

    def held(self, lower: Array, upper: Array) -> Array:
        """Marks the entries whose slope presses them against a bound."""
        return np.where(self.gradient > 0, self.x <= lower, self.x >= upper)


class Guess(NamedTuple):
    """An inverse Hessian to begin with. A `close` one needs no factor."""

    apply: Callable[[Array], Array]
    close: bool = False

    def __call__(self, gradient: Array) -> Array:
        return self.apply(gradient)


class Pairs:
    """An inverse Hessian, as a multiple of a first guess that the last few steps correct."""

    def __init__(self, guess: Guess) -> None:
        self.guess, self.scale = guess, 1.0
        self.pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_PAIRS)

    @property
    def learnt(self) -> bool:
        return bool(self.pairs)

    def times(self, gradient: Array) -> Array:
        q, shares = gradient.copy(), []
        for step, change, inverse in reversed(self.pairs):
            shares.append(inverse * step.dot(q))
            daxpy(change, q, a=-shares[-1])
        q = self.scale * self.guess(q)
        for (step, change, inverse), share in zip(self.pairs, reversed(shares)):
            daxpy(step, q, a=share - inverse * change.dot(q))
        return q

    def learn(self, step: Array, change: Array) -> None:
        self.pairs.append((step, change, 1 / step.dot(change)))
        if not self.guess.close:
            self.scale = step.dot(change) / change.dot(self.guess(change))


class Dense(Pairs):
    """The same with all steps so far."""

    matrix: Array | None = None

    @property
    def learnt(self) -> bool:
        return self.matrix is not None

    def times(self, gradient: Array) -> Array:
        return self.guess(gradient) if self.matrix is None else dsymv(1.0, self.matrix, gradient)

    def learn(self, step: Array, change: Array) -> None:
        bend = step.dot(change)
        if self.matrix is None:
            scale = bend / change.dot(self.guess(change))
            self.matrix = np.asfortranarray(scale * self.guess(np.eye(step.size)))
        image = self.times(change)
        other = (1 + change.dot(image) / bend) / 2 * step - image
        dsyr2(1 / bend, step, other, a=self.matrix, overwrite_a=True)


class QuasiNewton:
    """A step goes only part of the way to the `edges`, which are the bounds of a domain."""

    def __init__(self, lower: Array, upper: Array, edges: Array, guess: Guess) -> None:
        self.lower, self.upper, self.edges = lower, upper, edges
        self.bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())
        self.restart(guess)

    def restart(self, guess: Guess) -> None:
        self.inverse = (Dense if self.lower.size <= DENSE else Pairs)(guess)

    def adjust(self, guess: Guess) -> None:
        """After a small change in the function. A whole matrix has learnt too much to forget."""
        if isinstance(self.inverse, Dense):
            self.inverse.guess = guess
        else:
            self.restart(guess)

    def free(self, at: Sample) -> Array | None:
        """Marks the entries that no bound holds."""
        if not self.bounded:
            return None
        return ~at.held(self.lower, self.upper)

    def gain(self, at: Sample) -> float:
        """What the first guess at the Hessian says is left to gain."""
        free = self.free(at)
        gradient = at.gradient if free is None else at.gradient * free
        return float(gradient.dot(self.inverse.guess(gradient))) / 2

    def step(self, function: Callable[[Array], Sample], at: Sample) -> tuple[Sample, float]:
        """The next point and the gain that was expected of it, or the same point."""
        free = self.free(at)
        gradient = at.gradient if free is None else at.gradient * free
        direction = -self.inverse.times(gradient)
        for contact in at.contacts:
            contact.slide(direction)
        if free is not None:
            direction *= free & np.where(direction < 0, at.x > self.lower, at.x < self.upper)
        slope = gradient.dot(direction)
        new = self._search(function, at, direction, slope) if slope < 0 else at
        if new is at and self.inverse.learnt:  # What it has learnt may not suit the bounds.
            self.restart(self.inverse.guess)
            return self.step(function, at)
        step, change = new.x - at.x, new.gradient - at.gradient
        if free is not None:
            change *= step != 0
        if step.dot(change) > _BENT * math.sqrt(step.dot(step) * change.dot(change)):
            self.inverse.learn(step, change)
        return new, -slope / 2

    def _search(
        self, function: Callable[[Array], Sample], at: Sample, direction: Array, slope: float
    ) -> Sample:
        best, length, longest = at, 1.0, math.inf
        rounding = ROUNDING * at.size if math.isfinite(at.size) else 0.0
        lower, upper = self.lower, self.upper
        if (edges := self.edges).size:
            lower, upper = lower.copy(), upper.copy()
            for end in lower, upper:
                end[edges] = at.x[edges] + _TO_EDGE * (end[edges] - at.x[edges])
        faces = [contact for contact in at.contacts if isinstance(contact, Face)]
        for _ in range(_TRIALS):
            x = at.x + length * direction
            if self.bounded:
                x = np.minimum(np.maximum(x, lower), upper)
            for face in faces:  # A projection would lift the entries that bounds hold.
                face.settle(x, x <= lower)
            trial = function(x)
            step = trial.x - at.x
            promised, rise = at.gradient.dot(step), trial.value - at.value
            if rise <= min(_SUFFICIENT * promised, best.value - at.value, 0.0) + rounding:
                best = trial
                if longest < math.inf or trial.gradient.dot(step) >= _FLATTENED * promised:
                    break
                length *= _GROWTH
            elif best is not at:
                break
            else:
                longest, least = length, -length * slope / 2 / (rise - length * slope)
                length *= min(max(least, 0.1), 0.5) if math.isfinite(least) else 0.25
        return best
