"""Run one page's steps in a kernel of its own, and measure it."""

import contextlib
import os
import re
import threading
import time
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import nbformat
import psutil
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError

from .pages import BOOK

SHOWS_WARNING = "shows-warning"
# As Python prints it: the place, which differs from run to run, the message, and the source line.
_WARNING = re.compile(r"^.*: InferenceWarning: (.*)\n(?:  .*\n)?", re.M)
_COLOURS = re.compile(r"\x1b\[[\d;]*m")


class PageError(Exception):
    """A cell failed, or warned where it should not."""


def execute(steps: list[dict[str, Any]], settings: dict[str, str], log: Path) -> dict[str, Any]:
    """Each step with its ``outputs``, and the run's ``seconds``, ``bytes`` and ``language``."""
    notebook = nbformat.v4.new_notebook(
        cells=[nbformat.v4.new_code_cell(step["code"]) for step in steps]
    )
    client = NotebookClient(notebook, resources={"metadata": {"path": BOOK}}, record_timing=False)
    started = time.perf_counter()
    # What a cell writes reaches its outputs. The log gets only the kernel's own remarks.
    with log.open("w") as remarks, _watching_memory(client) as sizes:
        try:
            client.execute(env=os.environ | settings, stdout=remarks, stderr=remarks)
        except CellExecutionError as error:
            raise PageError(_COLOURS.sub("", str(error))) from None
        except DeadKernelError:
            raise PageError(f"The kernel died, perhaps for lack of memory. See {log}.") from None
    return {
        "seconds": time.perf_counter() - started,
        "bytes": max(sizes, default=0),
        "language": notebook.metadata["language_info"],
        "steps": [
            step | {"outputs": _checked(step, cell.outputs)}
            for step, cell in zip(steps, notebook.cells, strict=True)
        ],
    }


def _checked(step: dict[str, Any], outputs: list[Any]) -> list[Any]:
    """The outputs, with the warnings that a cell is meant to show set as paragraphs."""
    stderr = "".join(output.text for output in outputs if output.get("name") == "stderr")
    messages = _WARNING.findall(stderr) if SHOWS_WARNING in step["tags"] else []
    if SHOWS_WARNING in step["tags"] and not messages:
        raise PageError(f"This cell is tagged {SHOWS_WARNING} and raised none:\n{step['code']}")
    if rest := (_WARNING.sub("", stderr) if messages else stderr).strip():
        raise PageError(f"This cell wrote to stderr:\n{step['code']}\n\n{rest}")
    paragraphs = (
        '<p class="matchid-warning tex2jax_ignore mathjax_ignore">'
        f"<strong>InferenceWarning.</strong> {escape(message)}</p>"
        for message in messages
    )
    shown = [nbformat.v4.new_output("display_data", {"text/html": text}) for text in paragraphs]
    return shown + [output for output in outputs if output.get("name") != "stderr"]


@contextlib.contextmanager
def _watching_memory(client: NotebookClient) -> Iterator[list[int]]:
    """The resident memory of the kernel and its workers, twice a second."""
    sizes: list[int] = []
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            pid = getattr(getattr(client.km, "provisioner", None), "pid", None)
            with contextlib.suppress(psutil.Error):  # a process may end as we look
                if pid:
                    family = [kernel := psutil.Process(pid), *kernel.children(recursive=True)]
                    sizes.append(sum(member.memory_info().rss for member in family))

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield sizes
    finally:
        done.set()
