"""The colours and style of all figures. Import this module lazily, since it loads matplotlib."""

import matplotlib.pyplot as plt
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from .errors import InputError

# The Okabe-Ito colours stay distinct under the common forms of colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#6B6B6B"
# The centre is cream, so that a zero does not look like a blank cell.
DIVERGING = LinearSegmentedColormap.from_list(
    "signed", ["#053061", BLUE, SKY, "#F5F0D8", "#F2A56B", RED, "#67001F"]
)
SEQUENTIAL = "cividis"


def use_style() -> None:
    """Set the book's style for all later figures. The library's own plots never call this."""
    plt.style.use("default")  # so that a reader's own matplotlibrc changes no exhibit
    plt.rcParams.update(
        {
            "figure.figsize": (7, 4),
            "figure.constrained_layout.use": True,
            "font.size": 10,
            "axes.titlesize": 10,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, SKY]),
            "legend.frameon": False,
            "legend.fontsize": 9,
            "image.cmap": SEQUENTIAL,
        }
    )


def axes(ax: Axes | None, figsize: tuple[float, float] = (7, 4)) -> Axes:
    """Return the caller's axes, or those of a new figure if ``ax`` is None."""
    if not isinstance(ax, Axes | None):
        raise InputError(
            f"ax={ax!r} must be matplotlib Axes. If you meant another argument, pass it by name, "
            "as in kind=."
        )
    if ax is None:
        _, ax = plt.subplots(figsize=figsize, layout="constrained")
    return ax


def literal(text: object) -> str:
    """Return the text with dollar signs escaped, so that matplotlib does not read it as maths."""
    return str(text).replace("$", r"\$")
