"""A Sphinx extension: pages take their outputs from their last run, and offer their notebooks."""

from collections import defaultdict, deque
from functools import cache
from pathlib import Path
from typing import Any

import jupytext
import myst_nb.sphinx_
import nbformat
from docutils import nodes
from myst_nb.core.execute import NotebookClientBase
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

from . import EXHIBITS
from .pages import BOOK, READS, book_pages, one_line
from .runs import forget, last_run, run_pages

DOWNLOAD_NOTICE = (
    "*This notebook needs the `matchid` package with its `notebooks` extra. Its prose is MyST "
    "Markdown: with the `jupyterlab-myst` extension installed, JupyterLab fills in the numbers.*"
)


class Replay(NotebookClientBase):
    """Stands in for myst-nb's kernel, whose cache cannot hold the expressions in the prose."""

    def start_client(self) -> None:
        assert self.path is not None
        run = last_run(self.path.stem)
        self.notebook.metadata["language_info"] = run["language"]
        cells = (cell for cell in self.notebook.cells if cell.cell_type == "code")
        self.values: dict[str, deque[Any]] = defaultdict(deque)
        for step in run["steps"]:
            outputs = nbformat.from_dict(step["outputs"])
            if "eval" in step["tags"]:
                self.values[step["code"]].append(outputs)
            else:
                next(cells).outputs = outputs

    def eval_variable(self, name: str) -> Any:
        return self.values[one_line(name)].popleft()


def replay(notebook: Any, source: str, config: Any, logger: Any, *_: Any) -> Replay:
    return Replay(notebook, Path(source), config, logger)


def check_contents(app: Sphinx) -> None:
    """Jupyter Book would leave an unlisted page out in silence."""
    pages = {path.stem for path in BOOK.glob("*.md")}
    for page in sorted(pages - set(book_pages())):
        logging.getLogger(__name__).warning(f"book/{page}.md is missing from _toc.yml")
    forget(folder for folder in EXHIBITS.glob("*/") if folder.name not in pages)


def run_and_read_every_page(app: Sphinx, env: BuildEnvironment, *changes: set[str]) -> list[str]:
    """So that a plain `jupyter-book build` works too."""
    run_pages(sorted(Path(name).name for name in env.found_docs), list_unchanged=False)
    return sorted(env.found_docs)


def load_each_page_once(app: Sphinx, env: BuildEnvironment) -> None:
    """Sphinx unpickles a whole page for each numbered reference to it: minutes, in the report."""
    env.get_doctree = cache(env.get_doctree)  # type: ignore[method-assign]


def offer_notebook(
    app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: nodes.document | None
) -> None:
    """Put an .ipynb in the theme's download menu, for each page that runs alone."""
    if doctree is None or Path(page).name in READS or "kernelspec" not in app.env.metadata[page]:
        return
    notebook = jupytext.read(app.env.doc2path(page))
    del notebook.metadata["jupytext"]
    notebook.cells.insert(0, nbformat.v4.new_markdown_cell(DOWNLOAD_NOTICE))
    path = Path(app.outdir) / "_sources" / f"{page}.ipynb"
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, path)
    context["ipynb_source"] = f"{page}.ipynb"


def drop_live_code(
    app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: nodes.document | None
) -> None:
    """Jupyter Book adds Thebe's scripts even when it is off, and twice, which is a script error."""
    scripts = context["script_files"]
    scripts[:] = [s for s in scripts if "thebe" not in f"{s.filename} {s.attributes}".lower()]


def setup(app: Sphinx) -> None:
    myst_nb.sphinx_.create_client = replay
    app.connect("builder-inited", check_contents)
    app.connect("env-get-outdated", run_and_read_every_page)
    app.connect("env-check-consistency", load_each_page_once)  # once env has been pickled
    app.connect("html-page-context", drop_live_code)
    app.connect("html-page-context", offer_notebook, priority=100)  # before the theme's buttons
