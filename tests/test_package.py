"""The shape of the package, its stored format, and its manual."""

import ast
import graphlib
import math
import pickle
import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import pytest

import dcmodel as dc

ROOT = Path(__file__).parents[1]
# Each may import only those before it.
LAYERS = [
    "errors", "options", "records", "cache", "signals", "memory", "algorithms", "nu", "sparse",
    "expressions", "evaluation", "terms", "atoms", "scaling", "modeling", "subproblem", "compiled",
    "reductions", "solvers", "starts", "oracles", "display", "result", "search", "proof",
    "sensitivity", "conflicts", "launch", "problem", "functions", "register", "batches", "torch",
    "teaching",
]  # fmt: skip


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_one_way():
    for path in (ROOT / "dcmodel").rglob("*.py"):
        layer = path.relative_to(ROOT / "dcmodel").parts[0].removesuffix(".py")
        for module in imports(path) if layer != "__init__" else ():
            package, *rest = module.split(".")
            if package == "dcmodel":
                assert LAYERS.index(rest[0]) <= LAYERS.index(layer), (path, module)
            assert layer != "algorithms" or package not in ("cvxpy", "scipy"), (path, module)


def test_no_files_import_each_other_but_the_loop_and_its_run():
    paths = (ROOT / "dcmodel").rglob("*.py")
    graph = {".".join(p.relative_to(ROOT).with_suffix("").parts): set(imports(p)) for p in paths}
    graph["dcmodel.algorithms.loop"].remove("dcmodel.algorithms.descent")
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("dcmodel.algorithms.newton") < order.index("dcmodel.algorithms.descent")


def test_no_extra_is_imported_with_the_package():
    extras = "{'matplotlib', 'pandas', 'distributed', 'sklearn', 'dccp', 'torch'}"
    code = f"import sys, dcmodel; print({extras} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert {name for name in dc.__all__ if f"::: dcmodel.{name}" not in reference} == set()


def test_results_stored_in_format_1_open():
    solved, searched = pickle.loads((ROOT / "tests/data/results_format_1.pickle").read_bytes())
    assert (solved.status, solved.method, solved.value) == (
        "converged",
        "nmBDCA",
        pytest.approx(-1.125),
    )
    assert solved[cp.Variable(2, var_id=1)].tolist() == pytest.approx([1.5, 0], abs=1e-5)
    assert "accepted" in solved.narrate(0) and solved.timings.compile > 0
    assert (len(searched.runs), searched.hits, searched.runs[0].move) == (3, 3, "start")
    assert "descents" in repr(searched)
    assert (solved.bound, solved.gap, solved.proved) == (-math.inf, math.inf, False)
    assert math.isnan(searched.residual) and searched.milestones == ()


def test_results_stored_in_format_2_open():
    solved, proved = pickle.loads((ROOT / "tests/data/results_format_2.pickle").read_bytes())
    assert (solved.status, solved.value, solved.proved) == ("converged", pytest.approx(2), False)
    assert solved.residual < 1e-4
    assert (proved.value, proved.bound, proved.proved) == (pytest.approx(4), pytest.approx(4), True)
    assert proved.milestones[-1].bound == proved.bound and "bound" in repr(proved)


def test_a_problem_stored_with_its_split_opens():
    """The first release kept the split, and the conditions made from it, in the pickle."""
    for problem, value in zip(
        pickle.loads((ROOT / "tests/data/problems.pickle").read_bytes()), (-1.125, 2)
    ):
        assert problem.solve().value == pytest.approx(value)


def test_a_result_from_a_later_format_is_refused():
    result = dc.Result.__new__(dc.Result)
    with pytest.raises(ValueError, match="Upgrade"):
        result.__setstate__({"format": 99})


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_the_code_in_the_manual(page, tmp_path, capsys, monkeypatch):
    """A page's blocks run in order, and each prints the text block that follows it."""
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "manual"}
    for code, expected in BLOCK.findall(page.read_text(encoding="utf-8")):
        exec(code, scope)
        assert capsys.readouterr().out == expected
    plt.close("all")
