"""What was selected for a condition or contrast: its maps and its peaks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...study import RegionSpace, Space
from ...study._notes import counted
from .._findings import Findings
from .._selection import find_peak_voxels
from .blocks import Block, Details, Section, Table, Tabs, Text, readable
from .brain import place_noun, show_map

_MOST_PEAKS = 12


def activation_blocks(
    result: Findings, name: str, subject: str | None = None, *, probability: str = "P(effect > 0)"
) -> list[Block]:
    """Show the ``active``, ``probability``, ``effect`` and ``effect_sd`` maps of one name.

    Args:
        result: Has those four maps, each (voxels,).
        name: The condition or contrast.
        subject: For one subject of many.
        probability: What the probability map means, in a word or two.
    """
    active, chance, effect, sd = (
        result.values(stat, name, subject)
        for stat in ("active", "probability", "effect", "effect_sd")
    )
    selected, label = active > 0, f"Effect ({result.units})"
    peaks = _peaks(result, name, subject, _MOST_PEAKS)
    whole = [
        show_map(result, chance, probability, scale="probability", through=peaks),
        show_map(result, effect, label, through=peaks),
        show_map(result, sd, f"Its posterior SD ({result.units})", scale="range", through=peaks),
    ]
    step = _resolution(result, name)
    summary = Text(selection_sentence(result, selected, chance, step))
    if not selected.any():
        return [summary, whole[0], Details("The effect and its uncertainty", whole[1:])]
    caption = f"The posterior mean effect in the selected {place_noun(result)}s; others are grey."
    overlay = show_map(
        result,
        effect,
        label,
        scale="activation",
        where=selected,
        through=peaks,
        projections=True,
        caption=caption,
    )
    table = peak_table(result.space, peaks, {label: effect, "SD": sd}, selected=selected)
    table.frame[probability] = [probability_text(value, step) for value in chance[peaks]]
    return [
        summary,
        overlay,
        table,
        Details("Unthresholded maps: probability, effect and uncertainty", whole),
    ]


def contrast_section(result: Findings) -> Section:
    """One tab per contrast, for results whose contrast maps are (voxels,)."""
    panels = {
        name: [Text(f"The evidence that {expression} > 0."), *activation_blocks(result, name)]
        for name, expression in result.contrasts.items()
    }
    return Section("Contrasts", [Tabs(panels)] if panels else [])


def overview_table(result: Findings, names: Sequence[str], heading: str) -> Table:
    """One row per condition or contrast: how much is selected, and where it is strongest."""
    rows = []
    for name in names:
        effect = result.values("effect", name)[result.values("active", name) > 0]
        top = [place_name(result.space, peak) for peak in _peaks(result, name, None, 1)]
        rows.append(
            (name, effect.size, np.sum(effect > 0), np.sum(effect < 0), top[0] if top else None)
        )
    selected = f"Selected {place_noun(result)}s"
    columns = [heading, selected, "With a rise", "With a fall", "Strongest at"]
    return Table(pd.DataFrame(rows, columns=columns))


def _peaks(result: Findings, name: str, subject: str | None, count: int) -> np.ndarray:
    active, effect, sd = (
        result.values(s, name, subject) for s in ("active", "effect", "effect_sd")
    )
    return find_peak_voxels(result.space, np.abs(effect) / np.maximum(sd, 1e-30), active > 0, count)


def selection_sentence(
    result: Findings, selected: np.ndarray, probability: np.ndarray, step: float = 0.001
) -> str:
    """Say how much was selected, at what threshold, and how much of it is expected to be false."""
    noun, rate = place_noun(result), f"a false discovery rate of {result.fdr:g}"
    if not selected.any():
        highest = probability_text(np.nanmax(probability), step)
        return f"No {noun} is selected at {rate}. The highest probability is {highest}."
    count, kept = int(selected.sum()), probability[selected].astype(float)
    expected = (1 - kept).sum()
    claim = "The model expects {} of them to be false."
    if "effects" in result.groups and result.groups["effects"].attrs.get("selection") == "null":
        expected, claim = count * (result.fdr or 0), "That rate allows {} of them to be false."
    return (
        f"Selected at {rate}: {count:,} of {counted(selected.size, noun)} "
        f"({readable(100 * count / selected.size)}%), whose lowest probability is "
        f"{probability_text(kept.min(), step)}. "
        + claim.format(f"about {expected:,.0f}" if expected >= 1 else "less than one")
    )


def peak_table(
    space: Space,
    peaks: np.ndarray,
    columns: dict[str, np.ndarray],
    *,
    selected: np.ndarray | None = None,
) -> Table:
    """List peaks with their places in mm and the (voxels,) values in ``columns``.

    With ``selected``, each also gets the size of the connected selection that it lies in.
    """
    values = {label: np.asarray(column)[peaks] for label, column in columns.items()}
    if isinstance(space, RegionSpace):
        frame = pd.DataFrame({"Region": [space.names[peak] for peak in peaks], **values})
        return Table(frame, "The selected regions with the largest effects for their SD.")
    position = np.rint(space.coordinates[peaks]).astype(int)
    frame = pd.DataFrame(position, columns=["x (mm)", "y (mm)", "z (mm)"])
    frame["Voxel"] = [", ".join(map(str, index)) for index in space.indices[peaks]]
    frame = pd.concat([frame, pd.DataFrame(values)], axis=1)
    if selected is not None:
        from scipy import ndimage

        volume = np.zeros(space.mask.shape, bool)
        volume[space.mask] = selected
        patch = ndimage.label(volume)[0][space.mask]
        frame["Extent (voxels)"] = np.bincount(patch)[patch[peaks]]
    return Table(
        frame,
        "The strongest local peaks of effect over SD, at least 12 mm apart, in the scans' own "
        "coordinates. Voxel indices count from 0.",
    )


def place_name(space: Space, voxel: int) -> str:
    """A region's name, or a voxel's coordinates."""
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
