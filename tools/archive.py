"""Write the replication archive: sources, data, pins, exhibits and checksums, in one zip."""

import hashlib
import zipfile
from collections.abc import Iterator
from pathlib import Path

from . import EXHIBITS, ROOT

ARCHIVE = ROOT / "dist" / "matchid.zip"
EXHIBIT_TYPES = (".csv", ".pdf", ".png")

# Listed, and not asked of git, so that an unpacked archive can make an archive too.
SOURCES = (
    *(".binder", ".ci", ".github", "benchmarks", "book", "data", "lib", "studies", "tests"),
    *(".gitattributes", ".gitignore", "_config.yml", "_toc.yml", "CITATION.cff", "CONTRIBUTING.md"),
    *("LICENSE", "Makefile", "README.md", "pyproject.toml", "requirements.txt", "tools"),
)
_GENERATED = ("__pycache__", "exhibits", ".egg-info", ".ipynb", ".ipynb_checkpoints")


def source_files() -> Iterator[Path]:
    """Every source file, relative to the root."""
    for name in SOURCES:
        for path in sorted((ROOT / name).rglob("*")) or [ROOT / name]:
            relative = path.relative_to(ROOT)
            if not path.is_dir() and not any(part.endswith(_GENERATED) for part in relative.parts):
                yield relative


def read_exhibits(folder: Path) -> dict[str, bytes]:
    """The contents of each exhibit in a folder, by ``<page>/<file>``."""
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in sorted(folder.glob("*/*"))
        if path.suffix in EXHIBIT_TYPES
    }


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def write_archive(target: Path, exhibits: Path) -> None:
    files = {path.as_posix(): (ROOT / path).read_bytes() for path in source_files()}
    # Outside book/, where a rebuild would overwrite what it is to be compared with.
    files |= {f"exhibits/{name}": content for name, content in read_exhibits(exhibits).items()}
    sums = (f"{checksum(content)}  {name}\n" for name, content in files.items())
    files["SHA256SUMS"] = "".join(sums).encode()
    target.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(target, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(f"matchid/{name}")  # undated, so equal contents make equal zips
            entry.external_attr = (0o100755 if content.startswith(b"#!") else 0o100644) << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


if __name__ == "__main__":
    if not read_exhibits(EXHIBITS):
        raise SystemExit("There are no exhibits to archive. Run `make book` first.")
    write_archive(ARCHIVE, EXHIBITS)
    print(f"Wrote {ARCHIVE.relative_to(ROOT)}")
