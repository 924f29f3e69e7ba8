"""The bundled extracts, remade from their source packages in a new environment."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tools import ROOT
from tools.sources import source_files

pytestmark = [pytest.mark.install, pytest.mark.heavy]

UV = Path(sys.executable).with_name("uv")
NOT_AN_EXTRACT = "otani2024_tables.csv"


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_extract_and_its_checksum_is_remade_byte_for_byte(tmp_path):
    for path in source_files():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / path, tmp_path / path)
    extracts = [path.name for path in ROOT.glob("data/*.csv") if path.name != NOT_AN_EXTRACT]
    remade = [Path("data", name) for name in [*extracts, "SHA256SUMS"]]
    # A file that the script no longer writes must not pass as remade.
    for path in remade:
        (tmp_path / path).unlink()

    run(UV, "venv", "--python", sys.executable, "env", cwd=tmp_path)
    install = (UV, "pip", "install", "--python", "env", "--constraint", "requirements.txt")
    run(*install, ".[extracts]", cwd=tmp_path)
    run(tmp_path / "env/bin/python", "-m", "tools.extracts", cwd=tmp_path)

    changed = [p for p in remade if (tmp_path / p).read_bytes() != (ROOT / p).read_bytes()]
    assert changed == []
