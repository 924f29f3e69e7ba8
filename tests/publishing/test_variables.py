"""A reader can run a shown cell again, because no other cell changes what it reads.

These tests read the pages' code. test_site.py also runs every shown cell a second time.
"""

import symtable
from collections import Counter

import pytest

from tools.pages import Step, book_pages, runs_alone, steps


def names_bound(code):
    symbols = symtable.symtable(code, "cell", "exec").get_symbols()
    return {each.get_name() for each in symbols if each.is_assigned() or each.is_imported()}


def names_read(scope):
    """The global names that a cell mentions, also inside its functions."""
    symbols = scope.get_symbols()
    own = {each.get_name() for each in symbols if each.is_referenced() and each.is_global()}
    return own.union(*map(names_read, scope.get_children()))


def faults(page_steps):
    cells = [step for step in page_steps if "eval" not in step.tags]
    times_bound = Counter(name for cell in cells for name in names_bound(cell.code))
    readers_names = {name for cell in cells if cell.is_shown for name in names_bound(cell.code)}
    found = []
    for cell in cells:
        bound = names_bound(cell.code)
        inherited = names_read(symtable.symtable(cell.code, "cell", "exec")) - bound
        if "rng" in inherited:
            found.append(f"line {cell.line} draws from another cell's rng")
        if cell.is_shown:
            unstable = sorted(name for name in inherited if times_bound[name] > 1)
            found += [f"line {cell.line} reads {name}, which two cells set" for name in unstable]
        else:
            taken = sorted(bound & readers_names)
            found += [f"line {cell.line} is folded and overwrites {name}" for name in taken]
    return found


@pytest.mark.parametrize("page", [page for page in book_pages() if runs_alone(page)])
def test_no_cell_changes_what_a_shown_cell_reads(page):
    assert faults(steps(page)) == []


@pytest.mark.parametrize(
    ("code", "tags", "fault"),
    [
        ("for fit in [1]: pass", ["hide-input"], "overwrites fit"),
        ("fit = 2", [], "reads fit"),
        ("def draw(): return rng.normal()", [], "another cell's rng"),
    ],
)
def test_the_check_sees_each_kind_of_fault(code, tags, fault):
    page = [Step("rng = fit = 1", [], 1), Step("print(fit)", [], 2)]
    assert faults(page) == []
    assert fault in " ".join(faults([*page, Step(code, tags, 3)]))
