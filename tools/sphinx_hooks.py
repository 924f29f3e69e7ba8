"""A Sphinx extension: pages get their last run's outputs, and the site gets its downloads."""

import gc
from collections import defaultdict, deque
from functools import cache
from pathlib import Path
from typing import Any

import myst_nb.sphinx_
import nbformat
from docutils import nodes
from myst_nb.core.execute import NotebookClientBase
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import matchid

from . import BOOK, EXHIBITS, PDF
from .address import REPOSITORY_URL, SITE_URL, install_command
from .archive import ARCHIVE, write_archive
from .notebooks import plain_notebook
from .pages import book_pages, has_cells, one_line, runs_alone
from .runs import forget, last_run, run_pages


class Replay(NotebookClientBase):
    """Stands in for myst-nb's kernel, whose cache cannot hold the expressions in the prose."""

    def start_client(self) -> None:
        assert self.path is not None
        if not has_cells(self.path.stem):
            return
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


def fill_in_addresses(app: Sphinx, config: Config) -> None:
    """What the pages say of the version and of installing, and the buttons to the repository."""
    where = "" if SITE_URL else f"# in the folder where you saved {ARCHIVE.name}\n"
    config.myst_substitutions = {
        "version": matchid.__version__,
        "install": f"```sh\n{where}{install_command()}\n```",
        "install_with_jupyter": f"```sh\n{install_command('notebooks,jupyter')}\n```",
    }
    if SITE_URL:
        config.html_baseurl = f"{SITE_URL}/"
    if REPOSITORY_URL:
        config.html_theme_options |= {
            "repository_url": REPOSITORY_URL,
            "repository_branch": "main",
            "use_repository_button": True,
            "launch_buttons": {
                "binderhub_url": "https://mybinder.org",
                "notebook_interface": "jupyterlab",
            },
        }


def collect_garbage_seldom(app: Sphinx) -> None:
    """Pages are millions of objects that stay alive, and Python would scan them again and again."""
    gc.set_threshold(200_000)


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


def keep_first_line_whole(
    app: Sphinx, what: str, name: str, member: Any, options: Any, lines: list[str]
) -> None:
    """Napoleon reads a property's first line as "type: text", so give it an empty type."""
    if what == "property" and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def offer_notebook(
    app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: nodes.document | None
) -> None:
    """Put an .ipynb in the theme's download menu, for each page that runs alone."""
    if doctree is not None and runs_alone(Path(page).name):
        context["ipynb_source"] = f"{page}.ipynb"
    else:
        app.env.metadata[page].pop("kernelspec", None)  # or the theme would offer it on Binder


def write_downloads(app: Sphinx, error: Exception | None) -> None:
    """The notebooks that the menus offer, and the archive that the front page does."""
    if error or app.builder.name != "html":
        return
    site = Path(app.outdir)
    for page in app.env.found_docs:
        if runs_alone(Path(page).name):
            notebook = plain_notebook(Path(page).name, site)
            nbformat.write(notebook, site / "_sources" / f"{page}.ipynb")
    write_archive(site / ARCHIVE.name, EXHIBITS)
    (site / PDF.name).unlink(missing_ok=True)  # it shows the pages as they were


def drop_live_code(
    app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: nodes.document | None
) -> None:
    """Jupyter Book adds Thebe's scripts even when it is off, and twice, which is a script error."""
    scripts = context["script_files"]
    scripts[:] = [s for s in scripts if "thebe" not in f"{s.filename} {s.attributes}".lower()]


def setup(app: Sphinx) -> None:
    myst_nb.sphinx_.create_client = replay
    app.connect("config-inited", fill_in_addresses)
    app.connect("builder-inited", collect_garbage_seldom)
    app.connect("builder-inited", check_contents)
    app.connect("env-get-outdated", run_and_read_every_page)
    app.connect("env-check-consistency", load_each_page_once)  # once env has been pickled
    app.connect("autodoc-process-docstring", keep_first_line_whole, priority=100)  # before Napoleon
    app.connect("html-page-context", drop_live_code)
    app.connect("html-page-context", offer_notebook, priority=100)  # before the theme's buttons
    app.connect("build-finished", write_downloads)
