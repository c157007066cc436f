"""Charts in the report's style, drawn without pyplot and without changing matplotlib's state."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from .blocks import Picture, data_address

# Okabe and Ito's colours, which people with colour-blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#b5a800")
GREY = "#8b939c"

_SVG_DPI = 72
_STYLE = {
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,  # placing a title automatically is slow
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "boldjax",
    "text.parse_math": False,  # a $ in a name is a dollar
    "xtick.color": GREY,
    "xtick.labelcolor": "#333333",
    "ytick.color": GREY,
    "ytick.labelcolor": "#333333",
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Use the report's style, whatever the user's own; the page is built inside this."""
    settings: dict[Any, Any] = dict(matplotlib.rcParamsDefault.items())
    del settings["backend"]  # the one setting that a context does not restore
    settings.update(_STYLE)
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def figure(
    rows: int = 1, columns: int = 1, *, height: float = 2.4, width: float = 10.0, **options: Any
) -> tuple[Figure, np.ndarray]:
    """Start a chart. Each pair of axes costs about 50 ms, so use few.

    Args:
        rows: Rows of axes.
        columns: Columns of axes.
        height: Inches per row.
        width: Inches in all; the page is 10 wide.
        options: Passed to ``Figure.subplots``, such as ``sharex``.

    Returns:
        The figure, and its axes as a flat array.
    """
    chart = Figure((width, rows * height), layout="constrained")
    return chart, chart.subplots(rows, columns, squeeze=False, **options).ravel()


def picture(chart: Figure, caption: str = "") -> Picture:
    """Finish a chart. Give artists with many thousands of marks ``rasterized=True``."""
    # Left to lay the chart out, ``savefig`` would draw it twice.
    if layout := chart.get_layout_engine():
        FigureCanvasSVG(chart)
        chart.set_dpi(_SVG_DPI)
        layout.execute(chart)
        chart.set_layout_engine(None)
    file = io.StringIO()
    chart.savefig(file, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    drawing = re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", " ", file.getvalue())  # not XML
    return Picture(data_address(drawing.encode(errors="replace"), "image/svg+xml"), caption)


def shortened(name: str, length: int = 28) -> str:
    """Cut a name that would crowd out the chart it labels."""
    return name if len(name) <= length else f"{name[: length - 1]}…"
