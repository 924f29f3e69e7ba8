"""Build the book: run the pages that need it, then write the site if anything has changed."""

import argparse
import time

from . import PDF, ROOT, SITE
from .address import REPOSITORY_URL, SITE_URL
from .pages import book_pages
from .runs import RUNS, forget, run_pages
from .sources import MANIFEST, digest, files_outside_the_archive, source_files

DOCTREES = SITE.with_name(".doctrees")
STAMP = SITE.with_name("site.stamp")


def build(fresh: bool = False) -> None:
    started = time.perf_counter()
    if extra := files_outside_the_archive():
        print("The replication archive leaves out these files, which are not the project's:")
        print(*extra, sep="\n")
        print(f"To publish one of them with the site, add its path to {MANIFEST}.", flush=True)
    if fresh:
        forget()
    run_pages(book_pages())
    inputs = _site_inputs()
    if not site_is_current():
        print("Writing the site", flush=True)
        _write_site()
        stamp_site(inputs)
    print(f"Done in {time.perf_counter() - started:.0f} s. Open {SITE / 'index.html'}")


def site_is_current() -> bool:
    """Whether the site was written from today's sources, and nothing has written over it since."""
    return STAMP.exists() and STAMP.read_text("utf-8") == _site_inputs() + digest(SITE.rglob("*"))


def stamp_site(inputs: str | None = None) -> None:
    """Record that the site as it stands comes from these inputs, by default today's."""
    STAMP.write_text((inputs or _site_inputs()) + digest(SITE.rglob("*")), "utf-8")


def _site_inputs() -> str:
    """Every source counts, since the site carries the archive."""
    files = [*source_files(), *RUNS.glob("*.json")]
    return f"{digest(files)} {SITE_URL} {REPOSITORY_URL} "


def _write_site() -> None:
    """Always whole: Sphinx would not repeat a warning about a page that it has already read."""
    from jupyter_book.sphinx import build_sphinx

    forget([SITE, DOCTREES])
    PDF.unlink(missing_ok=True)
    toc = {"external_toc_path": str(ROOT / "_toc.yml"), "latex_individualpages": False}
    failure = build_sphinx(
        ROOT,
        SITE,
        noconfig=True,
        path_config=ROOT / "_config.yml",
        confoverrides=toc,
        quiet=True,
        warningiserror=True,
        keep_going=True,
    )
    if isinstance(failure, KeyboardInterrupt):
        raise failure
    if failure:
        raise SystemExit("The site has the faults above.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.build", description=__doc__)
    parser.add_argument("--fresh", action="store_true", help="run every page again")
    try:
        build(parser.parse_args().fresh)
    except KeyboardInterrupt:
        raise SystemExit("\nStopped. The next build keeps the pages that had finished.") from None


if __name__ == "__main__":
    main()
