"""What Jupyter shows: a result's summary, and the viewer by itself."""

import dataclasses
import html
import os
from pathlib import Path

from ...study import InputError
from .._findings import Findings
from .._layers import Layer, layers_of
from .activation import overview_table
from .page import overview
from .templating import template
from .viewer import viewer_of


@dataclasses.dataclass(frozen=True)
class View:
    """The viewer, as a page of its own in ``html``."""

    html: str = dataclasses.field(repr=False)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the page, which works offline, and return its path."""
        file = Path(path).expanduser()
        file.write_text(self.html, encoding="utf-8", errors="xmlcharrefreplace")
        return file

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles and names apart from the notebook's.
        style = "width: 100%; height: 700px; border: 0"
        return f'<iframe title="Viewer" style="{style}" srcdoc="{html.escape(self.html)}"></iframe>'


def view(result: Findings, layer: Layer | None) -> View:
    """The viewer of one layer, or of all."""
    viewer = viewer_of(result, [layer] if layer else layers_of(result))
    if viewer is None:
        raise InputError("The viewer needs a volume that is not all zero. Use plot instead.")
    return View(template("view.html").render(title="Viewer", block=viewer))


def summary(result: Findings) -> str:
    """A fragment of HTML: what was fitted, the warnings, and what was selected."""
    layers = [layer for layer in layers_of(result) if layer.subject is None]
    names = [str(layer.name) for layer in layers if layer.selected is not None]
    parts = overview(result)
    if names and result.fdr:
        parts.append(f"FDR {result.fdr:g}")
    if (r_hat := result.diagnostics.get("max_r_hat")) is not None:
        parts.append(f"largest R-hat {r_hat:.3f}")
    return template("summary.html").render(
        result=result,
        overview=parts,
        columns=overview_table(result, names, "Map").columns() if names else [],
        stats=dict.fromkeys(one.stat for one in result.maps),
    )
