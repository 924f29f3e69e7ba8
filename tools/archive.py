"""Write the replication archive: sources, data, pins, exhibits and checksums, in one zip."""

import zipfile
from datetime import datetime, timedelta
from pathlib import Path

from . import EXHIBITS, ROOT
from .sources import checksum, project_files

ARCHIVE = ROOT / "dist" / "matchid.zip"
EXHIBIT_TYPES = (".csv", ".pdf", ".png")
FIRST_DATE = datetime(1981, 1, 1)  # a zip file holds no date before 1980, in any time zone


def read_exhibits(folder: Path) -> dict[str, bytes]:
    """The contents of each exhibit in a folder, by ``<page>/<file>``."""
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in sorted(folder.glob("*/*"))
        if path.suffix in EXHIBIT_TYPES
    }


def write_archive(target: Path, exhibits: Path) -> None:
    files = {path.as_posix(): (ROOT / path).read_bytes() for path in project_files()}
    # Outside book/, where a rebuild would overwrite what it is to be compared with.
    files |= {f"exhibits/{name}": content for name, content in read_exhibits(exhibits).items()}
    sums = (f"{checksum(content)}  {name}\n" for name, content in files.items())
    files["SHA256SUMS"] = "".join(sums).encode()
    target.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(target, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(f"matchid/{name}", _date(content).timetuple()[:6])
            mode = 0o100755 if content.startswith(b"#!") else 0o100644
            entry.external_attr = mode << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


def _date(content: bytes) -> datetime:
    """A date in the 1980s that follows from a file's contents alone.

    Equal contents then make equal zips. And a changed file changes its date, which is how Python
    knows to compile it again when one archive is unpacked over another.
    """
    return FIRST_DATE + timedelta(seconds=int(checksum(content)[:7], 16))


if __name__ == "__main__":
    if not read_exhibits(EXHIBITS):
        raise SystemExit("There are no exhibits to archive. Run `make book` first.")
    write_archive(ARCHIVE, EXHIBITS)
    print(f"Wrote {ARCHIVE.relative_to(ROOT)}")
