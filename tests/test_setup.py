"""The places where readers work: locked-down servers, old Pythons, odd paths and code pages."""

import os
import re
import shutil
import subprocess
import sys

import pytest
import yaml

from tools import ROOT

EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
needs_make = pytest.mark.skipif(os.name != "posix" or not shutil.which("make"), reason="no make")


def python(code, **settings):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA")} | settings
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    return done.stdout


def test_the_readme_example_runs_with_nowhere_to_write(tmp_path):
    # A file where a folder should be stops the superuser too, as permissions would not.
    ignore = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "lib/matchid", tmp_path / "matchid", ignore=ignore)
    shutil.copytree(ROOT / "data", package / "data", ignore=ignore)
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path / "home"))
    printed = python(f"{EXAMPLE}\nprint(matchid.__file__)", PYTHONPATH=str(tmp_path), **nowhere)
    assert b"46.13" in printed and str(package).encode() in printed
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_folder_called_matchid_does_not_hide_the_library(tmp_path, monkeypatch):
    """After an editable install by hand, run `python -m tools.link`."""
    (tmp_path / "matchid").mkdir()
    monkeypatch.chdir(tmp_path)
    assert b"46.13" in python(EXAMPLE)


def test_all_compiled_code_goes_through_the_one_decorator():
    files = (ROOT / "lib").rglob("*.py")
    assert [f.name for f in files if "njit" in f.read_text("utf-8")] == ["compiled.py"]


def test_cached_code_follows_a_change_in_a_function_that_it_calls(tmp_path):
    package = tmp_path / "library"
    (package / "part").mkdir(parents=True)
    shutil.copy(ROOT / "lib/matchid/compiled.py", package)
    module = "from library.compiled import compiled\n{}\n@compiled()\ndef f():\n    return {}\n"
    (package / "outer.py").write_text(module.format("from .part.inner import f as g", "g()"))
    for number in (111222, 33344455):
        (package / "part/inner.py").write_text(module.format("", number))
        printed = python("from library.outer import f; print(f())", PYTHONPATH=str(tmp_path))
        assert int(printed) == number
        assert list(package.glob("__pycache__/outer*.nbi"))


def test_a_summary_prints_under_a_windows_code_page():
    code = ascii("Weight (λ) −1 é 東")
    printed = python(f"import matchid; print(matchid.Summary({code}))", PYTHONIOENCODING="cp1252")
    assert printed.decode("cp1252").splitlines()[0] == r"Weight (lambda) -1 é \u6771"


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "my books [1]"
    folder.mkdir()
    for name in ("Makefile", "pyproject.toml", "requirements.txt"):
        shutil.copy(ROOT / name, folder)
    (folder / "tools").mkdir()
    (folder / "tools/constraints.txt").write_text("--no-such-option")  # stop before any download
    return folder


def make(project, *arguments):
    return subprocess.run(["make", *arguments], cwd=project, capture_output=True, text=True)


@needs_make
def test_an_old_python_is_refused_at_once_and_its_environment_replaced(project, tmp_path):
    old = f'exec "{sys.executable}" -c "import sys; sys.version_info = (3, 10, 0); $2"'
    script(tmp_path / "old", old)
    refused = make(project, "book", f"PYTHON={tmp_path / 'old'}")
    assert refused.returncode and "3.11 or later" in refused.stderr and "PYTHON=" in refused.stderr
    assert not (project / ".venv").exists()

    script(project / ".venv/bin/python", old)
    (project / "requirements.txt").write_text("--no-such-option")
    make(project, ".venv/installed", f"PYTHON={sys.executable}")
    version = [project / ".venv/bin/python", "-c", "import sys; print(sys.version)"]
    assert subprocess.check_output(version, text=True).strip() == sys.version


def pretend_to_install(project):
    """An environment whose installer does nothing, and whose Python prints its arguments."""
    script(project / ".venv/bin/uv", "true")
    script(project / ".venv/bin/python", 'printf "[%s]" "$@"')
    (project / ".venv/bin/activate").write_text(f"VIRTUAL_ENV={project}/.venv")
    assert make(project, ".venv/installed").returncode == 0


@needs_make
def test_changed_pins_are_installed_whatever_their_date(project):
    pretend_to_install(project)
    assert "Installing" not in make(project, "book").stdout
    (project / "requirements.txt").write_text("# a revision")
    os.utime(project / "requirements.txt", (0, 0))
    assert "Installing" in make(project, "book").stdout
    assert "Installing" not in make(project, "book").stdout


@needs_make
def test_a_copied_folder_gets_an_environment_of_its_own(project, tmp_path):
    pretend_to_install(project)
    copy = shutil.copytree(project, tmp_path / "copy")
    script(tmp_path / "python", 'echo "asked: $@"')
    assert "asked: -m venv --clear .venv" in make(copy, "book", f"PYTHON={tmp_path}/python").stdout


@needs_make
def test_the_archive_to_verify_may_have_any_name(project):
    pretend_to_install(project)
    assert (
        "[--rebuild][matchid (1).zip]" in make(project, "verify", "ARCHIVE=matchid (1).zip").stdout
    )
    assert "[--rebuild][" not in make(project, "verify").stdout


@needs_make
def test_jupyterlab_starts_under_a_path_with_a_space(project):
    pretend_to_install(project)
    script(project / ".venv/bin/jupyter", 'echo "[$JUPYTERLAB_SETTINGS_DIR] $@"')
    (project / ".venv/has-lab").touch()
    assert f"[{project}/.binder/lab-settings] lab book" in make(project, "lab").stdout


def test_the_book_installs_no_tool_of_another_target_and_the_two_lists_of_pins_agree():
    book, everything = (
        {line.partition(" ;")[0] for line in (ROOT / name).read_text().splitlines()}
        for name in ("requirements.txt", "tools/constraints.txt")
    )
    tools = " ".join(re.findall(r"^NEEDS_\w+ := (.*)", (ROOT / "Makefile").read_text(), re.M))
    assert book < everything
    assert set(tools.split()) <= {pin.partition("==")[0] for pin in everything - book}


def test_the_workflows_actions_run_on_node_24():
    # The first major version of each whose action.yml names it.
    first = {"checkout": 5, "setup-python": 6, "upload-artifact": 6}
    first |= {"upload-pages-artifact": 5, "deploy-pages": 5}
    jobs = yaml.safe_load((ROOT / ".github/workflows/book.yml").read_text())["jobs"].values()
    used = [step["uses"] for job in jobs for step in job["steps"] if "uses" in step]
    versions = dict(action.removeprefix("actions/").split("@v") for action in used)
    assert versions.keys() == first.keys()
    assert [name for name in first if int(versions[name]) < first[name]] == []
