"""The pages' sources: what a reader sees in a cell, on the site and in JupyterLab."""

import ast
import re

import jupytext
import pytest

from tools import ROOT
from tools.pages import book_pages, has_cells, read_page, steps

PAGES_THAT_RUN = [page for page in book_pages() if has_cells(page)]
KNOWN_TAGS = {"shows-warning", "skip-execution", "raises-exception"}
KNOWN_TAGS |= {
    f"{how}-{part}" for how in ("hide", "remove") for part in ("input", "output", "cell")
}
KNOWN_TAGS |= {"remove-stderr", "remove-stdout", "scroll-input", "scroll-output", "full-width"}


def code_cells(page):
    cells = jupytext.read(ROOT / "book" / f"{page}.md").cells
    return [cell for cell in cells if cell.cell_type == "code"]


@pytest.mark.parametrize("page", book_pages())
def test_a_cell_is_folded_in_jupyterlab_exactly_when_it_is_on_the_site(page):
    for cell in code_cells(page):
        tags = set(cell.metadata.get("tags", []))
        assert tags <= KNOWN_TAGS, cell.source
        if "remove-input" not in tags:
            folded = bool(tags & {"hide-input", "hide-cell"})
            assert cell.metadata.get("jupyter", {}).get("source_hidden", False) == folded


@pytest.mark.parametrize("page", book_pages())
def test_a_shown_cell_holds_no_captions_or_checks(page):
    shown = [cell.source for cell in code_cells(page) if not cell.metadata.get("tags")]
    assert [source for source in shown if re.search(r"\bshow\.|\balt=|Claim\(", source)] == []


@pytest.mark.parametrize("page", PAGES_THAT_RUN)
def test_saving_an_unedited_page_changes_nothing(page):
    notebook = jupytext.reads(read_page(page), "md:myst")
    notebook.metadata["kernelspec"]["display_name"] = "Python 3 (ipykernel)"  # as Jupyter sets it
    assert jupytext.writes(notebook, "md:myst") == read_page(page)


@pytest.mark.parametrize("page", PAGES_THAT_RUN)
def test_no_claim_stops_a_reader_with_an_assertion(page):
    assert [step.code for step in steps(page) if re.search(r"^ *assert ", step.code, re.M)] == []


@pytest.mark.parametrize("page", PAGES_THAT_RUN)
def test_each_step_knows_its_line(page):
    lines = read_page(page).split("\n")
    for step in steps(page):
        expected = "{eval}" if "eval" in step.tags else step.code.partition("\n")[0]
        assert expected in lines[step.line - 1]


def plain(text):
    return " ".join(re.sub(r"[*`]", "", text).split()).lower()


@pytest.mark.parametrize("page", PAGES_THAT_RUN)
def test_a_claims_warning_quotes_the_pages_prose(page):
    cells = jupytext.read(ROOT / "book" / f"{page}.md").cells
    prose = plain(" ".join(cell.source for cell in cells if cell.cell_type == "markdown"))
    quotations = [
        ast.literal_eval(node.args[1])
        for step in steps(page)
        for node in ast.walk(ast.parse(step.code))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "show.expect"
    ]
    assert [words for words in quotations if plain(words).rstrip(".") not in prose] == []
