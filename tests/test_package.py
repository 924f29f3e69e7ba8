import ast
import graphlib
import hashlib
import inspect
import re
import subprocess
import sys
from importlib.util import resolve_name

import pytest
import yaml

import matchid
from matchid.datasets import DATASETS
from tools import ROOT
from tools.size import library_size

METHODS = {"effects", "gaussian", "score"}
PUBLIC = [
    getattr(module, name)
    for module in (matchid, matchid.gaussian, matchid.montecarlo)
    for name in module.__all__
]


def test_importing_loads_no_plotting_library_no_compiler_and_nothing_of_the_books():
    code = "import sys, matchid; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    watched = {"matchid", "matchid.replication", "matplotlib", "numba", "polars"}
    assert watched & set(loaded.split()) == {"matchid"}


def imports():
    """What each module imports from the package, lazily or only for its annotations too."""
    files = {
        ".".join(path.relative_to(ROOT / "lib").with_suffix("").parts): path
        for path in (ROOT / "lib").rglob("*.py")
    }
    graph = {name.removesuffix(".__init__"): set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                found = {n if (n := f"{base}.{a.name}") in graph else base for a in node.names}
                graph[name.removesuffix(".__init__")] |= found & graph.keys()
    return graph


def test_imports_run_from_the_book_to_the_methods_to_the_shared_modules():
    for module, imported in imports().items():
        if module != "matchid" and (own := module.split(".")[1]) != "replication":
            parts = {name.partition(".")[2].partition(".")[0] for name in imported} - {own}
            assert not parts & {*METHODS, "replication", ""}, module


def test_there_is_no_circle_of_imports():
    graph = imports()
    assert "matchid.inputs" in graph["matchid.assignment"]
    graphlib.TopologicalSorter(graph).prepare()  # raises, naming the circle


@pytest.mark.parametrize("call", [*filter(inspect.isfunction, PUBLIC)], ids=lambda f: f.__name__)
def test_each_public_function_has_an_example(call):
    assert ">>>" in call.__doc__


def test_the_reference_indexes_and_describes_every_public_name():
    index = (ROOT / "book/api.md").read_text("utf-8").split()
    pages = " ".join(path.read_text("utf-8") for path in ROOT.glob("book/api_*.md"))
    described = re.findall(r":: ([\w.]+)", pages)
    for module in (matchid, matchid.gaussian, matchid.montecarlo):
        for name in module.__all__:
            if not inspect.ismodule(getattr(module, name)):
                assert f"{module.__name__}.{name}" in described
                assert f"~{module.__name__}.{name}" in index


def test_the_map_of_the_code_names_every_module_and_no_other():
    text = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    section = text[text.index("## Map of the code") : text.index("## Conventions")]
    modules = {path.name for path in [*ROOT.glob("lib/**/*.py"), *ROOT.glob("tools/*.py")]}
    assert set(re.findall(r"\w+\.py\b", section)) == modules - {"__init__.py"}


def test_the_readme_gives_the_librarys_size_to_the_nearest_five_hundred():
    stated = re.search(r"about ([\d,]+)\s+lines of code", (ROOT / "README.md").read_text("utf-8"))
    assert abs(int(stated[1].replace(",", "")) - library_size().total()) <= 250


def test_every_data_set_has_its_checksum_and_its_provenance():
    data = ROOT / "data"
    sums = dict(line.split()[::-1] for line in (data / "SHA256SUMS").read_text().splitlines())
    tables = {f"{name}.csv" for name in DATASETS}
    assert tables == {file.name for file in data.glob("*.csv")}
    assert set(sums) == tables | {file.name for file in data.glob("*.parquet")}
    for name, digest in sums.items():
        assert hashlib.sha256((data / name).read_bytes()).hexdigest() == digest
        assert f"`{name}`\n:" in (data / "README.md").read_text("utf-8")


def test_the_citations_give_the_packages_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == matchid.__version__ and citation["date-released"].year >= 2026
    assert f"version {matchid.__version__}" in (ROOT / "book/references.bib").read_text()
