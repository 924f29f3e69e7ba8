"""Compare the exhibits of the last build with those of an archive, and name what differs."""

import argparse
import csv
import io
import math
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.image import imread

from . import EXHIBITS, ROOT
from .archive import ARCHIVE, read_exhibits
from .build import build
from .sources import checksum, project_files, read_checksums

# Room for another processor's rounding. The files hold ten digits.
RELATIVE = 1e-6
ABSOLUTE = 1e-9
VISIBLE = 0.1  # the least change of a pixel's colour, from 0 to 1, that counts
LISTED = 3  # changed cells that are named, in each table


def archived_exhibits(source: Path) -> dict[str, bytes]:
    """The exhibits in an archive, or in the exhibits folder of an unpacked one."""
    if not zipfile.is_zipfile(source):
        exhibits = read_exhibits(source)
        sums = _archived_checksums(source)
        # What the checksums do not list is left from an older archive, unpacked in the same place.
        return {
            name: content
            for name, content in exhibits.items()
            if not sums or f"exhibits/{name}" in sums
        }
    prefix = "matchid/exhibits/"
    with zipfile.ZipFile(source) as archive:
        names = [name for name in archive.namelist() if name.startswith(prefix)]
        return {name.removeprefix(prefix): archive.read(name) for name in names}


def _archived_checksums(source: Path) -> dict[str, str]:
    top = zipfile.Path(source, "matchid/") if zipfile.is_zipfile(source) else source.parent
    sums = top / "SHA256SUMS"
    return read_checksums(sums.read_text("utf-8")) if sums.exists() else {}


def changed_sources(source: Path) -> list[str] | None:
    """The programs and data that are not as the archive's checksums have them, if it has any."""
    then = _archived_checksums(source)
    if not then:
        return None
    now = {path.as_posix(): checksum((ROOT / path).read_bytes()) for path in project_files()}
    names = (name for name in then.keys() | now.keys() if not name.startswith("exhibits/"))
    return sorted(name for name in names if then.get(name) != now.get(name))


def describe_sources(names: list[str] | None) -> str:
    """Data and pins by name, since they explain a change most often, and the rest by folder."""
    if names is None:
        return "The exhibits came without checksums, so the sources were not compared."
    listed = []
    folders: Counter[str] = Counter()
    for name in names:
        folder, slash, _ = name.partition("/")
        if folder == "data" or not slash:
            listed.append(name)
        else:
            folders[folder] += 1
    listed += [f"{folder}/ ({count})" for folder, count in folders.items()]
    return f"Source files changed since the archive was made: {', '.join(listed) or 'none'}."


def differences(archived: dict[str, bytes], rebuilt: dict[str, bytes]) -> Iterator[str]:
    for name in sorted(archived.keys() | rebuilt.keys()):
        if name not in rebuilt:
            yield f"{name}: missing from the rebuild"
        elif name not in archived:
            yield f"{name}: not in the archive"
        elif archived[name] != rebuilt[name] and not name.endswith(".pdf"):
            # A figure is judged by its PNG, since a PDF's bytes change with the last digit.
            compare = _compare_tables if name.endswith(".csv") else _compare_images
            if change := compare(archived[name], rebuilt[name]):
                yield f"{name}: {change}"


def _compare_tables(archived: bytes, rebuilt: bytes) -> str | None:
    old = list(csv.reader(io.StringIO(archived.decode())))
    new = list(csv.reader(io.StringIO(rebuilt.decode())))
    if list(map(len, old)) != list(map(len, new)):
        gone = [f"{name!r} is gone" for name in old[0] if name not in new[0]]
        added = [f"{name!r} is new" for name in new[0] if name not in old[0]]
        lines = f"the shape changed ({len(old)} lines then, {len(new)} now)"
        return "; ".join([lines, *gone, *added])
    changes = [
        f"line {line}, column {heading!r} was {was!r} and is {now!r}"
        for line, rows in enumerate(zip(old, new, strict=True), start=1)
        for heading, was, now in zip(old[0], *rows, strict=True)
        if not _same_cell(was, now)
    ]
    if len(changes) > LISTED:
        changes = [*changes[:LISTED], f"and {len(changes) - LISTED} more cells"]
    return "; ".join(changes) or None


def _same_cell(was: str, now: str) -> bool:
    try:
        return was == now or math.isclose(
            float(was), float(now), rel_tol=RELATIVE, abs_tol=ABSOLUTE
        )
    except ValueError:
        return False


def _compare_images(archived: bytes, rebuilt: bytes) -> str | None:
    old = imread(io.BytesIO(archived))
    new = imread(io.BytesIO(rebuilt))
    if old.shape != new.shape:
        return "the figure's size changed"
    changed = (np.abs(old - new) > VISIBLE).any(axis=-1).sum()
    return f"{changed:,} pixels changed" if changed else None


def main() -> None:
    unpacked = ROOT / "exhibits"
    parser = argparse.ArgumentParser(prog="python -m tools.verify", description=__doc__)
    parser.add_argument(
        "archive", nargs="?", type=Path, default=unpacked if unpacked.is_dir() else ARCHIVE
    )
    parser.add_argument("--find", action="store_true", help="only check that the archive is there")
    parser.add_argument("--rebuild", action="store_true", help="first run every page again")
    arguments = parser.parse_args()
    source = arguments.archive.expanduser()
    # Read now, since the rebuild writes over the archive that the site carries.
    archived = archived_exhibits(source)
    if not archived:
        raise SystemExit(f"There are no archived exhibits at {source}.")
    if arguments.find:
        return
    sources = describe_sources(changed_sources(source))
    if arguments.rebuild:
        build(fresh=True)
    if changes := list(differences(archived, read_exhibits(EXHIBITS))):
        raise SystemExit("\n".join([*changes, f"{len(changes)} exhibit files differ.", sources]))
    print(f"All {len(archived)} exhibit files agree with {source}.")


if __name__ == "__main__":
    main()
