import hashlib
import zipfile

import numpy as np
import pytest
from matplotlib.image import imsave

from tools.archive import read_exhibits, write_archive
from tools.verify import archived_exhibits, differences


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
