"""Runs each gallery script and each notebook while the site is built, and makes a page of it.

The manual links to their sources, which is what a reader of the repository needs. On the site
those links lead to these pages instead.
"""

import ast
import base64
import contextlib
import io
import os
import re
import runpy
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import nbclient
import nbformat
from mkdocs.structure.files import File

DOCS = Path(__file__).parents[1]
_LINK = re.compile(r"\[([^]]+)\]\(\.\./examples/((?:gallery|course)/[\w/]+)\.(py|ipynb)\)")
_INDEXES = ("gallery.md", "course.md")
_DPI = 110
_WIDGET = "application/vnd.jupyter.widget-view+json"

Page = dict[str, str | bytes]  # the contents of each file, by its path on the site


def _listed(index: str) -> list[tuple[str, str, str]]:
    """The title, the path without its suffix, and the suffix of each example that a page lists."""
    return _LINK.findall((DOCS / index).read_text(encoding="utf-8"))


def _fenced(language: str, text: str) -> str:
    return f"```{language}\n{text.strip(chr(10))}\n```"


def _script_page(title: str, stem: str, path: Path) -> Page:
    source, printed, picture = path.read_text(encoding="utf-8"), io.StringIO(), io.BytesIO()
    module = ast.parse(source)
    question, model = (ast.get_docstring(module) or "").split("\n\n", 1)
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :])
    plt.switch_backend("Agg")
    with contextlib.redirect_stdout(printed):
        runpy.run_path(str(path))
    plt.savefig(picture, dpi=_DPI)
    plt.close("all")
    parts = [
        f"# {title}",
        f"**{question}**",
        f"![{title}]({path.stem}.png)",
        "## The model",
        model,
        "## The code",
        f"This is `examples/{stem}.py`.",
        _fenced("python", code),
        "## The output",
        _fenced("text", printed.getvalue()),
    ]
    return {f"{stem}.md": "\n\n".join(parts), f"{stem}.png": picture.getvalue()}


def _outputs(cell: Any, name: str, page: Page) -> Iterator[str]:
    for number, output in enumerate(cell.outputs):
        data = output.get("data", {})
        if "image/png" in data:
            path = f"{name}_{number}.png"
            page[path] = base64.b64decode(data["image/png"])
            yield f"![The cell's plot]({Path(path).name})"
        elif _WIDGET in data:
            yield "*The sliders appear here when you run this notebook in Jupyter.*"
        elif output.get("name") != "stderr":  # That is only a progress bar.
            yield _fenced("{.text .output}", output.get("text") or data["text/plain"])


def _notebook_page(stem: str, path: Path) -> Page:
    notebook, page, parts = nbformat.read(path, as_version=4), Page(), []
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    client = nbclient.NotebookClient(notebook, timeout=300, coalesce_streams=True)
    # Its mimic of an output widget writes to the socket that it waits on. It can then miss the
    # kernel's reply, and idle until the timeout.
    client.widget_registry = {}
    client.execute(env=environment)
    for number, cell in enumerate(notebook.cells):
        if cell.cell_type == "markdown":
            parts.append(cell.source)
        else:
            parts += [_fenced("python", cell.source), *_outputs(cell, f"{stem}_{number}", page)]
    return {**page, f"{stem}.md": "\n\n".join(parts)}


@cache
def _page(title: str, stem: str, path: Path, modified: float) -> Page:
    """`mkdocs serve` runs an example again only once its file has changed."""
    return _script_page(title, stem, path) if path.suffix == ".py" else _notebook_page(stem, path)


def on_config(config: Any) -> None:
    for entry in config.nav:
        ((section, index),) = entry.items()
        if index in _INDEXES:
            pages = [f"{stem}.md" for _, stem, _ in _listed(index)]
            solutions = [page for page in pages if "/solutions/" in page]
            entry[section] = [index, *(page for page in pages if page not in solutions)]
            entry[section] += [{"Solutions": solutions}] if solutions else []


def on_files(files: Any, config: Any) -> None:
    for index in _INDEXES:
        for title, stem, suffix in _listed(index):
            path = DOCS.parent / "examples" / f"{stem}.{suffix}"
            for name, content in _page(title, stem, path, path.stat().st_mtime).items():
                files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    return _LINK.sub(r"[\1](\2.md)", markdown)
