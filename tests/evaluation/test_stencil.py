"""Products with a fixed pattern, with SciPy's compiled loops and without."""

import numpy as np
import pytest
import scipy.sparse as sp

from dcmodel import sparse


@pytest.fixture(params=["compiled", "public"])
def parts(request, monkeypatch):
    if request.param == "public":
        monkeypatch.setattr(sparse, "csr_matvec", None)
        monkeypatch.setattr(sparse, "csc_matvec", None)
    rng = np.random.default_rng(0)
    full = rng.normal(size=(7, 5)) * (rng.random((7, 5)) < 0.4)
    matrix = sp.csr_array(full)
    return full, sparse.Stencil(matrix.indptr, matrix.indices, 5), matrix.data


def test_the_products_are_those_of_the_matrix(parts):
    full, stencil, entries = parts
    v, w = np.arange(10.0)[::2], np.arange(7.0)
    np.testing.assert_allclose(stencil.times(entries, v, w.copy()), w + full @ v)
    np.testing.assert_allclose(stencil.transposed_times(entries, w), w @ full)


def test_a_short_vector_is_refused(parts):
    _, stencil, entries = parts
    for product in stencil.times, stencil.transposed_times:
        with pytest.raises(ValueError):
            product(entries, np.ones(3))
