"""The section on an atlas's regions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...study._notes import counted
from .._findings import Findings
from .._layers import Layer
from .._place_tables import averaged_stats, region_rows
from .activation import most_selected
from .blocks import Block, Section, Table, Tabs, Text, readable
from .brain import place_noun

_MOST_ROWS = 200


def atlas_section(result: Findings, layers: Sequence[Layer]) -> Section:
    """Per name and region, the share selected and the mean effect."""
    layers = [layer for layer in layers if layer.subject is None]
    if "atlas" not in result.groups or not layers:
        return Section("Regions", [])
    atlas = result.groups["atlas"]
    text = (
        f"The mask meets {counted(atlas.sizes['label'], 'region')} of {atlas.attrs['source']}, "
        f"which cover {readable(100 * np.mean(atlas['region'].values >= 0))}% of it. The file "
        f"atlas.tsv lists every region for every map. {atlas.attrs['notes']}"
    )
    tabs = Tabs({str(layer.name): [_table(result, layer)] for layer in most_selected(layers)})
    return Section("Regions", [Text(text), tabs])


def _table(result: Findings, layer: Layer) -> Block:
    rows = region_rows(result, layer)
    rows = rows.sort_values(["selected_fraction", "effect"], key=abs, ascending=False)[:_MOST_ROWS]
    centre, _ = averaged_stats(layer)
    is_effect = centre in ("effect", "estimate")
    columns = {
        "Region": rows["region"],
        f"{place_noun(result).capitalize()}s": rows["size"],
        "Selected (%)": 100 * rows["selected_fraction"].astype(float).round(3),
        f"Mean effect ({result.units})" if is_effect else "Mean": rows["effect"],
        "95% interval, from": rows["lower"],
        "to": rows["upper"],
    }
    caption = f"Means are over all of a region's {place_noun(result)}s, selected or not"
    caption += ", of the unshrunk estimates." if centre == "estimate" else "."
    if rows["lower"].notna().any():
        caption += (
            " The interval holds however strongly neighbours' errors are correlated, so it is "
            "cautious for large regions. It is not corrected for the number of regions."
        )
    strongest = pd.Series(layer.strength).groupby(result.groups["atlas"]["region"].values).idxmax()
    frame = pd.DataFrame(columns).dropna(axis=1, how="all")
    return Table(frame, caption, strongest.loc[rows.index].tolist())
