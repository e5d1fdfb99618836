"""What both interior methods know of a program: its gaps, and its derivatives at one iterate."""

import math
from collections.abc import Iterator
from enum import Enum, auto
from typing import Protocol

import numpy as np

from dcmodel.errors import is_users
from dcmodel.evaluation.passes.entries import Places
from dcmodel.records import Array
from dcmodel.reductions.scaled import SecondOrderProgram
from dcmodel.solvers.interior.cones import SecondOrder, Semidefinite
from dcmodel.solvers.interior.kkt import Factors, Structure
from dcmodel.solvers.interior.slacks import Orthant, WithCones
from dcmodel.sparse import Stencil, total

_RETREAT = 1e-2  # of the margin from the bounds, each time that it leads out of a domain
_LEAST_MARGIN = 1e-14


class End(Enum):
    SOLVED = auto()
    INFEASIBLE = auto()  # The violation has no slope left.
    STALLED = auto()
    FAR = auto()  # The scales of the start no longer fit.


class Method(Protocol):
    """Its point u, and the multipliers y of the rows, are those of the last iteration."""

    y: Array

    @property
    def u(self) -> Array: ...

    def iterations(self) -> Iterator[End | None]:
        """None for each iteration, and at last the reason to stop."""


class Layout:
    """The pattern of a program. Its gaps are those of the bounds, and then of the scalar rows."""

    def __init__(self, scaled: SecondOrderProgram) -> None:
        program, hessian = scaled.program, scaled.entries.hessian_places
        number, self.n, self.m = program.free.cumsum() - 1, scaled.free.size, scaled.equality.size
        self.jacobian = Places(scaled.jacobian_places.rows, number[scaled.jacobian_places.columns])
        pointers = self.jacobian.rows.searchsorted(np.arange(self.m + 1))
        self.rows = Stencil(pointers, self.jacobian.columns, self.n)
        self.cones = [Semidefinite(one, self.jacobian, self.n) for one in program.cones]
        self.norms = program.norms and SecondOrder(program.norms, self.jacobian, self.n)
        floors, caps = (np.isfinite(end).nonzero()[0] for end in (scaled.lower, scaled.upper))
        self.bounded = np.append(floors, caps)
        self.sides = np.array([1.0, -1.0]).repeat([floors.size, caps.size])
        self.bounds, self.scalar = self.bounded.size, program.scalar_rows if self.cones else self.m
        self.ends = Stencil(np.arange(self.bounds + 1), self.bounded, self.n)
        self.equality = scaled.equality[: self.scalar]
        self.inequalities = (~self.equality).nonzero()[0]
        self.scalar_entries = int(self.jacobian.rows.searchsorted(self.scalar))
        places = [Places(number[hessian.rows], number[hessian.columns])]
        places += [cone.places for cone in self.cones]
        scalars = Places(*(part[: self.scalar_entries] for part in self.jacobian))
        self.structure = Structure(
            self.n,
            self.equality,
            Places(*map(np.concatenate, zip(*places))),
            self.norms.places if self.norms else scalars,
        )


class System:
    """One run's program, with the first derivatives of its last iterate."""

    def __init__(self, program: SecondOrderProgram, layout: Layout, factors: Factors) -> None:
        self.program, self.layout, self.factors = program, layout, factors
        lower, upper = (end[layout.bounded] for end in (program.lower, program.upper))
        self.ends = np.where(layout.sides > 0, lower, upper)
        count = layout.bounds + layout.inequalities.size
        self.slacks = WithCones(count, layout.norms) if layout.norms else Orthant(count)

    def values(self, u: Array) -> tuple[float, Array] | None:
        """The objective and the rows, or None outside their domain."""
        try:
            return self.program.objective(u), self.program.constraints(u)
        except FloatingPointError as error:
            if is_users(error):
                raise
            return None

    def inside(self, u: Array, margin: float) -> tuple[Array, float, Array]:
        """The nearest point that keeps this margin from the bounds, with its `values`."""
        lower, upper = self.program.lower, self.program.upper
        room = np.minimum(1.0, upper - lower)
        while margin >= _LEAST_MARGIN:
            moved = u.clip(lower + margin * room, upper - margin * room)
            if (values := self.values(moved)) is not None:
                return moved, *values
            margin *= _RETREAT
        raise FloatingPointError

    def gaps(self, u: Array) -> Array:
        """To the bounds."""
        return self.layout.sides * (u[self.layout.bounded] - self.ends)

    def differentiate(self, u: Array) -> bool:
        """Whether the slopes are finite."""
        self.gradient, self.jacobian = self.program.gradient(u), self.program.jacobian(u)
        return math.isfinite(total(self.gradient) + total(self.jacobian))

    def forwards(self, move: Array) -> Array:
        return self.layout.rows.times(self.jacobian, move)

    def backwards(self, y: Array, into: Array | None = None) -> Array:
        return self.layout.rows.transposed_times(self.jacobian, y, into)

    def from_bounds(self, z: Array) -> Array:
        """The force on each unknown, for these multipliers of the gaps."""
        layout = self.layout
        return layout.ends.transposed_times(layout.sides, z[: layout.bounds])

    def factorise(
        self, hessian: Array, softness: Array, p: Array | float, rho: float, slack_rho: float
    ) -> bool:
        """Under a unit force, each gap gives way by its softness, and each row by its kind's ρ."""
        layout = self.layout
        p = np.bincount(layout.bounded, 1 / softness[: layout.bounds], layout.n) + p
        d = rho * layout.equality
        if layout.inequalities.size:
            d[layout.inequalities] = softness[layout.bounds :] + slack_rho
        entries = self.slacks.entries(self.jacobian[: layout.scalar_entries])
        return self.factors.factorise(hessian, entries, p, d)
