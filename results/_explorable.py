"""Looking at a result from Python: figures, the viewer, tables of places, and Jupyter."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..study import InputError
from ._anatomy import read_anatomy
from ._findings import Findings
from ._layers import layer_named
from ._place_tables import place_tables
from ._rates import at_rate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._report.notebook import View


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class Explorable(Findings):
    """The methods of :class:`Result` that show it."""

    def add_anatomy(
        self, *, background: Any = None, atlas: Any = None, atlas_names: Any = None
    ) -> None:
        """Give the result a background or an atlas, which its plots, tables and report then use.

        Args:
            background: An image on any grid, such as the subject's T1, registered to the scans.
            atlas: A 3D image of whole-number labels on any grid, 0 where there is no region.
                For surfaces, a ``.dlabel.nii`` or ``.label.gii`` file, which names its own labels.
            atlas_names: A table, or its path, with the columns ``index`` and ``name``.

        Raises:
            InputError: A file is unfit, or does not overlap the scans.
        """
        self.groups |= read_anatomy(background, atlas, atlas_names).groups(self.space)

    def plot(
        self,
        name: str | None = None,
        subject: str | None = None,
        *,
        fdr: float | None = None,
        at: Sequence[float] | None = None,
    ) -> "Figure":
        """Draw the selected effects on three planes or on the cortex, or regions' intervals.

        Args:
            name: A condition or contrast; by default the first.
            subject: For a subject's own map in a result of many subjects.
            fdr: A false discovery rate other than the fit's.
            at: (x, y, z) in mm, where the planes cross; by default the strongest peak.

        Returns:
            A pyplot figure, seven inches wide.
        """
        from ._report.figure import draw

        result = at_rate(self, fdr)
        return draw(result, layer_named(result, name, subject), at)

    def view(self, name: str | None = None, subject: str | None = None) -> "View":
        """Return the report's viewer for one condition or contrast, or by default for all.

        It displays in Jupyter; elsewhere, its ``save(path)`` writes a page for a browser.
        """
        from ._report.notebook import view

        is_one = name is not None or subject is not None
        return view(self, layer_named(self, name, subject) if is_one else None)

    def cluster_table(self, *, fdr: float | None = None) -> pd.DataFrame:
        """Return what ``clusters.tsv`` holds: a row per peak, at the fit's rate or at ``fdr``."""
        tables = place_tables(at_rate(self, fdr))
        if "clusters" not in tables:
            raise InputError(f"A {self.model} result selects nothing, so it has no clusters.")
        return tables["clusters"]

    def atlas_table(self, *, fdr: float | None = None) -> pd.DataFrame:
        """Return what ``atlas.tsv`` holds: per region, the share selected and the mean effect."""
        tables = place_tables(at_rate(self, fdr))
        if "atlas" not in tables:
            raise InputError("This result has no atlas. Give it one with add_anatomy(atlas=...).")
        return tables["atlas"]

    def _repr_html_(self) -> str:
        from ._report.notebook import summary

        return summary(self)
