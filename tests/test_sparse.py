"""Sparse matrices in any storage, and those that skip SciPy's checks."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from dcmodel import sparse
from dcmodel.evaluation.graph import Rows
from dcmodel.evaluation.passes.maps import Map

from support import Taped

DENSE = np.array([[0.0, -2, 0, 0], [0, 0, 0, 0], [3, 0, -4, 0]])


@pytest.mark.parametrize("known", [sparse._KNOWN, False])
def test_each_way_to_make_one(known, monkeypatch):
    monkeypatch.setattr(sparse, "_KNOWN", known)
    matrix = sp.csr_array(DENSE)
    wide = matrix.indices.astype(np.int64)
    for made, expected in [
        (sparse.csr(matrix.data, wide, matrix.indptr, (np.int64(3), 4)), DENSE),
        (sparse.with_width(matrix, 3), DENSE[:, :3]),
        (sparse.absolute(matrix), np.abs(DENSE)),
        (sparse.zero_matrix(2, 3), np.zeros((2, 3))),
        (sparse.one_row(DENSE[2]), DENSE[2:]),
    ]:
        assert made.indices.dtype == made.indptr.dtype
        made.check_format()
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(made)).toarray(), expected)
        np.testing.assert_array_equal((made @ made.T).toarray(), expected @ expected.T)


def test_sorting_one_matrix_leaves_those_that_share_its_parts_alone():
    def unsorted(n=300):
        columns = np.column_stack([np.arange(n) + 1, np.arange(n)]).ravel()
        return sp.csr_array((np.tile([1.0, -2.0], n), columns, 2 * np.arange(n + 1)))

    z = np.arange(301.0) ** 2
    expected = z[1:] - 2 * z[:-1]
    rows = Rows(unsorted(), np.zeros(300))
    applied = Map(rows)
    rows.matrix.sum_duplicates()
    np.testing.assert_array_equal(applied(z), expected)

    matrix = unsorted()
    sparse.absolute(matrix).sum_duplicates()
    np.testing.assert_array_equal(matrix @ z, expected)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_array, sp.csc_matrix, sp.coo_array])
@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
def test_unsorted_and_repeated_entries_of_data_are_read_rightly_and_left_alone(kind, unit):
    rng, n = np.random.default_rng(0), 40
    entries = unit ** rng.integers(0, 4, 5 * n) * rng.normal(size=5 * n)
    parts = entries, rng.integers(0, n, 5 * n), 5 * np.arange(n + 1)
    matrix = sp.csr_array(parts, (n, n)).tocoo() if kind is sp.coo_array else kind(parts, (n, n))
    expected, point = matrix.toarray(), rng.normal(size=n) + 1j * rng.normal(size=n)
    data = cp.Constant(matrix)
    x = cp.Variable(n, complex=True, value=point)
    for expression, value in (
        (data @ x, expected @ point),
        (x @ data.H, expected.conj() @ point),
        (cp.Constant(matrix) @ matrix @ x, expected @ expected @ point),
    ):
        assert expression.is_complex()  # CVXPY asks that of many expressions as they are typed.
        taped = Taped(expression)
        np.testing.assert_allclose(taped.value(taped.x()), value, atol=1e-10)
    np.testing.assert_allclose(sp.csr_array(data.value).toarray(), expected, atol=1e-14)
