import hashlib
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from matplotlib.image import imsave

from tools import ROOT, sources, verify
from tools.archive import read_exhibits, write_archive
from tools.verify import archived_exhibits, changed_sources, describe_sources, differences


@pytest.fixture
def exhibits(tmp_path):
    page = tmp_path / "exhibits" / "page"
    page.mkdir(parents=True)
    (page / "bias.csv").write_text("model,bias\nU,0.25\nT,0.5\n")
    imsave(page / "map.png", np.eye(4))
    write_archive(tmp_path / "archive.zip", page.parent)
    return page


def changes(page):
    archived = archived_exhibits(page.parents[1] / "archive.zip")
    return list(differences(archived, read_exhibits(page.parent)))


def test_the_archive_holds_the_sources_and_true_checksums(exhibits, tmp_path):
    with zipfile.ZipFile(tmp_path / "archive.zip") as archive:
        files = {name.removeprefix("matchid/"): archive.read(name) for name in archive.namelist()}
    sums = dict(line.split("  ")[::-1] for line in files.pop("SHA256SUMS").decode().splitlines())
    assert sums == {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    needed = {
        "Makefile",
        "requirements.txt",
        "data/star.csv",
        "lib/matchid/replication/exhibits.py",
    }
    assert needed | {"exhibits/page/bias.csv"} <= set(files)
    assert not [name for name in files if name.startswith("book/exhibits") or ".pyc" in name]


def test_rounding_passes_and_a_changed_number_is_named(exhibits):
    (exhibits / "bias.csv").write_text("model,bias\nU,0.2500000001\nT,0.5\n")
    assert changes(exhibits) == []
    (exhibits / "bias.csv").write_text("model,bias\nU,0.25\nT,0.501\n")
    assert changes(exhibits) == ["page/bias.csv: line 3, column 'bias' was '0.5' and is '0.501'"]


def test_a_changed_figure_and_a_renamed_file_are_named(exhibits):
    imsave(exhibits / "map.png", np.eye(4)[::-1])
    (exhibits / "bias.csv").rename(exhibits / "rmse.csv")
    assert changes(exhibits) == [
        "page/bias.csv: missing from the rebuild",
        "page/map.png: 8 pixels changed",
        "page/rmse.csv: not in the archive",
    ]


def test_a_new_and_a_lost_column_are_named(exhibits):
    (exhibits / "bias.csv").write_text("model,mean,rmse\nU,0.25,1\nT,0.5,1\n")
    assert "'bias' is gone; 'mean' is new; 'rmse' is new" in changes(exhibits)[0]


def test_a_fresh_archive_has_no_changed_sources(exhibits, tmp_path):
    assert changed_sources(tmp_path / "archive.zip") == []


@pytest.mark.parametrize("unpacked", [False, True])
def test_the_first_releases_archive_is_read_and_its_changes_named(unpacked, tmp_path):
    # That release's own archive, cut down to its checksums and the exhibits of one page.
    source = ROOT / "tests/released/archive-0.1.0.zip"
    if unpacked:
        with zipfile.ZipFile(source) as archive:
            archive.extractall(tmp_path)
        source = tmp_path / "matchid/exhibits"
    archived = archived_exhibits(source)
    assert {name.rpartition(".")[2] for name in archived} == {"csv", "pdf", "png"}
    table = archived["markets/markets-cost.csv"].replace(b"2.9,2", b"2.9,1")
    assert list(differences(archived, archived | {"markets/markets-cost.csv": table})) == [
        "markets/markets-cost.csv: line 3, column 'Matches' was '2' and is '1'"
    ]
    named = describe_sources(changed_sources(source))
    assert "data/otani2024_tables.csv" in named and "lib/ (" in named and "star.csv" not in named


def test_equal_contents_make_equal_zips_and_a_changed_file_changes_its_date(exhibits, tmp_path):
    def dates(name):
        write_archive(tmp_path / name, exhibits.parent)
        with zipfile.ZipFile(tmp_path / name) as archive:
            return {entry.filename: entry.date_time for entry in archive.infolist()}

    before = dates("again.zip")
    assert (tmp_path / "again.zip").read_bytes() == (tmp_path / "archive.zip").read_bytes()
    (exhibits / "bias.csv").write_text("model,bias\nU,0.75\nT,0.5\n")
    moved = {name for name, date in dates("changed.zip").items() if date != before[name]}
    assert moved == {"matchid/exhibits/page/bias.csv", "matchid/SHA256SUMS"}


def test_what_an_older_archive_left_is_told_apart(exhibits, tmp_path, monkeypatch):
    folder = tmp_path / "matchid"
    for name in ("exhibits/page/old.csv", "lib/matchid/old.py"):
        (folder / name).parent.mkdir(parents=True)
        (folder / name).touch()
    with zipfile.ZipFile(tmp_path / "archive.zip") as archive:
        archive.extractall(tmp_path)
    assert set(archived_exhibits(folder / "exhibits")) == {"page/bias.csv", "page/map.png"}
    monkeypatch.setattr(sources, "ROOT", folder)
    assert sources.files_outside_the_archive() == ["lib/matchid/old.py"]


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="An unpacked archive has no git.")
def test_the_manifest_lists_the_files_that_git_tracks():
    """After adding or removing a file, run `git ls-files > tools/manifest.txt`."""
    tracked = subprocess.check_output(["git", "ls-files"], cwd=ROOT, text=True)
    assert (ROOT / sources.MANIFEST).read_text("utf-8").splitlines() == tracked.splitlines()


def test_a_readers_files_are_left_out_and_named_unless_added_on_purpose(exhibits, tmp_path):
    with zipfile.ZipFile(tmp_path / "archive.zip") as archive:
        archive.extractall(tmp_path)
        original = set(archive.namelist())
    folder = tmp_path / "matchid"
    private = ["book/wages.dta", "data/payroll.csv", "data/timss/bstxxxm4.sav", "tools/secret.py"]
    public = ["book/mine.md", "data/mine.csv"]
    for name in [*private, *public]:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("made up")
    with (folder / "_toc.yml").open("a") as contents:
        contents.write("      - file: book/mine\n")
    with (folder / sources.MANIFEST).open("a") as manifest:
        manifest.write("data/mine.csv\n")
    code = (
        "from tools import ROOT, archive, sources\n"
        "archive.write_archive(ROOT / 'again.zip', ROOT / 'exhibits')\n"
        "print(*sources.files_outside_the_archive())"
    )
    named = subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True)
    assert named.split() == private
    with zipfile.ZipFile(folder / "again.zip") as archive:
        assert set(archive.namelist()) == original | {f"matchid/{name}" for name in public}


def test_a_rebuild_that_writes_over_the_archive_is_judged_by_the_old_one(
    exhibits, tmp_path, monkeypatch
):
    def rebuild(fresh):
        (exhibits / "bias.csv").write_text("model,bias\nU,0.75\nT,0.5\n")
        write_archive(tmp_path / "archive.zip", exhibits.parent)

    monkeypatch.setattr(verify, "build", rebuild)
    monkeypatch.setattr(verify, "EXHIBITS", exhibits.parent)
    monkeypatch.setattr(sys, "argv", ["verify", "--rebuild", str(tmp_path / "archive.zip")])
    with pytest.raises(SystemExit, match=r"was '0\.25' and is '0\.75'"):
        verify.main()
