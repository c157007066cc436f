"""What was selected for a condition or contrast: its maps and its peaks."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ...study import RegionSpace, Space, SurfaceSpace
from ...study._notes import counted
from .._findings import Findings
from .._layers import Layer, layer_named
from .._place_tables import peak_rows
from .._rates import rule_of
from .._surface_peaks import surface_places
from .blocks import Block, Details, Section, Table, Tabs, Text, readable
from .brain import place_noun, show_map
from .colours import Scale

_MOST_PEAKS = 12
_MOST_TABS = 12


def activation_blocks(
    result: Findings, name: str, subject: str | None = None, *, probability: str | None = None
) -> list[Block]:
    """Show one name's selection, of either sign, with its peaks and its unthresholded maps.

    Args:
        result: Has a (voxels,) ``probability``, and ``sign`` or ``active``, of that name.
        name: The condition or contrast.
        subject: For one subject of many.
        probability: What the probability map means, if not the usual.
    """
    layer = layer_named(result, name, subject)
    stats, selected = layer.stats, np.asarray(layer.selected)
    label = layer.label(layer.main, result.units)
    probability = probability or layer.label("probability", result.units)
    rows = peak_rows(result, layer, _MOST_PEAKS)[:_MOST_PEAKS]
    peaks, step = rows["voxel"].to_numpy(), _resolution(result, name)
    scales: dict[str, tuple[str, Scale]] = {
        "probability": (probability, "probability"),
        "effect": (label, "signed"),
        "effect_sd": (f"Its posterior SD ({result.units})", "range"),
        "f_statistic": ("F", "range"),
    }
    whole = [
        show_map(result, stats[stat], title, scale=scale, through=peaks, count=6)
        for stat, (title, scale) in scales.items()
        if stat in stats
    ]
    summary = Text(_summary(result, layer, step))
    if not selected.any():
        return [summary, whole[0], Details("Other unthresholded maps", whole[1:])]
    what = "posterior mean effect" if layer.main == "effect" else label
    overlay = show_map(
        result,
        stats[layer.main],
        label,
        scale="activation",
        where=selected,
        through=peaks,
        projections=True,
        caption=f"The {what} in the selected {place_noun(result)}s; others are grey.",
    )
    columns = {label: stats[layer.main]} | (
        {"SD": stats["effect_sd"]} if "effect_sd" in stats else {}
    )
    table = peak_table(result.space, peaks, columns)
    if not isinstance(result.space, RegionSpace):
        table.frame[f"Extent ({place_noun(result)}s)"] = rows["size"].to_numpy()
    for stat, title in (("probability", probability), ("inclusion", layer.label("inclusion", ""))):
        if stat in stats:
            table.frame[title] = [probability_text(value, step) for value in stats[stat][peaks]]
    return [summary, overlay, table, Details("Unthresholded maps", whole)]


def _summary(result: Findings, layer: Layer, step: float) -> str:
    selected, chance = np.asarray(layer.selected), layer.stats["probability"]
    rule = rule_of(layer, str(layer.selection), result.fdr)
    against_null = layer.against_null if rule is None else rule.against_null
    if layer.is_inclusion or layer.selection == "active":
        return selection_sentence(result, selected, chance, step, against_null=against_null)
    chance = layer.stats.get("inclusion", np.maximum(chance, 1 - chance))
    text = selection_sentence(result, selected, chance, step, against_null=against_null)
    if selected.any():
        rising, falling = (np.sum(layer.stats["sign"] == sign) for sign in (1, -1))
        text += f" The effect is above zero in {rising:,} and below it in {falling:,}."
    if "active" in layer.stats and (count := int(layer.stats["active"].sum())):
        text += f" Asking only where it is above zero (the active map) selects {count:,}."
    return text


def named_blocks(
    result: Findings, names: Sequence[str], heading: str, blocks_of: Callable[[str], list[Block]]
) -> list[Block]:
    """An overview of several names and a tab for each, or for the fullest of very many."""
    if not names:
        return []
    shown = most_selected([layer_named(result, name) for name in names])
    blocks: list[Block] = [overview_table(result, names, heading)] if len(names) > 1 else []
    if len(shown) < len(names):
        text = f"Pictures follow for the {len(shown)} of {len(names)} that select the most."
        blocks.append(Text(text))
    return [*blocks, Tabs({str(one.name): blocks_of(str(one.name)) for one in shown})]


def most_selected(layers: Sequence[Layer]) -> list[Layer]:
    """As many layers as can each have a tab, in their own order."""
    counts = np.array([0 if one.selected is None else one.selected.sum() for one in layers])
    return [layers[row] for row in sorted(np.argsort(-counts, kind="stable")[:_MOST_TABS])]


def contrast_section(result: Findings) -> Section:
    """One tab per contrast, for results whose contrast maps are (voxels,)."""

    def blocks_of(name: str) -> list[Block]:
        return [contrast_question(result, name), *activation_blocks(result, name)]

    return Section("Contrasts", named_blocks(result, list(result.contrasts), "Contrast", blocks_of))


def contrast_question(result: Findings, name: str) -> Text:
    """What a contrast's selection is evidence of."""
    expression, layer = result.contrasts[name], layer_named(result, name)
    if "effect" not in layer.stats:
        return Text(f"The evidence that any of these is not zero: {expression}.")
    claim = "is not zero" if layer.selection == "sign" else "> 0"
    return Text(f"The evidence that {expression} {claim}.")


def overview_table(result: Findings, names: Sequence[str], heading: str) -> Table:
    """One row per condition or contrast: how much is selected, and where it is strongest."""
    rows, voxels, layers = [], [], [layer_named(result, name) for name in names]
    for layer in layers:
        values = layer.stats[layer.main][layer.selected]
        signs = [np.sum(values > 0), np.sum(values < 0)] if layer.main == "effect" else [None] * 2
        voxels.append(layer.strongest if values.size else None)
        top = place_name(result.space, layer.strongest) if values.size else None
        rows.append((layer.name, values.size, *signs, top))
    selected = f"Selected {place_noun(result)}s"
    columns = [heading, selected, "With a rise", "With a fall", "Strongest at"]
    caption = "Of the means over the session." * any(layer.is_average for layer in layers)
    return Table(pd.DataFrame(rows, columns=columns), caption, voxels, names)


def selection_sentence(
    result: Findings,
    selected: np.ndarray,
    probability: np.ndarray,
    step: float = 0.001,
    *,
    against_null: bool = False,
) -> str:
    """Say how much was selected, at what threshold, and how much of it is expected to be false."""
    noun, rate = place_noun(result), f"a false discovery rate of {result.fdr:g}"
    if not selected.any():
        highest = probability_text(np.nanmax(probability), step)
        return f"No {noun} is selected at {rate}. The highest probability is {highest}."
    count, kept = int(selected.sum()), probability[selected].astype(float)
    expected = (1 - kept).sum()
    claim = "The model expects {} of them to be false."
    if against_null:
        expected, claim = count * (result.fdr or 0), "That rate allows {} of them to be false."
    return (
        f"Selected at {rate}: {count:,} of {counted(selected.size, noun)} "
        f"({readable(100 * count / selected.size)}%), whose lowest probability is "
        f"{probability_text(kept.min(), step)}. "
        + claim.format(f"about {expected:,.0f}" if expected >= 1 else "less than one")
    )


def peak_table(space: Space, peaks: np.ndarray, columns: dict[str, np.ndarray]) -> Table:
    """List peaks with their places in mm and the (voxels,) values in ``columns``."""
    values = {label: np.asarray(column)[peaks] for label, column in columns.items()}
    if isinstance(space, RegionSpace):
        frame = pd.DataFrame({"Region": [space.names[peak] for peak in peaks], **values})
        return Table(frame, "The selected regions with the largest effects for their SD.")
    position = np.rint(space.coordinates[peaks]).astype(int)
    frame = pd.DataFrame(position, columns=["x (mm)", "y (mm)", "z (mm)"])
    if isinstance(space, SurfaceSpace):
        places = pd.DataFrame(surface_places(space, peaks)).rename(columns=str.capitalize)
        places["Vertex"] = [None if pd.isna(one) else str(one) for one in places["Vertex"]]
        frame = pd.concat([places, frame], axis=1)
        caption = "The strongest peaks, in the mesh's own coordinates. Vertices count from 0."
    else:
        frame["Voxel"] = [", ".join(map(str, index)) for index in space.indices[peaks]]
        caption = "The strongest peaks, in the scans' own coordinates. Voxel indices count from 0."
    frame = pd.concat([frame, pd.DataFrame(values)], axis=1)
    return Table(frame, caption, np.asarray(peaks).tolist())


def place_name(space: Space, voxel: int) -> str:
    """A region's name, a vertex's number, or a voxel's coordinates."""
    if isinstance(space, SurfaceSpace):
        return space.place_name(voxel)
    if isinstance(space, RegionSpace):
        return space.names[voxel]
    return f"({', '.join(readable(round(part)) for part in space.coordinates[voxel])}) mm"


def probability_text(probability: float, step: float = 0.001) -> str:
    """Three decimals, without ever claiming to be within ``step`` of certainty."""
    if 0.99 * step <= probability <= 1 - 0.99 * step:
        return f"{probability:.3f}"
    return f"> {1 - step:.3f}" if probability > 0.5 else f"< {step:.3f}"


def _resolution(result: Findings, name: str) -> float:
    """A contrast's probability may be a share of few draws."""
    if name in result.contrasts and "draws" in result.groups.get("effects", ()):
        return max(0.001, 1 / result.groups["effects"].sizes["sample"])
    return 0.001
