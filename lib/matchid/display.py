"""How results print in a terminal and render in a notebook."""

import sys
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from itertools import groupby
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

MAX_ROWS = 24  # a longer table is printed without its middle rows
WIDTH = 88  # the number of characters in a line of a printed note
_MOST_PLACES = 9  # with more decimal places, scientific notation is easier to read
_ROUNDING = 1e-12  # a number below this share of its column's largest counts as rounding error
# MathJax skips elements of these classes, so that a $ in a user's ID stays a dollar sign.
NO_MATH = "tex2jax_ignore mathjax_ignore"
WARNING = "Warning: "  # begins each warning in a summary's notes; users' scripts look for it


class Caution(str):
    """A warning that some of the returned numbers are unreliable.

    Its text says what was found, which numbers that affects, and what to do.
    """


class _MarkedCaution(Caution):
    """A caution among a summary's notes, where "Warning: " comes before its message.

    Programs written for 0.3.0 look there for the bare message, so comparisons accept that too.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str) and unmarked(self) == unmarked(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(unmarked(self))

    def startswith(self, prefix: str | tuple[str, ...], *span: Any) -> bool:
        return super().startswith(prefix, *span) or unmarked(self).startswith(prefix, *span)


def unmarked(note: str) -> str:
    """Return a note's message, without the "Warning: " that a summary puts before a caution."""
    return str(note).removeprefix(WARNING)


def _marked(note: str) -> str:
    return _MarkedCaution(WARNING + unmarked(note)) if isinstance(note, Caution) else note


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A report on a result, as returned by its ``summary()`` method.

    Print it to get plain text, or display it in a notebook to get HTML. It shows the warnings
    first, then the main facts and tables, and last the explanatory notes. The expression
    ``"some words" in summary`` searches the printed text, and ignores line breaks.

    Attributes
    ----------
    title : str
        The heading of the report.
    facts : dict
        Single values, such as the number of observations, keyed by name. The dict may hold more
        facts than are printed.
    tables : dict
        The tables, as DataFrames keyed by heading. The dict may hold more tables than are printed.
    notes : sequence of str
        The warnings, each of which begins with "Warning:", and the notes on how to read the result.

    Examples
    --------
    >>> import matchid
    >>> summary = matchid.solve_assignment([[5, 2], [4, 3]]).summary()
    >>> list(summary.tables)
    ['Matches']
    """

    title: str
    facts: Mapping[str, object] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: Sequence[str] = ()
    # The facts and tables to show, in order. Names that this summary lacks are passed over.
    _layout: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if any(isinstance(note, Caution) for note in self.notes):
            object.__setattr__(self, "notes", [_marked(note) for note in self.notes])

    def __repr__(self) -> str:
        return _printable(self._text())

    def __contains__(self, text: str) -> bool:
        return " ".join(text.split()) in " ".join(self._text().split())

    def _blocks(self) -> Iterator[tuple[str, str | pd.DataFrame | dict[str, str]]]:
        """Yield each part to show, with its heading: a note, a table, or consecutive facts."""
        for note in self.notes:
            if note.startswith(WARNING):
                yield "Warning", unmarked(note)
        known = [*self.facts, *self.tables]
        layout = known if self._layout is None else [n for n in self._layout if n in known]
        for are_facts, names in groupby(dict.fromkeys(layout), self.facts.__contains__):
            run = list(names)
            if are_facts:
                yield "", {name: format_value(self.facts[name]) for name in run}
            for name in run:
                if name in self.tables:
                    yield name, self.tables[name]
        for note in self.notes:
            if not note.startswith(WARNING):
                yield "Note", note

    def _text(self) -> str:
        parts = []
        for heading, block in self._blocks():
            if isinstance(block, str):
                parts.append(textwrap.fill(f"{heading}: {block}", WIDTH, break_on_hyphens=False))
            elif isinstance(block, dict):
                width = max(map(len, block))
                parts.append("\n".join(f"{name:<{width}}  {text}" for name, text in block.items()))
            else:
                parts.append(f"{heading}\n{block.to_string(**_table_options(block))}")
        return "\n".join([self.title, "=" * len(self.title), "\n\n".join(parts)]).rstrip()

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>{escape(self.title)}</strong></p>"]
        for heading, block in self._blocks():
            if isinstance(block, str):
                kind = f"matchid-{heading.lower()}"
                parts.append(f'<p class="{kind}"><strong>{heading}.</strong> {escape(block)}</p>')
            elif isinstance(block, dict):
                rows = (f"<tr><th>{escape(n)}</th><td>{escape(block[n])}</td></tr>" for n in block)
                parts.append(f'<table class="matchid-facts">{"".join(rows)}</table>')
            else:
                body = block.to_html(**_table_options(block), border=0, index_names=False)
                parts.append(f"<p><em>{escape(heading)}</em></p>{body}")
        return f'<div class="matchid-summary {NO_MATH}">{"".join(parts)}</div>'


class Result(ABC):
    """The base class of results, which print and display as their summary does."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def format_value(value: object) -> str:
    """Return a value as text, with integers in full and small floats to four significant digits."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        if 1e4 <= abs(float(value)) < 1e15:  # from five digits to the fifteen that a float holds
            return f"{value:,.0f}"
        return f"{value:z.4g}"
    return str(value)


def _printable(text: str) -> str:
    """Return the text, with ASCII in place of characters that standard output cannot encode.

    This is needed when Windows redirects the output to a file, for example.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lacking = [character for character in set(text) if not character.encode(encoding, "ignore")]
    return text.translate({ord(character): _spell(character) for character in lacking})


def _spell(character: str) -> str:
    """Return a character in ASCII: a Greek letter's name, a similar symbol, or an escape code."""
    words = unicodedata.name(character, "").lower().split()
    if len(words) == 4 and words[:3] == ["greek", "small", "letter"]:
        return words[3].replace("lamda", "lambda")  # Unicode's spelling
    plain = {"−": "-", "≥": ">=", "≤": "<=", "≈": "~", "→": "->"}
    return plain.get(character) or character.encode("ascii", "backslashreplace").decode()


def _table_options(table: pd.DataFrame) -> dict[str, Any]:
    """Return the options with which pandas prints a table.

    The decimal points of each column line up. Estimates, standard errors and the ends of intervals
    all have the same number of decimal places.
    """
    floats = table.select_dtypes("floating")
    alike = floats.filter(["estimate", "std_error", "lower", "upper"])
    formats = {name: _fixed(alike if name in alike else floats[name]) for name in floats}
    formats |= {"statistic": "{:.2f}".format, "p_value": "{:.3f}".format}
    return {
        "index": table.index.name is not None or not types.is_integer_dtype(table.index),
        "formatters": {name: formats[name] for name in floats},
        "na_rep": "",
        "max_rows": MAX_ROWS,
    }


def _fixed(numbers: pd.Series | pd.DataFrame) -> Callable[[float], str]:
    """Return a formatter that shows four digits of the largest number and two of the smallest.

    Both are minimums. If that takes too many digits, the formatter uses scientific notation.
    """
    sizes = np.abs(numbers.to_numpy(dtype=float, na_value=np.nan))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not sizes.size:
        return "{:.0f}".format
    powers = np.floor(np.log10(sizes[sizes > _ROUNDING * sizes.max()]))
    places = int(max(3 - powers.max(), 1 - powers.min(), 0))
    if places > _MOST_PLACES or powers.max() >= sys.float_info.dig:
        return "{:.3e}".format
    return lambda number: f"{number:z,.{places}f}"
