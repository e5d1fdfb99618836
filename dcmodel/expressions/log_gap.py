"""The one atom that splitting needs and CVXPY lacks."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.elementwise import Elementwise


class log_gap(Elementwise):  # Lower case, like CVXPY's atoms.
    """u − log(1 + u): convex, and increasing where u ≥ 0.

    `kl_div(1, 1 + u)` has the same value, but CVXPY does not know that it is increasing.
    """

    def numeric(self, values: list[Any]) -> Any:
        return values[0] - np.log1p(values[0])

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return bool(self.args[0].is_nonneg())

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Any]) -> list[Any]:
        u = np.ravel(values[0], order="F")
        return [sp.diags_array(u / (1 + u), format="csc")]


def as_kl_div(u: cp.Expression) -> cp.Expression:
    return cp.kl_div(np.ones(u.shape), 1 + u)
