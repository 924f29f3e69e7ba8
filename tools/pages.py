"""The book's pages, and the steps that running one takes."""

import re
from pathlib import Path
from typing import Any

import yaml

from . import ROOT

BOOK = ROOT / "book"
# What these pages read besides the library and the data. They run last, in this order, and so
# cannot be downloaded to run alone.
READS = {
    "speed": ["benchmarks/results.json"],
    "report": ["book/exhibits/*/checks.csv"],
    "replication": ["book/exhibits/*/contents.json", "book/exhibits/build.json"],
}


def book_pages() -> list[str]:
    """The pages' names, in the order of the table of contents."""

    def names(entry: dict[str, Any]) -> list[str]:
        own = [Path(entry[key]).name for key in ("root", "file") if key in entry]
        below = (each for key in ("parts", "chapters", "sections") for each in entry.get(key, []))
        return own + [name for each in below for name in names(each)]

    return names(yaml.safe_load((ROOT / "_toc.yml").read_text("utf-8")))


def has_cells(page: str) -> bool:
    return "{code-cell}" in (BOOK / f"{page}.md").read_text("utf-8")


def steps(page: str) -> list[dict[str, Any]]:
    """A page's code cells, and the expressions in its prose, in order."""
    import jupytext

    found = []
    for cell in jupytext.read(BOOK / f"{page}.md").cells:
        if cell.cell_type == "code":
            found.append({"code": cell.source, "tags": cell.metadata.get("tags", [])})
        else:
            expressions = re.findall(r"\{eval\}`([^`]+)`", cell.source)
            found += [{"code": one_line(code), "tags": ["eval"]} for code in expressions]
    return found


def one_line(expression: str) -> str:
    return re.sub(r"\s*\n\s*", " ", expression.strip())
