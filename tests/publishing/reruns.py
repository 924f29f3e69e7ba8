"""Check that a notebook's shown cells give the same output when a reader runs them again."""

import re

import nbformat
from bs4 import BeautifulSoup

from tools.pages import steps

AGAIN = "second-run"
NO_BARS = {"MATCHID_PROGRESS": "0"}  # for the kernel, since a bar prints its timings


def repeat_shown_cells(notebook, page):
    """Add a copy of each cell that the page shows to the end of its notebook."""
    notebook.cells += [
        nbformat.v4.new_code_cell(step.code, metadata={"tags": [*step.tags, AGAIN]})
        for step in steps(page)
        if step.is_shown
    ]
    return notebook


def changed_on_second_run(notebook):
    """The code and the two outputs of each repeated cell whose output is not what it was."""
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    repeats = [cell for cell in cells if AGAIN in cell.metadata.get("tags", [])]
    originals = iter(cells[: len(cells) - len(repeats)])
    changed = []
    for repeat in repeats:
        original = next(cell for cell in originals if cell.source == repeat.source)
        if _as_read(original) != _as_read(repeat):
            changed.append((repeat.source, _as_read(original), _as_read(repeat)))
    return changed


def _as_read(cell):
    """A cell's outputs less stderr, where Python gives a warning only once, and random IDs."""
    printed = "".join(output.text for output in cell.outputs if output.get("name") == "stdout")
    shown = []
    for data in (output.data for output in cell.outputs if "data" in output):
        if "text/html" in data:
            shown.append(BeautifulSoup(data["text/html"], "html.parser").get_text(" ", strip=True))
        else:
            shown.append(data.get("image/png") or re.sub(r" at 0x\w+", "", data["text/plain"]))
    return [printed, *shown]
