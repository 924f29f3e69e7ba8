"""The project's source files, and fingerprints that tell when files have changed."""

import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from . import ROOT
from .pages import book_pages

# Files are listed, and not asked of git, so that an unpacked archive can make an archive too.
MANIFEST = "tools/manifest.txt"
SOURCES = (
    ".binder",
    ".ci",
    ".github",
    "benchmarks",
    "book",
    "data",
    "lib",
    "studies",
    "tests",
    "tools",
    ".gitattributes",
    ".gitignore",
    "_config.yml",
    "_toc.yml",
    "CITATION.cff",
    "CONTRIBUTING.md",
    "LICENSE",
    "Makefile",
    "README.md",
    "pyproject.toml",
    "requirements.txt",
)
GENERATED = ("__pycache__", "exhibits", ".egg-info", ".ipynb", ".ipynb_checkpoints", ".DS_Store")
RESULTS = Path("book", "results")  # where "Use it on your data" writes its tables


def source_files(names: Iterable[str] = SOURCES) -> Iterator[Path]:
    """The source files with these names or in these folders, relative to the root."""
    for name in names:
        for path in [ROOT / name, *sorted((ROOT / name).rglob("*"))]:
            relative = path.relative_to(ROOT)
            is_generated = any(part.endswith(GENERATED) for part in relative.parts)
            if path.is_file() and not is_generated and not relative.is_relative_to(RESULTS):
                yield relative


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def read_checksums(text: str) -> dict[str, str]:
    """The lines of a ``SHA256SUMS`` file, by file name."""
    lines = (line.split("  ", 1) for line in text.splitlines())
    return {name: value for value, name in lines}


def digest(paths: Iterable[Path]) -> str:
    """A fingerprint of the files' names and contents. A path may be relative to the root."""
    files = sorted(ROOT / path for path in paths)
    lines = (
        f"{checksum(file.read_bytes())} {file.relative_to(ROOT).as_posix()}"
        for file in files
        if file.is_file()
    )
    return checksum("\n".join(lines).encode())


def project_files() -> list[Path]:
    """The source files that belong to the project, which are all that its archive may hold.

    They are those in the manifest, and the pages in the table of contents. Any other file may be
    the reader's own data, which must not be published with the site.
    """
    manifest = ROOT / MANIFEST
    listed = set(manifest.read_text("utf-8").splitlines()) if manifest.exists() else set()
    listed |= {f"book/{page}.md" for page in book_pages()}
    return [path for path in source_files() if path.as_posix() in listed]


def files_outside_the_archive() -> list[str]:
    """The files in the project's folders that its archive leaves out."""
    return sorted(path.as_posix() for path in set(source_files()) - set(project_files()))
