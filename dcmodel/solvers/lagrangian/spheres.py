"""Rows that hold some unknowns on a sphere or in a ball. Every step keeps to them, as to a bound.

A penalty would bend the valley that the steps must follow, and let a concave objective run out.
"""

from typing import NamedTuple

import numpy as np

from dcmodel.records import Array
from dcmodel.reductions.smooth import SmoothProgram
from dcmodel.solvers.lagrangian.envelopes import columns
from dcmodel.terms.plain import Balls, plain_balls

_ON_SURFACE = 1 - 1e-12  # of the radius


class Spheres(Balls):
    def only(self, marked: Array) -> "Spheres":
        return Spheres(*(part.compress(marked, axis=-1) for part in self))

    def project(self, x: Array, outwards: Array | bool = False) -> "Contact":
        """In place. The balls that are marked `outwards` count as hollow."""
        away, hollow = x[self.entries] - self.centres, self.hollow | outwards
        distances = np.sqrt(columns(away, away))
        if not distances.all():  # Any direction is as near.
            away[0, distances == 0] = 1.0
        normals = away / np.where(distances > 0, distances, 1.0)
        touching = hollow | (distances >= _ON_SURFACE * self.radii)
        surface = self.centres + self.radii * normals
        x[self.entries] = (
            surface if touching.all() else np.where(touching, surface, x[self.entries])
        )
        return Contact(self, normals * touching, np.zeros(self.radii.size))


class Contact(NamedTuple):
    """Where a point touches spheres, and the `forces` with which those hold it."""

    owner: Spheres
    normals: Array
    forces: Array

    @property
    def duals(self) -> Array:
        return self.forces / self.owner.steepness

    def resisting(self, gradient: Array) -> "Contact":
        """Takes out of the gradient, in place, what presses on the spheres."""
        entries, hollow = self.owner.entries, self.owner.hollow
        forces = -columns(own := gradient[entries], self.normals)
        holding = hollow | (forces > 0)
        normals = self.normals * holding
        gradient[entries] = own + forces * normals
        return Contact(self.owner, normals, forces * holding)

    def slide(self, direction: Array) -> None:
        """Turns a direction along the spheres that hold the point, in place."""
        own = direction[self.owner.entries]
        direction[self.owner.entries] = own - columns(own, self.normals) * self.normals

    def settle(self, x: Array, held: Array | bool) -> None:
        """Puts a point nearby on the spheres that hold this one, in place."""
        self.owner.project(x, self.forces > 0)


def spheres_of(program: SmoothProgram) -> list[Spheres]:
    """Those that share no entry with a smaller one, and whose projection keeps the bounds."""
    found, taken = [], np.zeros(program.tape.n, dtype=np.intp)
    # In one dimension a sphere is two points, between which no projection would move.
    balls = plain_balls(program.tape.graph, program.rows, program.equality)
    stated = (Spheres(*one) for one in balls if len(one.entries) > 1)
    # A penalty does most harm to an equality, so those go ahead of the balls.
    kinds = (one.only(one.hollow == hollow) for one in stated for hollow in (True, False))
    for one in sorted(kinds, key=lambda one: (len(one.entries), not one.hollow.all())):
        lower, upper, centres = program.lower[one.entries], program.upper[one.entries], one.centres
        below = (lower <= centres - one.radii) | (lower == centres)
        above = (upper >= centres + one.radii) | (upper == centres)
        counts = taken + np.bincount(one.entries.ravel(), minlength=taken.size)
        fits = (below & above & (lower < upper) & (counts[one.entries] == 1)).all(axis=0)
        if fits.any():
            found.append(one.only(fits))
            taken[found[-1].entries] = 1
    return found
