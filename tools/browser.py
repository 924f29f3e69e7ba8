"""Open the built site in Chromium, served on loopback."""

import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

from playwright.sync_api import Browser, Page, sync_playwright

from . import SITE


class _QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        pass


@contextmanager
def open_site() -> Iterator[tuple[Browser, str]]:
    """A browser, and the address at which it finds the site."""
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    found = [path for name in names if (path := shutil.which(name))]
    if not found:
        raise SystemExit("Chromium was not found. Install it, or set CHROMIUM to its path.")
    if not (SITE / "index.html").exists():
        raise SystemExit("The site is not built. Run `make book` first.")
    handler = partial(_QuietHandler, directory=str(SITE))
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, sync_playwright() as playwright:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            browser = playwright.chromium.launch(executable_path=found[0])
            yield browser, f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def load(page: Page, url: str) -> None:
    """Load a page with its mathematics typeset and its drop-downs open."""
    page.goto(url, timeout=180_000)
    page.evaluate(
        """async () => {
            await window.MathJax?.startup?.promise;
            document.querySelectorAll("article details").forEach(box => box.open = true);
            document.querySelectorAll(".toggle-hidden")
                .forEach(box => box.classList.remove("toggle-hidden"));
            document.body.offsetHeight;  // lay out, so that the fonts are requested
            await document.fonts.ready;
            // book.js fits the formulas in the frame after the one in which the page changes size.
            for (let frame = 0; frame < 3; frame++) await new Promise(requestAnimationFrame);
        }"""
    )
