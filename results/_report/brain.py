"""Maps as brain slices, as views of the cortex, or as bars for regions.

A slice is a palette PNG with one pixel per voxel, which the browser enlarges. That shows the
voxels as they are, and takes a millisecond where a matplotlib figure takes a hundred.
"""

import dataclasses
import io
from collections.abc import Sequence

import numpy as np
from matplotlib.colors import to_hex
from PIL import Image

from ...study import RegionSpace, SurfaceSpace
from ...study._spaces import space as spaces
from .._findings import Findings
from .blocks import Block, aligned, data_address, readable
from .colours import Legend, Scale, paint, paint_categories
from .cortex import CortexView, subcortex_of, views_of
from .planes import SIDES, Planes, mean_scan, other_axes, planes_of

_GREYS = 96  # the first rows of a picture's palette; row 0 is transparent
_MOST_BARS = 60
_SUBCORTICAL_SLICES = 6


@dataclasses.dataclass(frozen=True)
class Panel:
    """One picture. Its size, and the ``points`` measured from its top left, are in mm."""

    source: str
    width: float
    height: float
    label: str
    sides: tuple[str, str]
    points: np.ndarray
    anatomy: str = ""
    is_smooth: bool = False


@dataclasses.dataclass(frozen=True)
class Slices(Block):
    """A map on the brain; made by :func:`show_map`."""

    projections: list[Panel]
    panels: list[Panel]
    legend: Legend | None
    caption: str


@dataclasses.dataclass(frozen=True)
class Bars(Block):
    """A map on regions, as rows of (name, value, colour, start %, length %)."""

    rows: list[tuple[str, str, str, float, float]]
    label: str
    caption: str


def place_noun(result: Findings) -> str:
    """What a result's maps are made of: ``"voxel"``, ``"grayordinate"`` or ``"region"``."""
    return spaces.place_noun(result.space)


def show_map(
    result: Findings,
    values: np.ndarray,
    label: str,
    *,
    scale: Scale = "signed",
    limits: tuple[float, float] | None = None,
    order: Sequence[int] | None = None,
    where: np.ndarray | None = None,
    through: Sequence[int] | np.ndarray = (),
    count: int = 12,
    projections: bool = False,
    points: np.ndarray | None = None,
    caption: str = "",
) -> Block:
    """Show a map: on slices of a volume, on the cortex and subcortex, or as bars for regions.

    Args:
        result: Gives the space and the grey background.
        values: (voxels,).
        label: What the values are, with their units.
        scale: ``"signed"`` (blue, white, red), ``"activation"`` (signed and bright, for use with
            ``where``), ``"probability"`` (0 to 1), ``"range"`` or ``"categories"`` (from 1).
        limits: The ends of the colour bar, or of the bars' axis; by default taken from the map.
        order: All the categories, if they have an order that their colours should follow.
        where: (voxels,) booleans. The other voxels show the background.
        through: Voxels, most important first, that slices should pass through.
        count: The most slices to show.
        projections: Add three views through the whole volume, so that no voxel is missed.
        points: (n, 3) places in mm, marked on their slices and on the projections.
        caption: A sentence under the picture.
    """
    values = np.asarray(values, float)
    shown = np.isfinite(values) & (True if where is None else np.asarray(where, bool))
    if scale == "categories":
        levels, palette, legend = paint_categories(values[shown].astype(int), order, label)
    else:
        levels, palette, legend = paint(values[shown], scale, limits, label)
    palette = np.r_[np.repeat(np.linspace(0, 1, _GREYS)[:, None], 3, axis=1), palette]
    inks = np.zeros(len(values), np.uint8)
    inks[shown] = _GREYS + levels
    if isinstance(result.space, RegionSpace):
        return _bars(result.space, values, shown, palette[inks], scale, limits, label, caption)
    dimming, legend_shown = 1 if scale == "activation" else 0.6, legend if shown.any() else None
    overviews, is_overlay = [], where is not None
    if isinstance(result.space, SurfaceSpace):
        overviews = [_cortex(view, inks, palette, dimming) for view in views_of(result.space)]
        if (below := subcortex_of(result)) is None:
            return Slices(overviews, [], legend_shown, caption)
        result, numbers = below
        values, shown, inks = values[numbers], shown[numbers], inks[numbers]
        through = np.concatenate([np.flatnonzero(numbers == one) for one in (*through, -1)])
        count, projections, is_overlay = min(count, _SUBCORTICAL_SLICES), False, True
    planes = planes_of(result)
    on_anatomy = is_overlay and planes.anatomy is not None
    if not on_anatomy and not shown.all():
        inks[~shown] = _grey_ink(dimming * mean_scan(result)[~shown])
    places = planes.place(np.zeros((0, 3)) if points is None else points)
    canvas = _Canvas(planes, np.append(inks, np.uint8(0)), palette, places)
    wanted = planes.place(np.asarray(result.space.coordinates)[np.asarray(through, int)])
    panels = [canvas.slice(cut, dimming if on_anatomy else 0) for cut in canvas.cuts(count, wanted)]
    if projections and not planes.flat:
        strength = np.append(np.where(shown, np.abs(values), -1), -1).astype(np.float32)
        overviews = [canvas.projection(strength[planes.voxel], axis) for axis in range(3)]
    return Slices(overviews, panels, legend_shown, caption)


def _cortex(view: CortexView, inks: np.ndarray, palette: np.ndarray, dimming: float) -> Panel:
    painted = np.append(inks, np.uint8(0))[view.number]
    # Few greys make a small file, and a page holds this picture many times.
    bare = _grey_ink(dimming * np.ceil(24 * view.shade) / 24)
    source = _png(np.where(painted > 0, painted, bare), palette)
    height, width = view.shade.shape
    return Panel(source, width, height, view.label, view.sides, np.zeros((0, 2)), is_smooth=True)


def _png(inks: np.ndarray, palette: np.ndarray) -> str:
    image, file = Image.fromarray(inks.astype(np.uint8)), io.BytesIO()
    image.putpalette(np.rint(255 * palette).astype(np.uint8).tobytes())
    image.save(file, "png", compress_level=3, transparency=0)
    return data_address(file.getvalue(), "image/png")


@dataclasses.dataclass(frozen=True)
class _Canvas:
    """A map ready to be cut: each voxel's row of the palette, then 0 for outside the mask."""

    planes: Planes
    inks: np.ndarray
    palette: np.ndarray
    points: np.ndarray

    @property
    def axis(self) -> int:
        return self.planes.flat[-1] if self.planes.flat else 2

    def cuts(self, count: int, wanted: np.ndarray) -> list[int]:
        """Evenly spaced slices, each moved to a wanted place if one is near."""
        area = (self.planes.voxel >= 0).sum(other_axes(self.axis))
        filled = np.flatnonzero(area)
        if len(filled) <= count:
            return list(filled)
        broad = np.flatnonzero(area >= 0.2 * area.max())
        among = broad if len(broad) >= count else filled
        even = among[((np.arange(count) + 0.5) * len(among) / count).astype(int)]
        cuts = even.copy()
        for cut in np.rint(wanted[::-1, self.axis]).astype(int):
            cuts[np.abs(even - cut).argmin()] = cut
        return list(np.unique(cuts))

    def slice(self, cut: int, anatomy_brightness: float) -> Panel:
        axis, planes = self.axis, self.planes
        centre = (np.array(planes.voxel.shape) - 1) / 2
        centre[axis] = cut
        label = f"{'xyz'[axis]} = {readable(round(planes.affine[axis] @ [*centre, 1]))}"
        points = self.points[np.rint(self.points[:, axis]) == cut]
        panel = self._panel(self.inks[planes.voxel.take(cut, axis)], axis, label, points)
        if not anatomy_brightness or (grey := planes.anatomy_slice(axis, cut)) is None:
            return panel
        file = io.BytesIO()
        pixels = (0.75 * anatomy_brightness * np.rot90(grey)).astype(np.uint8)
        Image.fromarray(pixels).save(file, "jpeg", quality=85)
        return dataclasses.replace(panel, anatomy=data_address(file.getvalue(), "image/jpeg"))

    def projection(self, strength: np.ndarray, axis: int) -> Panel:
        """The strongest voxel along each line of sight, over the brain's shadow."""
        strongest = strength.argmax(axis, keepdims=True)
        voxel = np.take_along_axis(self.planes.voxel, strongest, axis).squeeze(axis)
        depth = self.planes.depths[axis]
        shadow = np.where(depth > 0, _grey_ink(0.14 + 0.3 * depth / depth.max()), 0)
        inks = np.where(self.inks[voxel] >= _GREYS, self.inks[voxel], shadow)
        label = ("from the side", "from behind", "from above")[axis]
        return self._panel(inks, axis, label, self.points)

    def _panel(self, inks: np.ndarray, axis: int, label: str, points: np.ndarray) -> Panel:
        plane = list(other_axes(axis))
        width, height = self.planes.spacing[plane] * inks.shape
        across, up = ((points[:, plane] + 0.5) * self.planes.spacing[plane]).T
        source = _png(np.rot90(inks), self.palette)
        return Panel(source, width, height, label, SIDES[axis], np.c_[across, height - up])


def _grey_ink(grey: np.ndarray) -> np.ndarray:
    return np.rint(grey * (_GREYS - 1)).astype(np.uint8)


def _bars(
    space: RegionSpace,
    values: np.ndarray,
    shown: np.ndarray,
    colours: np.ndarray,
    scale: Scale,
    limits: tuple[float, float] | None,
    label: str,
    caption: str,
) -> Bars:
    listed = np.flatnonzero(np.isfinite(values))
    if len(listed) > _MOST_BARS:
        listed = listed[np.lexsort((-np.abs(values[listed]), ~shown[listed]))][:_MOST_BARS]
        caption = f"The top {_MOST_BARS} of {space.size:,} regions; regions.tsv has all. {caption}"
    lengths = np.ones(space.size) if scale == "categories" else values
    ends = np.array(limits or ((0, 1) if scale == "probability" else lengths[listed]), float)
    low, high = ends.min(initial=0), ends.max(initial=0)  # bars start at zero
    lengths, span = lengths.clip(low, high), (high - low) or 1
    plain = np.where(values < 0, "#3c7fc4", "#d9532c")
    rows = [
        (
            space.names[region],
            text,
            "#c3c9d0"
            if not shown[region]
            else (to_hex(colours[region]) if scale == "categories" else plain[region]),
            100 * (min(lengths[region], 0) - low) / span,
            100 * abs(lengths[region]) / span,
        )
        for region, text in zip(listed, aligned(values[listed]), strict=True)
    ]
    return Bars(rows, label, caption)
