"""Decompress a file, and check that reading it will not exhaust memory."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ..errors import InputError
from ..inputs import suggestion
from ..parallel import thread_count

_DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_NOT_DATA = re.compile(r"(?i)[._]|readme|licen[cs]e|codebook")
# These files hold a container's memory limit, as on Binder, which psutil does not report.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Arrow's allocator, mimalloc, maps this many bytes on its first use, and fills them later.
_ARROW_RESERVE = 2**30
_MOST_THREADS = 8  # each thread holds two copies of a column, so we limit their number
_CHUNK = 2**24  # bytes read at a time when a file is scanned or copied
_LOAD_LESS = "Save only the rows and columns that you need, or use a machine with more memory."


def reading_threads() -> int:
    return min(thread_count(), _MOST_THREADS)


def free_memory(for_arrow: bool = False) -> float:
    """Return the number of bytes that this process can still allocate.

    Memory that Arrow has reserved but not filled counts as free only if ``for_arrow`` is true.
    """
    import psutil

    free = psutil.virtual_memory().available
    process = psutil.Process()
    used = process.memory_info()
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(limit).read_text()) - used.rss)
    if hasattr(process, "rlimit"):  # the process's own, from ulimit or a cluster's scheduler
        unfilled = max(used.data - used.rss, 0)
        reserve = min(unfilled, _ARROW_RESERVE) if for_arrow else 0
        for kind, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            most, _ = process.rlimit(kind)
            if most != psutil.RLIM_INFINITY:
                free = min(free, most - taken + reserve)
    return free


def check_memory(file: Path, needed: float, for_arrow: bool = False) -> None:
    free = free_memory(for_arrow)
    if needed > free:
        raise InputError(
            f"Reading {file.name!r} would take {needed / 1e9:.2g} GB of memory or more, and "
            f"{free / 1e9:.2g} GB is free. {_LOAD_LESS}"
        )


def chosen_names(sheet: str | int | None, names: list[str]) -> list[str]:
    """Return a list of the one name that ``sheet`` selects, or of all the names if it is None."""
    if sheet is None:
        return names
    name = names[sheet] if isinstance(sheet, int) and 0 <= sheet < len(names) else str(sheet)
    if name not in names:
        raise InputError(f"sheet={sheet!r} is not known. {suggestion(sheet, names)}")
    return [name]


def chunks(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: stream.read(_CHUNK), b"")


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """Turn any error from a file's reader into an InputError that names the file."""
    try:
        yield
    except (InputError, ImportError, Warning):
        raise
    except MemoryError:
        raise InputError(f"Memory ran out while reading {file.name!r}. {_LOAD_LESS}") from None
    except Exception as error:  # each reader has its own errors for a damaged file
        raise InputError(
            f"Cannot read {file.name!r} ({error}). Check that its extension matches its format, "
            "or save it again from the program that made it."
        ) from error


@contextmanager
def unpacked(file: Path, extensions: tuple[str, ...]) -> Iterator[Path]:
    """Yield the file's path or, if it is compressed, that of a temporary copy of its table."""
    if file.is_dir():
        yield file
        return
    with ExitStack() as stack:
        start = stack.enter_context(file.open("rb")).read(8)
        opener = next((o for mark, o in _DECOMPRESSORS.items() if start.startswith(mark)), None)
        if file.suffix.lower() == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(file))
            member = _only_table(file, archive.namelist(), extensions)
            name = PurePosixPath(member).name
            packed = stack.enter_context(archive.open(member))
        else:
            name = re.sub(r"(?i)\.(gz|bz2|xz)$", "", file.name)
            if opener is None and name == file.name:
                yield file
                return
            packed = stack.enter_context(opener(file) if opener else file.open("rb"))
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        copy = Path(folder, Path(name).name)
        with copy.open("wb") as out:
            for block in chunks(packed):
                check_memory(file, out.tell() + len(block), for_arrow=True)
                out.write(block)
        yield copy


def _only_table(file: Path, members: list[str], extensions: tuple[str, ...]) -> str:
    """Return the name of the only table among an archive's members."""
    tables = [
        member
        for member in members
        if member.lower().endswith(extensions) and not _NOT_DATA.match(PurePosixPath(member).name)
    ]
    if len(tables) != 1:
        held = ", ".join(map(repr, (tables or members)[:10])) or "nothing"
        raise InputError(
            f"The archive {file.name!r} must hold exactly one data file, but it holds {held}. "
            "Unpack it, and read one table at a time."
        )
    return tables[0]
