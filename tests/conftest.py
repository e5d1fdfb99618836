import os

import pytest

from dcmodel.evaluation.lowering.driver import Lowering

from support import count_calls

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def lowerings(monkeypatch):
    """Grows by one entry each time that a model is lowered."""
    return count_calls(monkeypatch, Lowering, "finish")
