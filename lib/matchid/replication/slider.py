"""A slider that switches a figure between frames, which are drawn when the book is built.

The HTML element holds the frames and the JavaScript, so it needs no server and no other file.
"""

import base64
import io
import json
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HANDLER = (
    "const [label, source] = JSON.parse(this.dataset.frames)[this.value];"
    "const image = this.closest('figure').querySelector('img');"
    "image.src = source; image.closest('a')?.removeAttribute('href');"
    "this.nextElementSibling.textContent = label; this.setAttribute('aria-valuetext', label)"
)


def frame_source(figure: "Figure") -> str:
    """Return a figure as a data URL, and close the figure."""
    import matplotlib.pyplot as plt

    image = io.BytesIO()
    figure.savefig(image, format="webp", dpi=150, facecolor="white", pil_kwargs={"quality": 85})
    plt.close(figure)
    return "data:image/webp;base64," + base64.b64encode(image.getvalue()).decode()


def slider_html(frames: Mapping[str, str], control: str, start: int) -> str:
    """Return the HTML of a slider that changes the image of the enclosing ``<figure>``."""
    label = escape(list(frames)[start])
    return (
        f'<div class="slider"><span>{escape(control)}:</span> <input type="range" min="0" '
        f'max="{len(frames) - 1}" value="{start}" autocomplete="off" aria-valuetext="{label}" '
        f'aria-label="{escape(control)}" data-frames="{escape(json.dumps(list(frames.items())))}" '
        f'oninput="{_HANDLER}"> <output>{label}</output></div>'
    )
