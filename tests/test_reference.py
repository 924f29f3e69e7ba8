"""Everything in the API reference has a complete numpydoc docstring."""

import inspect
import re
from functools import cached_property
from pkgutil import resolve_name

import pytest
from numpydoc.validate import validate

from tools import BOOK

# We do not ask numpydoc for an extended summary, nor for a summary that begins on a new line.
OPTIONAL = {"ES01", "GL01"}
# Only a function must have See Also and Examples.
FOR_FUNCTIONS = {"SA01", "EX01"}
# A class that only the library builds describes its attributes, and not its constructor.
FOR_CONSTRUCTORS = {"PR01"}
BUILT_BY_USERS = {"matchid.gaussian.Specification"}
ESTIMATORS = [
    "matchid.match_effects",
    "matchid.max_score",
    "matchid.simulated_moments",
    "matchid.choo_siow",
    "matchid.gaussian.Specification.estimate",
]


def is_documented_member(member):
    return inspect.isfunction(member) or isinstance(member, property | cached_property)


def documented():
    """The names on the reference's pages, and the public methods and properties of its classes."""
    pages = " ".join(path.read_text("utf-8") for path in sorted(BOOK.glob("api_*.md")))
    for name in re.findall(r"auto(?:function|class|exception):: ([\w.]+)", pages):
        yield name
        if inspect.isclass(resolve_name(name)):
            members = inspect.getmembers(resolve_name(name), is_documented_member)
            yield from (f"{name}.{member}" for member, _ in members if member[0] != "_")


def faults(name):
    report = validate(name)
    ignored = set(OPTIONAL)
    is_member = inspect.isclass(resolve_name(name.rpartition(".")[0]))
    is_class = inspect.isclass(resolve_name(name))
    if (is_member or is_class) and name not in ESTIMATORS:
        ignored |= FOR_FUNCTIONS
    if is_class and name not in BUILT_BY_USERS:
        ignored |= FOR_CONSTRUCTORS
    return [f"{code}: {message}" for code, message in report["errors"] if code not in ignored]


@pytest.mark.parametrize("name", list(documented()))
def test_numpydoc_finds_no_fault(name):
    assert faults(name) == []


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_estimator_credits_its_source(name):
    assert re.search(r"References\n *-{10}", resolve_name(name).__doc__)
