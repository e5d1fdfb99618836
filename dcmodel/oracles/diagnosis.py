"""What is wrong at a point of a compiled model."""

import math

from dcmodel.algorithms.oracle import Diagnosis
from dcmodel.algorithms.protocol import Point
from dcmodel.oracles.base import CompiledOracle
from dcmodel.oracles.feasibility import allows
from dcmodel.oracles.infinities import has_lost_digits, is_beside_pole
from dcmodel.oracles.local_check import StepCheck
from dcmodel.oracles.local_split import LocalSplit
from dcmodel.oracles.local_step import dc_rows
from dcmodel.records import Array

WORST = "The worst constraint is"


class CompiledDiagnosis(Diagnosis):
    def __init__(self, oracle: CompiledOracle) -> None:
        self.oracle, self.compiled, self.conditions = oracle, oracle.compiled, oracle.conditions

    def violation(self, point: Point) -> float:
        return float(self.conditions.violations(point.memo.forward.z).max(initial=0.0))

    def worst_constraint(self, point: Point) -> str:
        violations = self.conditions.violations(point.memo.forward.z)
        if not violations.max(initial=0.0) > 0:
            return ""
        name = self.conditions.name(violations.argmax())
        return f"{WORST} {name}, violated by {violations.max():.3g}."

    def is_beside_infinity(self, point: Point) -> bool:
        further = self.oracle.evaluate(self.oracle.boxed(2 * point.x), point)
        return further.objective == -math.inf or is_beside_pole(self.compiled, point.memo.forward.z)

    def has_lost_digits(self, point: Point) -> bool:
        return has_lost_digits(self.compiled, point.memo.forward, point.magnitude)

    def allows(self, x: Array) -> bool:
        return allows(self.compiled, x)


class LocalDiagnosis(CompiledDiagnosis):
    def violation_residual(self, point: Point) -> float:
        split = LocalSplit(self.compiled, point.memo.forward)
        rows, weights = dc_rows(split, self.oracle.constraint_weights)
        check = StepCheck(self.compiled, split, self.oracle.deadline)
        return check.of_violation(rows, weights, point.excess)
