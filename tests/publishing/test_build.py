"""The book's own build, on a small book."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tools import ROOT

pytestmark = pytest.mark.site

HEADER = (ROOT / "book/markets.md").read_text("utf-8").partition("\n# ")[0]
WARNS = "import warnings, matchid; warnings.warn('A <cause>.', matchid.InferenceWarning)"


@pytest.fixture
def tmp_path(tmp_path):
    folder = tmp_path / "my books [1]"  # a space and brackets, which a shell and a glob misread
    for name in ("tools", "book/_static"):
        shutil.copytree(ROOT / name, folder / name)
    for name in ("_config.yml", "book/references.bib", "README.md", "requirements.txt"):
        shutil.copy(ROOT / name, folder / name)
    return folder


def write(folder, **pages):
    """Each page from the text of its one cell, which may end the cell and go on in prose."""
    for name, cell in pages.items():
        body = cell if "```" in cell else f"{cell}\n```"
        text = f"{HEADER}\n# Page\n\n```{{code-cell}} ipython3\n{body}\n"
        (folder / f"book/{name}.md").write_text(text)
    first, *rest = sorted(path.stem for path in (folder / "book").glob("*.md"))
    chapters = f"chapters: {[{'file': f'book/{name}'} for name in rest]}" if rest else ""
    (folder / "_toc.yml").write_text(f"format: jb-book\nroot: book/{first}\n{chapters}\n")


def build(folder, *flags):
    command = [sys.executable, "-m", "tools.build", *flags]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def pages_run(folder, *flags):
    done = build(folder, *flags)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.rstrip().endswith(str(folder / "_build/html/index.html"))
    return sorted(re.findall(r"\] (\w+) +\d+ s", done.stdout))


def site(folder, page="page"):
    return (folder / f"_build/html/book/{page}.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("1 / 0", "ZeroDivisionError"),
        (WARNS, "stderr"),
        (":tags: [shows-warning]\n\n1", "raised none"),
        (f":tags: [shows-warning]\n\n{WARNS}; warnings.warn('other')", "other"),
        ("1\n```\n\n{eval}`absent`", "NameError"),
        ("1\n```\n\n{ref}`nowhere`", "nowhere"),
    ],
)
def test_a_fault_fails_the_build_and_the_next_one_too(tmp_path, cell, cause):
    write(tmp_path, page=cell)
    for done in (build(tmp_path), build(tmp_path)):
        assert done.returncode != 0 and cause in done.stderr


def test_jupyter_book_alone_shows_a_meant_warning_and_each_value_as_it_stood(tmp_path):
    prose = "First {eval}`x`.\n\n```{code-cell} ipython3\nx += 1\n```\n\nThen {eval}`x`."
    write(tmp_path, page=f":tags: [shows-warning]\n\n{WARNS}; x = 41\n```\n\n{prose}")
    command = [Path(sys.executable).with_name("jupyter-book"), "build", ".", "-W"]
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    text = re.sub("<[^>]*>", "", site(tmp_path))
    assert "InferenceWarning. A &lt;cause&gt;." in text and "ipykernel" not in text
    assert "First 41." in text and "Then 42." in text


def test_a_rebuild_runs_only_what_a_change_can_reach(tmp_path):
    records = (
        "import pathlib; folder = pathlib.Path('exhibits/note'); folder.mkdir()\n"
        "(folder / 'checks.csv').write_text('{}')"
    )
    reads = "print(open('exhibits/note/checks.csv').read() * 2)"
    write(tmp_path, note=records.format("old"), other="1", report=reads)
    everything = ["note", "other", "report"]
    assert pages_run(tmp_path) == everything
    assert "Writing" not in build(tmp_path).stdout

    write(tmp_path, other="1\n```\n\nNew prose.")
    assert pages_run(tmp_path) == [] and "New prose." in site(tmp_path, "other")
    write(tmp_path, note=records.format("new"))
    assert pages_run(tmp_path) == ["note", "report"] and "newnew" in site(tmp_path, "report")
    (tmp_path / "book/exhibits/note/checks.csv").write_text("edited")
    assert pages_run(tmp_path) == ["note"]

    (tmp_path / "data").mkdir()
    for name in ("data/new.csv", "requirements.txt"):
        with (tmp_path / name).open("a") as file:
            file.write("# changed\n")
        assert pages_run(tmp_path) == everything
    assert pages_run(tmp_path, "--fresh") == everything


def test_a_change_in_the_library_reaches_an_unchanged_page(tmp_path):
    # The hardest case: compiled code, cached, whose callee in another file changes.
    (tmp_path / "lib").mkdir()
    compiled = "import numba\n{}\n@numba.njit(cache=True)\ndef f():\n    return {}\n"
    (tmp_path / "lib/outer.py").write_text(compiled.format("from inner import f as g", "g()"))
    write(tmp_path, page="import sys; sys.path.append('../lib'); import outer; print(outer.f())")
    for number in (111222, 33344455):
        (tmp_path / "lib/inner.py").write_text(compiled.format("", number))
        assert pages_run(tmp_path) == ["page"] and str(number) in site(tmp_path)
