"""Programs written against a release keep working."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.released import surface

HERE = Path(__file__).parent
LIGHT_PAGES = ("markets", "your_data")
RELEASES = [json.loads(path.read_text()) for path in sorted(HERE.glob("surface-*.json"))]
# The code cells of each downloadable notebook, then the expressions in its prose, in order.
NOTEBOOKS = [
    pytest.param(
        page,
        steps,
        id=f"{path.stem.removeprefix('notebooks-')}-{page}",
        marks=() if page in LIGHT_PAGES else pytest.mark.heavy,
    )
    for path in sorted(HERE.glob("notebooks-*.json"))
    for page, steps in json.loads(path.read_text("utf-8")).items()
]


def breaks(released, current):
    """The names for which a call that was valid no longer is, or gets another default."""
    broken = []
    for name, was in released.items():
        now = current.get(name)
        if name not in current or (was is not None and (now is None or not extends(was, now))):
            broken.append(name)
    return broken


def extends(was, now):
    positional = [each for each in was if each[1].startswith("POSITIONAL")]
    added = [each for each in now if each not in was]
    kept = now[: len(positional)] == positional and all(each in now for each in was)
    return kept and all(default for _, _, default in added)


@pytest.mark.parametrize("release", RELEASES)
def test_names_arguments_and_defaults_are_kept(release):
    assert breaks(release["signatures"], surface.signatures()) == []


@pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")
def test_results_keep_their_types_and_columns():
    current = surface.shapes()
    for release in RELEASES:
        assert {name: current.get(name) for name in release["shapes"]} == release["shapes"]


@pytest.mark.parametrize(
    "changed",
    [
        lambda a, b=2: 0,
        lambda b=1, a=0: 0,
        lambda a, c=1: 0,
        lambda a, *, b=1: 0,
        lambda a, b=1, *, c: 0,
    ],
)
def test_the_comparison_sees_a_break(changed):
    released = {"f": surface.parameters(lambda a, b=1: 0)}
    assert breaks(released, {"f": surface.parameters(lambda a, b=1, c=2: 0)}) == []
    assert breaks(released, {"f": surface.parameters(changed)}) == breaks(released, {}) == ["f"]


@pytest.mark.released
@pytest.mark.parametrize(("page", "steps"), NOTEBOOKS)
def test_a_downloaded_notebook_still_runs(page, steps, tmp_path):
    script = tmp_path / "notebook.py"
    script.write_text("\n".join(["from IPython.display import display", *steps]), "utf-8")
    command = [sys.executable, "-X", "utf8", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert list((tmp_path / "exhibits" / page).glob("*.csv"))
