"""The book's pages, and the steps that running one takes."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from . import BOOK, ROOT

# What these pages read besides the library and the data. They run last, in this order, and so
# cannot be downloaded to run alone.
READS = {
    "speed": ["benchmarks/results.json"],
    "report": ["book/exhibits/*/checks.csv"],
    "replication": ["book/exhibits/*/contents.json", "book/exhibits/build.json"],
}
# These pages run only to fill in the numbers of their prose, and so are not offered as notebooks.
PROSE_ONLY = {"limits"}
NOT_SHOWN = {"eval", "hide-input", "hide-cell", "remove-input", "remove-cell"}  # a step's tags
EXPRESSION = re.compile(r"\{eval\}`([^`]+)`")


@dataclass(frozen=True)
class Step:
    """A code cell, or an expression in the prose, whose one tag is ``eval``."""

    code: str
    tags: list[str]
    line: int  # of the page's file, where the code begins

    @property
    def is_shown(self) -> bool:
        """Whether this is a cell whose code the reader sees without unfolding it."""
        return NOT_SHOWN.isdisjoint(self.tags)


def book_pages() -> list[str]:
    """The pages' names, in the order of the table of contents."""
    return _pages_under(yaml.safe_load((ROOT / "_toc.yml").read_text("utf-8")))


def _pages_under(entry: dict[str, Any]) -> list[str]:
    pages = [Path(entry[key]).name for key in ("root", "file") if key in entry]
    for key in ("parts", "chapters", "sections"):
        for child in entry.get(key, []):
            pages += _pages_under(child)
    return pages


def read_page(page: str) -> str:
    return (BOOK / f"{page}.md").read_text("utf-8")


def has_cells(page: str) -> bool:
    """Whether the page has anything to run."""
    text = read_page(page)
    return "{code-cell}" in text or bool(EXPRESSION.search(text))


def runs_alone(page: str) -> bool:
    """Whether the site offers the page as a notebook."""
    return has_cells(page) and page not in READS and page not in PROSE_ONLY


def steps(page: str) -> list[Step]:
    """A page's code cells, and the expressions in its prose, in order."""
    from jupytext.myst import myst_to_notebook

    text = read_page(page)
    notebook = myst_to_notebook(text, add_source_map=True)
    found = []
    for cell, start in zip(notebook.cells, notebook.metadata["source_map"], strict=True):
        line = _first_line(cell.source, text, start)
        if cell.cell_type == "code":
            found.append(Step(cell.source, cell.metadata.get("tags", []), line))
            continue
        for match in EXPRESSION.finditer(cell.source):
            lines_before = cell.source.count("\n", 0, match.start())
            found.append(Step(one_line(match[1]), ["eval"], line + lines_before))
    return found


def _first_line(source: str, text: str, start: int) -> int:
    """The line, from 1, at which a cell's source follows its fence and options at ``start``."""
    first = source.partition("\n")[0].strip()
    numbered = enumerate(text.split("\n")[start:], start + 1)
    return next((number for number, line in numbered if line.strip() == first), start)


def one_line(expression: str) -> str:
    return re.sub(r"\s*\n\s*", " ", expression.strip())
