"""Run the pages whose code or inputs have changed, side by side, and keep what they gave."""

import hashlib
import json
import os
import shutil
import sys
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import cache
from importlib.metadata import distributions
from itertools import count
from pathlib import Path
from typing import Any

from joblib import cpu_count

from . import EXHIBITS, ROOT
from .kernel import PageError, execute
from .pages import READS, book_pages, has_cells, steps

RUNS = ROOT / "_build" / "runs"
COMPILED = ROOT / "_build" / "numba"
SLOWEST = ("matching_costs_tables", "matching_costs", "gaussian", "match_effects")  # start first
MOST_AT_ONCE = 4  # a page can take over a gigabyte


def digest(*patterns: str) -> str:
    """A fingerprint of the names and contents of the files that match."""
    total = hashlib.sha256()
    for path in sorted({path for pattern in patterns for path in ROOT.glob(pattern)}):
        if path.is_file() and "__pycache__" not in path.parts:
            name = path.relative_to(ROOT).as_posix()
            total.update(name.encode() + hashlib.sha256(path.read_bytes()).digest())
    return total.hexdigest()[:16]


def last_run(page: str) -> dict[str, Any]:
    path = RUNS / f"{page}.json"
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def run_pages(pages: Sequence[str], list_unchanged: bool = True) -> None:
    """Bring these pages' runs up to date, with a line for each. Exits if one fails."""
    RUNS.mkdir(parents=True, exist_ok=True)
    pages, numbers = [page for page in pages if has_cells(page)], count(1)

    def report(page: str, remark: str = "") -> None:
        seconds = "" if remark else f"{last_run(page)['seconds']:.0f} s"
        print(f"[{next(numbers):2}/{len(pages)}] {page:<24} {seconds}{remark}", flush=True)

    alone = [page for page in pages if page not in READS]
    for group in (alone, *([page] for page in READS if page in pages)):
        _record_times()
        stale = [page for page in group if not _is_current(page)]
        for page in group:
            if page not in stale and list_unchanged:
                report(page, "unchanged")
        stale.sort(key=(*SLOWEST, *stale).index)
        at_once = max(1, min(len(stale), cpu_count(), MOST_AT_ONCE))
        if len(stale) > 1:
            print(f"Running {len(stale)} pages, {at_once} at a time, slowest first", flush=True)
        failures, pool = [], ThreadPoolExecutor(at_once)
        try:
            jobs = {pool.submit(_run, page, cpu_count() // at_once): page for page in stale}
            for job in as_completed(jobs):
                try:
                    job.result()
                    report(jobs[job])
                except PageError as error:
                    report(jobs[job], "FAILED")
                    failures.append(f"\nbook/{jobs[job]}.md failed. {error}")
        finally:
            pool.shutdown(cancel_futures=True)  # an interruption starts no further page
        if failures:
            raise SystemExit("\n".join(failures))


def forget(folders: Iterable[Path] = (RUNS, COMPILED, EXHIBITS)) -> None:
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)


@cache
def _software() -> str:
    """The library, the data, the pins, and what is installed of the pinned packages."""
    pins = (ROOT / "requirements.txt").read_text("utf-8")
    pinned = {line.partition("==")[0] for line in pins.splitlines()}
    installed = {
        f"{package.name} {package.version}"
        for package in distributions()
        if package.name.lower().replace("_", "-") in pinned
    }
    sources = digest("lib/**/*.py", "data/**/*", "requirements.txt", "tools/kernel.py")
    return " ".join([sources, sys.version, *sorted(installed)])


def _key(page: str) -> str:
    inputs = [_software(), steps(page), digest(*READS.get(page, []))]
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()


def _exhibits(page: str) -> str:
    return digest(f"book/exhibits/{page}/*")


def _is_current(page: str) -> bool:
    """Its exhibits count too, since a session in JupyterLab writes over them."""
    run = last_run(page)
    return (run.get("key"), run.get("exhibits")) == (_key(page), _exhibits(page))


def _run(page: str, cores: int) -> None:
    record, key = RUNS / f"{page}.json", _key(page)
    record.unlink(missing_ok=True)
    forget([EXHIBITS / page])
    # Numba notices a change in a function's own file only, not in the files that it calls.
    compiled = COMPILED / digest("lib/**/*.py")
    forget(folder for folder in COMPILED.glob("*") if folder != compiled)
    threads = ("MATCHID_WORKERS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")
    settings = {name: os.environ.get(name, str(cores)) for name in threads}
    # A page would keep a progress bar's last line.
    settings |= {"NUMBA_CACHE_DIR": str(compiled), "MATCHID_PROGRESS": "0"}
    run = execute(steps(page), settings, record.with_suffix(".log"))
    unfinished = record.with_suffix(".part")
    unfinished.write_text(json.dumps(run | {"key": key, "exhibits": _exhibits(page)}), "utf-8")
    unfinished.replace(record)


def _record_times() -> None:
    """For the replication page, which cannot know its own."""
    runs = {page: last_run(page) for page in book_pages() if page != "replication"}
    times = [
        {"page": page, "seconds": run["seconds"], "bytes": run["bytes"]}
        for page, run in runs.items()
        if run
    ]
    EXHIBITS.mkdir(exist_ok=True)
    (EXHIBITS / "build.json").write_text(json.dumps(times, indent=1))
