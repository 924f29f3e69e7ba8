"""Show a table or figure in a notebook, number it in the book, and write it to a file."""

import base64
import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..display import NO_MATH, format_value
from .claims import DIFFERS, REPRODUCED, UNCHECKED, Claim, outcome
from .slider import frame_source, slider_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FOLDER = Path("exhibits")
CONTENTS = "contents.json"
RECORD = "checks.csv"
PIXELS_PER_INCH = 96  # as CSS defines them
# The colour of an outcome's badge, by its name in sphinx-design. The other outcomes are amber.
BADGES = {REPRODUCED: "success", DIFFERS: "danger", UNCHECKED: "secondary"}
# The role that refers to a label, by the label's prefix. Any other label is a section's.
ROLES = {"tbl": "numref", "fig": "numref", "ex": "numref", "eq": "eq", "prop": "prf:ref"}


@dataclass(frozen=True)
class Exhibits:
    """The exhibits of one page, written to ``exhibits/<page>/`` in the working directory.

    An exhibit is a table or a figure. Each is displayed in two formats: as HTML, which Jupyter
    prefers, and as a MyST directive, which the book prefers because Sphinx can then number it and
    resolve references to it.
    """

    page: str

    def __post_init__(self) -> None:
        from ..plotting import use_style

        use_style()

    def expect(self, holds: bool, claim: str) -> None:
        """Warn if a statement in the page's text does not hold in this run.

        The warning fails the book's build. A reader who has changed a seed sees the warning, and
        the notebook keeps running.
        """
        if not holds:
            message = f"With these settings, the text no longer fits where it says: “{claim}”"
            # With no registry of past warnings, a cell that is run again warns again.
            warnings.warn_explicit(message, UserWarning, self.page, lineno=0)

    def table(
        self, frame: pd.DataFrame, name: str, caption: str, digits: int | Mapping[str, int] = 2
    ) -> None:
        """Show a rounded table, labelled ``tbl-<name>``, and write it as CSV."""
        self._write_csv(frame, f"tbl-{name}", f"{name}.csv")
        show_table(frame, name, caption, digits)

    def record(self, claims: Sequence[Claim]) -> None:
        """Record the page's claims for the replication report, and show a count of each outcome."""
        frame = pd.DataFrame(
            dict(c.row(), Main=c.main, Place=c.place, Kind=c.kind, Evidence=c.evidence)
            for c in claims
        )
        label = f"checks-{self.page.replace('_', '-')}"
        self._write_csv(frame, label, RECORD)
        shown = _with_outcomes(claims)
        counts = (f"{status} ({n})" for status, n in shown["Status"].value_counts().items())
        tally = f"The outcomes of this page's checks are: {', '.join(counts)}."
        _display(
            f"({label})=\n{tally} The {{doc}}`report <report>` sets each one beside the note.",
            f"<details><summary>{tally}</summary>"
            f"{shown.to_html(index=False, border=0, classes=NO_MATH)}</details>",
        )

    def claims(self, name: str, caption: str, claims: Sequence[Claim]) -> None:
        """Show claims as a table on the current page, and write the table as CSV."""
        frame = _with_outcomes(claims)
        self._write_csv(frame, f"tbl-{name}", f"{name}.claims.csv")
        show_claims(frame, name, caption)

    def download(self, frame: pd.DataFrame, name: str, description: str) -> None:
        """Write a table too long to show, and link to it."""
        path = self._write_csv(frame, f"file-{name}", f"{name}.csv").as_posix()
        _display(
            f"(file-{name})=\n{description}: {{download}}`{name}.csv <{path}>`",
            f'<p>{escape(description)}: <a href="{path}">{name}.csv</a></p>',
        )

    def figure(self, figure: "Figure", name: str, caption: str, alt: str) -> None:
        """Show a figure, labelled ``fig-<name>``, write it as PDF and PNG, and close it."""
        self._show_figure(figure, name, caption, alt)

    def slider(
        self,
        draw: Callable[[Any], "Figure"],
        stops: Mapping[str, Any],
        name: str,
        caption: str,
        alt: str,
        *,
        control: str,
        start: int = 0,
    ) -> None:
        """Show a figure with a slider, which picks one of several frames drawn in advance.

        ``stops`` maps the label of each position of the slider to a value, and ``draw(value)``
        returns its frame. ``control`` is the slider's own label. The frame at position ``start`` is
        shown first, and is the one that is written to a file and appears in print.
        """
        values = list(stops.values())
        frames = {label: frame_source(draw(value)) for label, value in stops.items()}
        controls = slider_html(frames, control, start)
        self._show_figure(draw(values[start]), name, caption, alt, controls)

    def _show_figure(
        self, figure: "Figure", name: str, caption: str, alt: str, controls: str = ""
    ) -> None:
        import matplotlib.pyplot as plt

        image = self._register(f"fig-{name}", f"{name}.pdf").with_suffix(".png")
        figure.savefig(image, dpi=170, facecolor="white")
        # Leave out the creation date, so that the same figure always gives the same file.
        figure.savefig(image.with_suffix(".pdf"), dpi=200, metadata={"CreationDate": None})
        plt.close(figure)
        width = round(PIXELS_PER_INCH * figure.get_figwidth())
        alt = _one_line(alt)
        without_quotes = alt.replace('"', "'")
        legend = f"\n\n```{{raw}} html\n{controls}\n```" if controls else ""
        _display(
            f"````{{figure}} {image.as_posix()}\n:name: fig-{name}\n:width: {width}px\n"
            f':alt: "{without_quotes}"\n\n{_one_line(caption)}{legend}\n````',
            f'<figure><img width="{width}" alt="{escape(alt)}" src="data:image/png;base64,'
            f'{base64.b64encode(image.read_bytes()).decode()}">{controls}'
            f"{_caption('Figure', name, caption)}</figure>",
        )

    def _register(self, label: str, filename: str) -> Path:
        """Add a file to the page's list of exhibits, and return the path at which to write it."""
        contents = FOLDER / self.page / CONTENTS
        contents.parent.mkdir(parents=True, exist_ok=True)
        files = json.loads(contents.read_text()) if contents.exists() else {}
        contents.write_text(json.dumps(files | {label: filename}, indent=1))
        return contents.with_name(filename)

    def _write_csv(self, frame: pd.DataFrame, label: str, filename: str) -> Path:
        path = self._register(label, filename)
        frame.to_csv(path, index=False, float_format="%.10g", lineterminator="\n")
        return path


@dataclass(frozen=True)
class Markup:
    """A table cell that is MyST, such as a link. All other cells are shown as typed."""

    myst: str
    text: str = ""  # for a notebook, whose outputs cannot show MyST

    def __str__(self) -> str:
        return self.text or self.myst


def show_table(
    frame: pd.DataFrame,
    name: str,
    caption: str,
    digits: int | Mapping[str, int] = 2,
    css_class: str = "exhibit",
) -> None:
    """Display a numbered table without writing a file.

    This is for tables that describe the build itself, and so are not results to replicate.
    """
    headings = [str(heading) for heading in frame.columns]
    columns = []
    alignments = []
    for heading, column in frame.items():
        places = digits if isinstance(digits, int) else digits.get(str(heading), 2)
        cells = [_cell(value, places) for value in column]
        columns.append(cells)
        alignments.append("--:" if _holds_numbers(column, cells) else ":--")
    rows = list(zip(*columns, strict=True))
    lines = [map(_escape_myst, headings), alignments, *(map(_escape_myst, row) for row in rows)]
    body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    html = pd.DataFrame(rows, columns=headings).to_html(index=False, border=0, classes=NO_MATH)
    _display(
        f"::::{{table}} {_one_line(caption)}\n:name: tbl-{name}\n:class: {css_class}\n\n"
        f"{body}\n::::",
        _caption("Table", name, caption) + html,
    )


def show_claims(frame: pd.DataFrame, name: str, caption: str) -> None:
    """Display a table of claims, with each tolerance added to the reason to save a column."""
    rows = []
    for claim in frame.to_dict("records"):
        exact = claim["Tolerance"] in ("", "exact")
        tolerance = "" if exact else f" Tolerance: {claim['Tolerance']}."
        reason = claim["Reason"] + tolerance
        status = claim.get("Outcome", claim["Status"])
        rows.append(
            {
                "Item": claim["Item"],
                "In the note": claim["Printed"],
                "Our result": claim["Ours"],
                "Outcome": Markup(f"{{bdg-{BADGES.get(status, 'warning')}}}`{status}`", status),
                "Reason": Markup(_escape_myst(reason) + _link(claim.get("Evidence")), reason),
            }
        )
    show_table(pd.DataFrame(rows), name, caption, css_class="exhibit claims")


def _link(label: str | None) -> str:
    """Return a MyST sentence that links to a claim's evidence, or nothing if it has none."""
    if not label:
        return ""
    role = ROLES.get(label.partition("-")[0], "ref")
    kind = "equation " if role == "eq" else ""  # that role gives the number alone
    return f" Evidence: {kind}{{{role}}}`{label}`."


def _with_outcomes(claims: Sequence[Claim]) -> pd.DataFrame:
    return pd.DataFrame(c.row() | {"Status": outcome(c.status, c.kind)} for c in claims)


def _cell(value: Any, places: int) -> str | Markup:
    """Return a value formatted for a cell of a table."""
    if pd.isna(value):
        return ""
    if isinstance(value, float | np.floating):
        return f"{value:z,.{places}f}".replace("-", "−")
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return str(value).replace("-", "−")  # no separators: it may be a year or an ID
    return value if isinstance(value, str | Markup) else format_value(value)


def _holds_numbers(column: pd.Series, cells: Sequence[str | Markup]) -> bool:
    """Return whether a column holds numbers, even as text, and so is aligned on the right."""
    if types.is_numeric_dtype(column):
        return not types.is_bool_dtype(column)
    return all(re.fullmatch(r"[-−–+±\d.,%×()\[\] ]*", str(cell)) for cell in cells)


def _escape_myst(text: str | Markup) -> str:
    if isinstance(text, Markup):
        return text.myst
    return re.sub(r"([\\`*_{}\[\]<>|$&~@#!])", r"\\\1", _one_line(text))


def _caption(kind: str, name: str, caption: str) -> str:
    """Return a caption for a notebook, which names the exhibit since only the book numbers it."""
    text = re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(caption))
    return f"<p><b>{kind} <i>{escape(name)}</i>.</b> {text}</p>"


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _display(myst: str, html: str) -> None:
    from IPython.display import display

    display({"text/markdown": myst, "text/html": html}, raw=True)
