"""One map as a matplotlib figure for a paper, in the user's own fonts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure

from ...study import InputError, RegionSpace, SurfaceSpace
from .._findings import Findings
from .._layers import Layer
from . import plots
from .blocks import readable
from .colours import PALETTES, limits_of
from .cortex import subcortex_of, views_of
from .planes import SIDES, Planes, greys, other_axes, planes_of

_WIDTH = 7.0  # inches: two columns of a journal
_MOST_REGIONS = 40


def draw(result: Findings, layer: Layer, at: Sequence[float] | None) -> Figure:
    """See :meth:`Result.plot`."""
    if isinstance(result.space, RegionSpace):
        figure = _regions(result, result.space, layer)
    elif isinstance(result.space, SurfaceSpace):
        figure = _surface(result, result.space, layer, at)
    else:
        figure = _volume(result, layer, at)
    title = ", ".join(filter(None, (layer.name, layer.subject)))
    title += f" (FDR {result.fdr:g})" if layer.selection else ""
    figure.suptitle(title, x=0.01, ha="left", fontsize=10, parse_math=False)
    return figure


class _Paint(NamedTuple):
    """(voxels,) values, NaN where none is shown, and their colours."""

    values: np.ndarray
    palette: Colormap
    scale: Normalize


def _paint(layer: Layer) -> _Paint:
    values = layer.stats[layer.main]
    values = np.where(layer.selected if layer.selection else values != 0, values, np.nan)  # type: ignore[arg-type]
    known = values[np.isfinite(values)]
    low, high = limits_of(known, "activation")
    palette = PALETTES["activation"]
    if not (known < 0).any():
        low, palette = 0, ListedColormap(palette(np.linspace(0.51, 1, 128)))
    return _Paint(values, palette, Normalize(low, high))


def _volume(result: Findings, layer: Layer, at: Sequence[float] | None) -> Figure:
    planes, paint = planes_of(result), _paint(layer)
    point = result.space.coordinates[layer.strongest] if at is None else at  # type: ignore[index]
    place = _place(planes, point)
    _, widths, heights = _cuts(planes)
    tall = min(4.5, 0.86 * _WIDTH * heights.max() / widths.sum())
    figure = pyplot.figure(figsize=(_WIDTH, tall + 0.6), layout="compressed")
    axes = figure.subplots(1, len(widths), width_ratios=list(widths), squeeze=False)[0]
    _draw_planes(list(axes), result, place, paint)
    _add_colour_bar(figure, paint, layer.label(layer.main, result.units))
    return figure


def _surface(
    result: Findings, space: SurfaceSpace, layer: Layer, at: Sequence[float] | None
) -> Figure:
    """A row of views of the cortex, and under it three planes through any subcortex."""
    views, below, paint = views_of(space), subcortex_of(result), _paint(layer)
    if below is None and at is not None:
        raise InputError("at places the planes through voxels, and this result has none.")
    if below is not None:
        voxels, numbers = below
        shown = np.isfinite(paint.values[numbers])
        strongest = np.lexsort((layer.strength[numbers], shown))[-1]
        point = space.coordinates[numbers[strongest]] if at is None else at
        place = _place(planes_of(voxels), point)
    heights = [min(2.4, 0.2 + 0.65 * _WIDTH / len(views))] if views else []
    heights += [2.4] if below else []
    figure = pyplot.figure(figsize=(_WIDTH, sum(heights) + 0.5), layout="constrained")
    rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    columns = rows[0].subgridspec(1, max(len(views), 1))
    for column, view in enumerate(views):
        own = figure.add_subplot(columns[column])
        painted = np.append(paint.values, np.nan)[view.number]
        colours = np.dstack([view.shade] * 3 + [view.shade > 0])
        colours[np.isfinite(painted)] = paint.palette(paint.scale(painted[np.isfinite(painted)]))
        own.imshow(colours)
        own.set(xticks=[], yticks=[], frame_on=False)
        own.set_xlabel(view.label, fontsize=9)
    if below is not None:
        widths = _cuts(planes_of(voxels))[1]
        columns = rows[-1].subgridspec(1, len(widths), width_ratios=widths)
        axes = [figure.add_subplot(columns[column]) for column in range(len(widths))]
        _draw_planes(axes, voxels, place, paint._replace(values=paint.values[numbers]))
    _add_colour_bar(figure, paint, layer.label(layer.main, result.units))
    return figure


def _cuts(planes: Planes) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The axes to cut across, and those slices' widths and heights in mm."""
    sides, cuts = planes.spacing * planes.voxel.shape, planes.flat[-1:] or [0, 1, 2]
    widths, heights = np.transpose([sides[list(other_axes(axis))] for axis in cuts])
    return cuts, widths, heights


def _draw_planes(axes: Sequence[Axes], result: Findings, place: np.ndarray, paint: _Paint) -> None:
    planes = planes_of(result)
    cuts, widths, heights = _cuts(planes)
    background, world = greys(result, planes), planes.affine @ [*place, 1]
    for own, axis, width, height in zip(axes, cuts, widths, heights, strict=True):
        frame: dict[str, Any] = {"origin": "lower", "extent": (0, width, 0, height)}
        grey = planes.anatomy_slice(axis, place[axis])
        grey = background.take(place[axis], axis) if grey is None else grey
        own.imshow(grey.T, cmap="gray", vmin=0, vmax=330, interpolation="bilinear", **frame)
        painted = np.append(paint.values, np.nan)[planes.voxel.take(place[axis], axis)]
        own.imshow(painted.T, paint.palette, paint.scale, interpolation="none", **frame)
        margin = (heights.max() - height) / 2
        own.set(xticks=[], yticks=[], ylim=(-margin, height + margin), facecolor="black")
        own.set_xlabel(f"{'xyz'[axis]} = {readable(round(world[axis]))} mm", fontsize=9)
        _mark_sides(own, SIDES[axis])


def _add_colour_bar(figure: Figure, paint: _Paint, label: str) -> None:
    known = paint.scale(paint.values[np.isfinite(paint.values)])
    if known.size:
        ends = ("neither", "min", "max", "both")[(known.min() < 0) + 2 * (known.max() > 1)]
        colours = ScalarMappable(paint.scale, paint.palette)
        bar = figure.colorbar(colours, ax=figure.axes, pad=0.015, aspect=15, extend=ends)
        bar.set_label(label, fontsize=8, parse_math=False)
        bar.ax.tick_params(labelsize=8)


def _place(planes: Planes, point: Sequence[float]) -> np.ndarray:
    if np.shape(point) != (3,) or np.asarray(point).dtype.kind not in "iuf":
        raise InputError(f"at must be three numbers, (x, y, z) in mm, not {point!r}.")
    place = np.rint(planes.place(np.asarray(point))[0])
    if not np.all((place >= 0) & (place < planes.voxel.shape)):
        raise InputError(f"{point!r} is outside the scans. Give (x, y, z) in mm, not indices.")
    return place.astype(int)


def _mark_sides(axes: Axes, sides: tuple[str, str]) -> None:
    for side, x, align in zip(sides, (0.02, 0.98), ("left", "right"), strict=True):
        axes.text(
            x, 0.98, side, color="white", size=8, ha=align, va="top", transform=axes.transAxes
        )


def _regions(result: Findings, space: RegionSpace, layer: Layer) -> Figure:
    """Each region's effect and 95% interval; the selected ones in colour."""
    listed = np.sort(np.argsort(-layer.strength, kind="stable")[:_MOST_REGIONS])
    values = layer.stats[layer.main][listed]
    selected = np.ones(len(listed), bool) if layer.selected is None else layer.selected[listed]
    colours = np.where(selected, np.where(values < 0, *plots.COLOURS[:2]), plots.GREY)
    figure = pyplot.figure(figsize=(_WIDTH, 1 + 0.2 * len(listed)), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(listed))
    axes.axvline(0, color=plots.GREY, linewidth=0.8)
    label = layer.label(layer.main, result.units)
    if layer.main == "effect" and "effect_sd" in layer.stats:
        reach = 1.96 * layer.stats["effect_sd"][listed]
        axes.hlines(rows, values - reach, values + reach, colors=colours.tolist())
        label += ", ± 1.96 SD"
    if len(listed) < space.size:
        label += f"; the strongest {len(listed)} of {space.size:,} regions"
    axes.scatter(values, rows, s=16, c=colours)
    names = [plots.shortened(space.names[region], 40) for region in listed]
    axes.set_yticks(rows, names, fontsize=8, parse_math=False)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.set_xlabel(label, fontsize=9, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure
