"""The pages' sources: what a reader sees in a cell, on the site and in JupyterLab."""

import re

import jupytext
import pytest

from tools import ROOT
from tools.pages import book_pages


def code_cells(page):
    cells = jupytext.read(ROOT / "book" / f"{page}.md").cells
    return [cell for cell in cells if cell.cell_type == "code"]


@pytest.mark.parametrize("page", book_pages())
def test_a_cell_is_folded_in_jupyterlab_exactly_when_it_is_on_the_site(page):
    for cell in code_cells(page):
        tags = set(cell.metadata.get("tags", []))
        tags.discard("shows-warning")
        assert tags <= {"hide-input", "hide-cell", "remove-input"}, cell.source
        if "remove-input" not in tags:
            assert cell.metadata.get("jupyter", {}).get("source_hidden", False) == bool(tags)


@pytest.mark.parametrize("page", book_pages())
def test_a_shown_cell_holds_no_captions_or_checks(page):
    shown = [cell.source for cell in code_cells(page) if not cell.metadata.get("tags")]
    assert [source for source in shown if re.search(r"\bshow\.|\balt=|Claim\(", source)] == []
