"""Build the book: run the pages that need it, then write the site if anything has changed."""

import argparse
import time

from . import ROOT, SITE
from .pages import book_pages
from .runs import digest, forget, run_pages

DOCTREES = SITE.with_name(".doctrees")
STAMP = SITE / ".sources"
SOURCES = ["_config.yml", "_toc.yml", "book/*.*", "book/_static/*", "tools/*.py"]
SOURCES += ["lib/**/*.py", "data/README.md", "_build/runs/*.json"]


def write_site() -> None:
    """Always whole: Sphinx would not repeat a warning about a page that it has already read."""
    from jupyter_book.sphinx import build_sphinx

    forget([SITE, DOCTREES])
    toc = {"external_toc_path": str(ROOT / "_toc.yml"), "latex_individualpages": False}
    failed = build_sphinx(
        ROOT,
        SITE,
        noconfig=True,
        path_config=ROOT / "_config.yml",
        confoverrides=toc,
        quiet=True,
        warningiserror=True,
        keep_going=True,
    )
    if failed:
        raise SystemExit("The site has the faults above.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.build", description=__doc__)
    parser.add_argument("--fresh", action="store_true", help="run every page again")
    if parser.parse_args().fresh:
        forget()
    started = time.perf_counter()
    run_pages(book_pages())
    sources = digest(*SOURCES)
    if not STAMP.exists() or STAMP.read_text() != sources:
        print("Writing the site", flush=True)
        write_site()
        STAMP.write_text(sources)
    print(f"Done in {time.perf_counter() - started:.0f} s. Open {SITE / 'index.html'}")


if __name__ == "__main__":
    main()
