"""What a reader does with the site: install its package, run a chapter, and verify a rebuild."""

import contextlib
import json
import os
import re
import shlex
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import nbformat
import pytest

from tests.publishing.reruns import NO_BARS, changed_on_second_run, repeat_shown_cells
from tools import EXHIBITS, ROOT, SITE, address
from tools.archive import read_exhibits
from tools.browser import open_site
from tools.notebooks import read_built
from tools.verify import differences

pytestmark = pytest.mark.site

UV = Path(sys.executable).with_name("uv")
CHAPTERS = ["match_effects", "gaussian", "matching_costs"]
MINUTE = 60_000  # in the browser's milliseconds


@pytest.fixture
def site():
    with open_site() as opened:
        yield opened


def download(site, page, link, folder):
    browser, served_at = site
    with browser.new_context() as context:
        tab = context.new_page()
        tab.goto(f"{served_at}/book/{page}.html")
        url = tab.locator(link).first.evaluate("link => link.href")
        path = folder / url.rpartition("/")[2]
        path.write_bytes(context.request.get(url, fail_on_status_code=True).body())
    return path


def install_as_told(served_at, folder):
    """A new environment with what the front page's steps install, and nothing else."""
    steps = read_built("index", SITE).select_one("article ol").get_text()
    assert "jupyter notebook markets.ipynb" in steps
    line = re.search(r"^pip install (.*)", steps, re.M)[1]
    if address.SITE_URL:
        line = line.replace(address.SITE_URL, served_at)  # which is not published yet
    pins = ["--constraint", ROOT / "tools/constraints.txt"]
    subprocess.run([UV, "venv", "--python", sys.executable, "env"], cwd=folder, check=True)
    install = [UV, "pip", "install", "--python", "env", *pins, *shlex.split(line)]
    subprocess.run(install, cwd=folder, check=True)


@contextlib.contextmanager
def jupyter_notebook(folder):
    """A server on loopback with none of this user's settings, as Jupyter describes it."""
    names = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR")
    settings = os.environ | NO_BARS | dict.fromkeys(names, str(folder / "jupyter"))
    command = [folder / "env/bin/jupyter-notebook", "--no-browser", "--allow-root"]
    command += ["--ip=127.0.0.1", "--port=0", "--expose-app-in-browser"]
    server = subprocess.Popen(command, cwd=folder, env=settings)
    describe = [folder / "env/bin/jupyter-notebook", "list", "--json"]
    try:
        while not (running := subprocess.check_output(describe, env=settings).strip()):
            assert server.poll() is None, "Jupyter did not start"
            time.sleep(0.2)
        yield json.loads(running)
    finally:
        server.terminate()
        server.wait()


def run_in_browser(browser, server, path):
    """Run all the cells and save. Returns the tab."""
    tab = browser.new_page(viewport={"width": 1200, "height": 900})
    tab.goto(f"{server['url']}notebooks/{path.name}?token={server['token']}", timeout=2 * MINUTE)
    kernel = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel"
    tab.wait_for_function(f"{kernel}?.connectionStatus == 'connected'", timeout=2 * MINUTE)
    for command in ("notebook:run-all-cells", "docmanager:save"):
        tab.evaluate("async name => { await jupyterapp.commands.execute(name) }", command)
    return tab


@pytest.mark.parametrize(
    "pages", [["markets"], pytest.param(CHAPTERS, marks=pytest.mark.heavy)], ids=["first", "rest"]
)
def test_a_chapter_from_the_site_runs_and_reads_in_plain_jupyter(site, pages, tmp_path):
    browser, served_at = site
    download(site, "index", "article a[href$='.zip']", tmp_path)
    offered_on = ["index" if page == "markets" else page for page in pages]
    paths = [download(site, page, "a[href$='.ipynb']", tmp_path) for page in offered_on]
    for path in paths:
        nbformat.write(repeat_shown_cells(nbformat.read(path, as_version=4), path.stem), path)
    install_as_told(served_at, tmp_path)
    with jupyter_notebook(tmp_path) as server:
        for path in paths:
            tab = run_in_browser(browser, server, path)
            prose = tab.locator(".jp-MarkdownCell .jp-RenderedMarkdown")
            assert prose.locator("mjx-container").count() > 20
            assert prose.locator("mjx-merror, mjx-container [mathcolor=red]").count() == 0
            assert "Solution" in prose.locator("details summary").all_text_contents()
            # A dollar sign before a digit is a price, and any other is a formula left as typed.
            markup = r"\$(?!\d)|\\[a-z]{2}|\{\w+\}"
            assert not re.search(markup, "".join(prose.all_inner_texts()))
            tab.close()

            notebook = nbformat.read(path, as_version=4)
            code = [cell for cell in notebook.cells if cell.cell_type == "code"]
            outputs = [output for cell in code for output in cell.outputs]
            assert [output for output in outputs if output.output_type == "error"] == []
            assert all(cell.execution_count for cell in code)
            assert changed_on_second_run(notebook) == []
            # Each figure or table that the prose names has a caption of that name.
            text = " ".join(cell.source for cell in notebook.cells if cell not in code)
            named = set(re.findall(r"(Figure|Table) \*([\w-]+)\*", text))
            captioned = set(re.findall(r"<b>(Figure|Table) <i>([\w-]+)</i>", str(outputs)))
            assert named and named <= captioned

    built = {k: file for k, file in read_exhibits(EXHIBITS).items() if k.split("/")[0] in pages}
    assert built and list(differences(built, read_exhibits(tmp_path / "exhibits"))) == []


@pytest.mark.heavy
def test_make_verify_passes_on_another_machine_and_fails_a_changed_number(site, tmp_path):
    with zipfile.ZipFile(download(site, "index", "article a[href$='.zip']", tmp_path)) as archive:
        archive.extractall(tmp_path)
    folder = tmp_path / "matchid"
    (tmp_path / "matplotlibrc").write_text("savefig.bbox: tight\nfont.family: serif\n")
    other_machine = os.environ | {
        "OPENBLAS_CORETYPE": "Nehalem",  # no fused multiply-add, unlike any recent processor
        "NUMBA_CPU_NAME": "generic",
        "MATPLOTLIBRC": str(tmp_path / "matplotlibrc"),
    }

    def run(*command):
        return subprocess.run(
            command, cwd=folder, env=other_machine, capture_output=True, text=True
        )

    honest = run("make", "verify", f"PYTHON={sys.executable}")
    assert honest.returncode == 0 and "exhibit files agree" in honest.stdout, honest.stderr

    table = folder / "exhibits/markets/markets-cost.csv"
    table.write_text(table.read_text().replace("2.9,2", "2.90001,2"))
    changed = run(".venv/bin/python", "-m", "tools.verify")
    assert changed.returncode and "markets-cost.csv: line 3" in changed.stderr
