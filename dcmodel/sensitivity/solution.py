"""A solution with the values of the parameters that it belongs to, refined."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from dcmodel.compiled.compiler import Snapshot
from dcmodel.compiled.lengths import scales_at
from dcmodel.errors import ModelError, is_users
from dcmodel.evaluation.operation import HUGE
from dcmodel.evaluation.passes.tape import Tape
from dcmodel.expressions.constants import dense
from dcmodel.expressions.internals import swap_value
from dcmodel.modeling.cautions import frames_to_caller
from dcmodel.modeling.model import Model
from dcmodel.records import Array
from dcmodel.sensitivity.conditions import Scene
from dcmodel.sensitivity.joint import Joint, held_parameters
from dcmodel.sensitivity.refinement import refined
from dcmodel.sensitivity.saddle import peak

Values = Mapping[int, Array]

_STEP = 1e-5  # of a parameter, for differences
_SMOOTH = 1e-2  # the share by which the differences on its two sides may disagree
_NOISE = 1e-10  # of a length


@contextmanager
def with_values(leaves: list[Any], values: list[Any]) -> Iterator[None]:
    """Let these variables or parameters have other values for a while."""
    before = list(map(swap_value, leaves, values))
    try:
        yield
    finally:
        for leaf, value in zip(leaves, before):
            swap_value(leaf, value)


def joint_of(model: Model, last: Joint | None) -> Joint:
    """The `last` one will do, unless the value of some parameter is written into it."""
    if last is not None and len(last.free) == len(model.parameters):
        return last
    held = held_parameters(model)
    return Joint(model, [one for one in model.parameters if id(one) not in held])


class Solution:
    """The parameters must still have the snapshot's values while this is made.

    Args:
        point: The value of each variable, by its CVXPY id.
        sharpened: Gives more of its digits, for when a rough solve has tied the wrong entries.
    """

    def __init__(
        self, snapshot: Snapshot, joint: Joint, point: Values, sharpened: Callable[[Values], Values]
    ) -> None:
        self.model, self.joint, self.values = snapshot.model, joint, snapshot.values
        self.parameters = [p for p in self.model.parameters if not isinstance(p, cp.CallbackParam)]
        compiled, self.differences = snapshot.typed, dict[int, tuple[Array, Array]]()
        layout, rows = compiled.layout, compiled.conditions
        x = layout.write(point, np.zeros(layout.n))
        with np.errstate(all="ignore"):
            self.lengths, size = scales_at(compiled, compiled.tape.forward(x))
        self.lengths[layout.integers] = 0.0
        self.force = size / max(int(np.count_nonzero(self.lengths)), 1)
        self.box = rows.lower + layout.origin, rows.upper + layout.origin
        x = np.append(x + layout.origin, np.zeros(joint.layout.n - joint.n))
        for parameter in joint.free:  # Only a bound can be infinite.
            value = np.nan_to_num(dense(self.values[id(parameter)]), posinf=HUGE, neginf=-HUGE)
            joint.blocks[id(parameter)].write(value, x)

        def other() -> Array:
            own = layout.write(sharpened(point), np.zeros(layout.n))
            return np.append(own + layout.origin, x[joint.n :])

        self.refined = refined(self._scene(joint), x, other)

    def _scene(self, joint: Joint) -> Scene:
        spare, tape = (0, joint.layout.n - joint.n), joint.tape
        if joint.graph.opaque:
            ends = zip(self.box, (-np.inf, np.inf))
            tape = Tape(
                joint.graph.confined(*(np.pad(b, spare, constant_values=e) for b, e in ends))
            )
        return Scene(joint, tape, np.pad(self.lengths, spare), self.force)

    def point(self) -> list[Array]:
        """The refined value of each variable."""
        x = self.refined.x.copy()
        x[: self.joint.n] = x[: self.joint.n].clip(*self.box)
        values = self.joint.layout.values(x)
        return [values[variable.id] for variable in self.model.variables]

    def size_of(self, parameter: cp.Parameter) -> float:
        value = np.abs(dense(self.values[id(parameter)]))
        return peak(value[np.isfinite(value)]) or 1.0

    def differenced(self, parameter: cp.Parameter) -> tuple[Array, Array]:
        """For a parameter that is not in the joint model: the derivatives of x and of the value.

        They are central differences of refined points, with a column for each of its entries.
        """
        if id(parameter) not in self.differences:
            units = (1.0, 1j) if parameter.is_complex() else (1.0,)
            columns = [
                sum(unit * self._slope(parameter, entry, unit) for unit in units)
                for entry in range(parameter.size)
            ]
            self.differences[id(parameter)] = np.array(columns).T[:-1], np.array(columns).T[-1]
        return self.differences[id(parameter)]

    def _slope(self, parameter: cp.Parameter, entry: int, unit: complex) -> Array:
        value, step = dense(self.values[id(parameter)]), _STEP * self.size_of(parameter)
        move = np.eye(1, value.size, entry).reshape(value.shape, order="F") * step * unit
        try:
            ahead, behind = (self._solved_at(parameter, value + side * move) for side in (1, -1))
            here = self.refined.x[: self.joint.n]
            changes = (ahead + behind)[:-1] - 2 * here, (ahead - behind)[:-1]
            moving = self.lengths > 0
            bend, rise = (peak(part[moving] / self.lengths[moving]) for part in changes)
            if bend <= _SMOOTH * rise + _NOISE or self.refined.saddle.flat.any():
                return (ahead - behind) / (2 * step)
        except ModelError as error:
            if is_users(error):
                raise
        warnings.warn(
            f"The solution has no derivative in {parameter.name()} here, so that is NaN.",
            stacklevel=frames_to_caller(),
        )
        return np.full(self.joint.n + 1, np.nan)

    def _solved_at(self, parameter: cp.Parameter, value: Array) -> Array:
        """The refined x and then its objective, at another value of one parameter."""
        values = [value if one is parameter else self.values[id(one)] for one in self.parameters]
        with with_values(self.parameters, values):
            model = copy.copy(self.model)
            joint = Joint(model, [])
        scene = self._scene(joint)
        x = refined(scene, self.refined.x[: joint.n]).x
        return np.append(x, joint.cost.dot(scene.tape.forward(x).z) + joint.constant)
