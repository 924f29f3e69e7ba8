"""The book's own build, on a small book."""

import base64
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import jupytext
import nbclient
import nbformat
import psutil
import pytest
from bs4 import BeautifulSoup
from markdown_it import MarkdownIt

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


def build(folder, *flags, **settings):
    command = [sys.executable, "-m", "tools.build", *flags]
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_URL")} | settings
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def pages_run(folder, *flags, **settings):
    done = build(folder, *flags, **settings)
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
        ("from matchid.replication import Exhibits; Exhibits('a').expect(1 > 2, 'Up')", "“Up”"),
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
    for name in ("data/new.csv", "requirements.txt", "book/helper.py"):
        with (tmp_path / name).open("a") as file:
            file.write("# changed\n")
        assert pages_run(tmp_path) == everything
    assert pages_run(tmp_path, "--fresh") == everything


def test_a_change_in_the_library_reaches_an_unchanged_page(tmp_path):
    (tmp_path / "lib/part").mkdir(parents=True)
    write(tmp_path, page="import sys; sys.path.append('../lib/part'); import inner; print(inner.n)")
    for number in (111222, 33344455):
        (tmp_path / "lib/part/inner.py").write_text(f"n = {number}")
        assert pages_run(tmp_path) == ["page"] and str(number) in site(tmp_path)


def test_another_version_of_a_pinned_package_runs_the_page_again(tmp_path):
    write(tmp_path, page="1")
    assert pages_run(tmp_path) == ["page"]
    (tmp_path / "packages/numpy-9.0.dist-info").mkdir(parents=True)
    (tmp_path / "packages/numpy-9.0.dist-info/METADATA").write_text("Name: numpy\nVersion: 9.0\n")
    assert pages_run(tmp_path, PYTHONPATH=str(tmp_path / "packages")) == ["page"]


def test_another_folders_library_is_refused(tmp_path):
    write(tmp_path, page="1")
    (tmp_path / "lib/matchid").mkdir(parents=True)
    done = build(tmp_path)
    assert done.returncode and f"takes matchid from {ROOT}" in done.stderr


def test_the_site_follows_an_image_and_undoes_another_builds_text(tmp_path):
    write(tmp_path, page="1\n```\n\nFinal.\n\n```{image} figures/d.svg\n```")
    (tmp_path / "book/figures").mkdir()
    for content in ("<svg>old</svg>", "<svg>new</svg>"):
        (tmp_path / "book/figures/d.svg").write_text(content)
        pages_run(tmp_path)
        assert (tmp_path / "_build/html/_images/d.svg").read_text() == content
    (tmp_path / "_build/html/book/page.html").write_text("Draft.")
    assert pages_run(tmp_path) == [] and "Final." in site(tmp_path)


def test_a_failure_gives_the_file_and_the_line(tmp_path):
    write(tmp_path, a=":tags: [hide-input]\n\nx = 0\n1 / x", b="1\n```\n\nOne\ntwo {eval}`absent`")
    errors = build(tmp_path).stderr
    for page, text in (("a", "1 / x"), ("b", "two {eval}`absent`")):
        line = (tmp_path / f"book/{page}.md").read_text().splitlines().index(text) + 1
        assert f"book/{page}.md:{line}: " in errors


def test_ordinary_pages_build_as_jupyter_book_documents(tmp_path):
    write(
        tmp_path,
        a=":tags: [skip-execution]\n\nopen('../ran', 'w')",
        b=":tags: [raises-exception]\n\n1 / 0",
        c=f":tags: [remove-stderr]\n\n{WARNS}",
        d=":tags: [remove-cell]\n\nx = 6 * 7\n```\n\nIt is {eval}`x`.",
        empty="1",
    )
    (tmp_path / "book/empty.md").write_text(f"{HEADER}\n# Page\n\nNo cell yet.\n")
    nbformat.write(nbformat.v4.new_notebook(), tmp_path / "book/d.ipynb")  # as pairing leaves
    assert pages_run(tmp_path) == ["a", "b", "c", "d"]
    assert not (tmp_path / "ran").exists()
    assert "ZeroDivisionError" in site(tmp_path, "b")
    assert "No cell yet." in site(tmp_path, "empty")
    notebook = nbformat.read(tmp_path / "_build/html/_sources/book/d.ipynb", as_version=4)
    assert [cell.source for cell in notebook.cells[1:]] == ["# Page\n\nIt is 42.", "x = 6 * 7"]


EXERCISE = """
```{exercise}
:label: ex-a

Add them.
```

```{solution-start} ex-a
:class: dropdown
```

First.

```{code-cell} ipython3
2
```

Second.

```{code-cell} ipython3
3
```

```{solution-end}
```

After.
"""


def test_a_download_keeps_text_as_typed_and_its_images_and_folds_a_solution(tmp_path):
    texts = ["$200 or $300", "1. No list", "# No heading", "`a` *b* ~~c~~ &lt; [d](e) <f> \\"]
    paragraphs = "\n\n".join(re.sub(r"[^\w\s]", r"\\\g<0>", text) for text in texts)
    image = "```{image} _static/effects-references.png\n:alt: Grids\n:width: 99px\n```"
    write(tmp_path, page=f"1\n```\n\n{paragraphs}\n\n{image}\n{EXERCISE}")
    pages_run(tmp_path)
    path = tmp_path / "_build/html/_sources/book/page.ipynb"
    shown, prose, two, between, three, after = nbformat.read(path, as_version=4).cells[2:]

    html = BeautifulSoup(MarkdownIt("gfm-like").render(prose.source), "html.parser")
    assert [paragraph.get_text() for paragraph in html.select("p")[:4]] == texts
    assert [span.get_text() for span in html.select("span")] == ["$", "$"]  # so not a formula
    picture = prose.attachments[html.img["src"].removeprefix("attachment:")]["image/png"]
    assert base64.b64decode(picture) == (ROOT / "book/_static/effects-references.png").read_bytes()

    assert prose.source.endswith("<summary>Solution</summary>\n\nFirst.\n\n</details>")
    assert re.fullmatch(r"<details>.*Second\.\s*</details>", between.source, re.S)
    assert [cell.source for cell in (two, three, after)] == ["2", "3", "After."]
    folded = [cell.metadata.get("jupyter") for cell in (shown, two, three)]
    assert folded == [None, {"source_hidden": True}, {"source_hidden": True}]
    solution = BeautifulSoup(site(tmp_path), "html.parser").select_one(".solution.dropdown")
    assert len(solution.select(".cell_output")) == 2


def test_make_page_keeps_the_citations_and_lists_the_pages_after_a_mistyped_name(tmp_path):
    def make(page):
        this_python = ["--old-file=.venv/installed", f"BIN={Path(sys.executable).parent}"]
        command = ["make", "page", f"PAGE={page}", *this_python]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    for name in ("Makefile", "pyproject.toml", "book/references.md"):
        shutil.copy(ROOT / name, tmp_path / name)
    write(tmp_path, page="1\n```\n\nSee {cite:t}`becker1973`.")
    mistyped = make("paje")
    assert mistyped.returncode and "no page book/paje.md" in mistyped.stderr
    assert "page references" in mistyped.stderr
    assert make("page").returncode == 0
    (built,) = tmp_path.joinpath("_build/pages/page").rglob("book/page.html")
    assert "Becker" in built.read_text("utf-8")


def test_saving_in_jupyterlab_leaves_the_values_of_the_prose_out_of_the_source(tmp_path):
    shutil.copy(ROOT / "book/jupytext.toml", tmp_path / "book")
    write(tmp_path, page="1\n```\n\nIt is {eval}`1`.")
    path = tmp_path / "book/page.md"
    source = path.read_text("utf-8")
    lab = jupytext.TextFileContentsManager(root_dir=str(path.parent))  # as `make lab` starts it
    opened = lab.get(path.name, type="notebook")
    opened["content"].cells[-1].metadata["user_expressions"] = [{"expression": "1", "result": {}}]
    lab.save(opened, path.name)
    assert path.read_text("utf-8") == source


def test_a_progress_bar_in_a_notebook_leaves_nothing_on_stderr():
    code = (
        "import matchid.parallel as parallel; parallel.PATIENCE = 0\n"
        "with parallel.progress_bar(3) as bar: bar.update(3)"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    nbclient.NotebookClient(notebook).execute(env=os.environ | {"MATCHID_PROGRESS": "1"})
    assert {output.name for output in notebook.cells[0].outputs} == {"stdout"}


def test_a_notice_on_stderr_is_printed_and_fails_nothing(tmp_path):
    write(tmp_path, page="import logging; logging.getLogger('fonts').warning('slow scan'.title())")
    done = build(tmp_path)
    assert done.returncode == 0 and "Slow Scan" in done.stdout
    assert "Slow Scan" not in site(tmp_path)


def test_ctrl_c_stops_the_build_and_its_kernel(tmp_path):
    # The page would sleep for an hour, so the build can end only by stopping it.
    note_pid = "import os, pathlib, time; pathlib.Path('../pid').write_text(str(os.getpid()))"
    write(tmp_path, page=f"{note_pid}; time.sleep(3600)")
    with subprocess.Popen(
        [sys.executable, "-m", "tools.build"],
        cwd=tmp_path,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as running:
        pid = tmp_path / "pid"
        while not (pid.exists() and pid.read_text()):
            assert running.poll() is None
            time.sleep(0.1)
        running.send_signal(signal.SIGINT)
        try:
            assert running.wait(timeout=120) != 0
        finally:
            running.kill()
    assert not psutil.pid_exists(int(pid.read_text()))


def test_the_site_carries_the_archive_and_gives_an_address_only_if_it_knows_one(tmp_path):
    def opening():
        path = tmp_path / "_build/html/_sources/book/page.ipynb"
        return nbformat.read(path, as_version=4).cells[0].source

    write(tmp_path, page="1\n```\n\n{{ install }}")
    pages_run(tmp_path)
    with zipfile.ZipFile(tmp_path / "_build/html/matchid.zip") as archive:
        assert archive.read("matchid/book/page.md") == (tmp_path / "book/page.md").read_bytes()
    assert "./matchid.zip[notebooks]" in site(tmp_path) and "./matchid.zip[notebooks]" in opening()
    assert "mybinder" not in site(tmp_path) and "http" not in opening()

    repository = "https://github.com/example/book"
    pages_run(
        tmp_path, MATCHID_SITE_URL="https://example.org/b/", MATCHID_REPOSITORY_URL=repository
    )
    package = "matchid[notebooks] @ https://example.org/b/matchid.zip"
    assert package in site(tmp_path) and f'%pip install "{package}"' in opening()
    assert f'href="{repository}"' in site(tmp_path)
    assert "mybinder.org/v2/gh/example/book/main?urlpath=lab/tree/book/page.md" in site(tmp_path)
