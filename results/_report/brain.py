"""Maps as brain slices, or as bars for regions.

A slice is a PNG with one pixel per voxel, which the browser enlarges. That shows the voxels as
they are, and takes a millisecond where a matplotlib figure takes a hundred.
"""

import dataclasses
import io
from collections.abc import Sequence

import numpy as np
from matplotlib.colors import to_hex
from nibabel import orientations
from PIL import Image

from ...study import RegionSpace, VoxelSpace
from .._findings import Findings
from .blocks import Block, aligned, data_address, readable
from .colours import Legend, Scale, paint, paint_categories

_SIDES = (("P", "A"), ("L", "R"), ("L", "R"))  # of a slice across x, y or z
_MOST_BARS = 60


@dataclasses.dataclass(frozen=True)
class Panel:
    """One picture. Its size, and the ``points`` measured from its top left, are in mm."""

    source: str
    width: float
    height: float
    label: str
    sides: tuple[str, str]
    points: np.ndarray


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
    """What a result's maps are made of: ``"voxel"`` or ``"region"``."""
    return "region" if isinstance(result.space, RegionSpace) else "voxel"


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
    """Show a map: on slices of a volume, on the one slice there is, or as bars for regions.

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
    colours = _background(result) * (1 if scale == "activation" else 0.6)
    if scale == "categories":
        colours[shown], legend = paint_categories(values[shown].astype(int), order, label)
    else:
        colours[shown], legend = paint(values[shown], scale, limits, label)
    if isinstance(result.space, RegionSpace):
        return _bars(result.space, values, shown, colours, scale, limits, label, caption)
    view = _View(result.space, np.zeros((0, 3)) if points is None else points)
    panels = [view.slice(colours, cut) for cut in view.cuts(count, through)]
    strength = np.where(shown, np.abs(values), -1)
    is_deep = projections and min(view.voxel.shape) > 1
    overviews = [view.projection(colours, strength, axis) for axis in range(3) if is_deep]
    return Slices(overviews, panels, legend if shown.any() else None, caption)


class _View:
    """The mask's bounding box, turned so that its axes run to the right, the front and the top."""

    def __init__(self, space: VoxelSpace, points: np.ndarray) -> None:
        numbered = np.full(space.mask.shape, -1, np.int32)
        numbered[space.mask] = np.arange(space.size)
        turn = orientations.io_orientation(space.affine)
        if np.isnan(turn).any():  # a slice whose header gives it no thickness
            turn = orientations.io_orientation(np.eye(4))
        numbered = orientations.apply_orientation(numbered, turn)
        spans = [np.flatnonzero((numbered >= 0).any(_others(axis))) for axis in range(3)]
        corner = np.eye(4)
        corner[:3, 3] = [span[0] for span in spans]
        self.voxel = numbered[tuple(slice(span[0], span[-1] + 1) for span in spans)]
        self._affine = space.affine @ orientations.inv_ornt_aff(turn, space.mask.shape) @ corner
        self._spacing = np.linalg.norm(self._affine[:3, :3], axis=0)
        self._spacing[self._spacing == 0] = 1
        self._coordinates = space.coordinates
        self._points = self._place(points)
        flat = [axis for axis in range(3) if self.voxel.shape[axis] == 1]
        self._axis = flat[-1] if flat else 2

    def cuts(self, count: int, through: Sequence[int] | np.ndarray) -> list[int]:
        """Evenly spaced slices, each moved to a wanted voxel if one is near."""
        area = (self.voxel >= 0).sum(_others(self._axis))
        filled = np.flatnonzero(area)
        if len(filled) <= count:
            return list(filled)
        broad = np.flatnonzero(area >= 0.2 * area.max())
        among = broad if len(broad) >= count else filled
        even = among[((np.arange(count) + 0.5) * len(among) / count).astype(int)]
        wanted = self._place(self._coordinates[np.asarray(through, int)])[:, self._axis]
        cuts = even.copy()
        for cut in np.rint(wanted[::-1]).astype(int):
            cuts[np.abs(even - cut).argmin()] = cut
        return list(np.unique(cuts))

    def slice(self, colours: np.ndarray, cut: int) -> Panel:
        axis = self._axis
        centre = (np.array(self.voxel.shape) - 1) / 2
        centre[axis] = cut
        level = readable(round(self._affine[axis] @ [*centre, 1]))
        points = self._points[np.rint(self._points[:, axis]) == cut]
        voxel = self.voxel.take(cut, axis)
        return self._panel(colours[voxel], voxel >= 0, axis, f"{'xyz'[axis]} = {level}", points)

    def projection(self, colours: np.ndarray, strength: np.ndarray, axis: int) -> Panel:
        """The strongest voxel along each line of sight, over the brain's shadow."""
        strongest = np.append(strength, -2)[self.voxel].argmax(axis, keepdims=True)
        voxel = np.take_along_axis(self.voxel, strongest, axis).squeeze(axis)
        depth = (self.voxel >= 0).sum(axis)
        shadow = (0.14 + 0.3 * depth / depth.max())[..., None]
        pixels = np.where((strength[voxel] >= 0)[..., None], colours[voxel], shadow)
        label = ("from the side", "from behind", "from above")[axis]
        return self._panel(pixels, voxel >= 0, axis, label, self._points)

    def _place(self, points: np.ndarray) -> np.ndarray:
        offsets = np.reshape(points, (-1, 3)) - self._affine[:3, 3]
        return offsets @ np.linalg.pinv(self._affine[:3, :3]).T

    def _panel(
        self, pixels: np.ndarray, inside: np.ndarray, axis: int, label: str, points: np.ndarray
    ) -> Panel:
        plane = list(_others(axis))
        width, height = self._spacing[plane] * inside.shape
        across, up = ((points[:, plane] + 0.5) * self._spacing[plane]).T
        rgba = np.rot90(np.dstack([pixels * inside[..., None], inside]))
        file = io.BytesIO()
        Image.fromarray(np.rint(rgba * 255).astype(np.uint8)).save(file, "png", compress_level=3)
        source = data_address(file.getvalue(), "image/png")
        return Panel(source, width, height, label, _SIDES[axis], np.c_[across, height - up])


def _others(axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(3) if other != axis)


def _background(result: Findings) -> np.ndarray:
    """(voxels, 3) greys: the mean scan if there is one, else flat."""
    grey = np.full(result.space.size, 0.42)
    if "background" in result.groups:
        intensity = np.nan_to_num(result.groups["background"]["intensity"].values)
        low, high = np.percentile(intensity, [1, 99.5])
        if high > low:
            grey = 0.16 + 0.66 * np.clip((intensity - low) / (high - low), 0, 1)
    return np.repeat(grey[:, None], 3, axis=1)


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
