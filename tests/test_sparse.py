"""Matrices that skip SciPy's checks are the matrices that it would have made."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from dcmodel import sparse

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
