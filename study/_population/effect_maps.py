"""Any tool's effect maps, with or without variances: images, or a table of regions."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._files import as_list, is_path
from .._images.masks import read_mask
from .._images.placement import note_doubtful_sides, space_on
from .._images.reader import Image
from .._images.statistic_maps import label_or_none, open_maps
from .._notes import Notes, counted, names
from .._spaces.common_space import meshed
from .._spaces.space import RegionSpace, Space
from .._spaces.surface_space import SurfaceSpace
from .._tables.reader import is_frame, places_in
from .coverage import Patch, covered, stacked
from .design import Design, plan_design
from .origins import holds_errors, origin_of, require_effects
from .participants import IDENTIFIERS, REPEATS, Origin, label_key, open_labelled

_TABLE_NAME = re.compile(r"\.(tsv|csv|txt)(\.gz)?$", re.IGNORECASE)


class Request(NamedTuple):
    """What the user asked of the maps; the fields are those of ``fit_population``."""

    mask: Any
    participants: Any
    formula: str | None
    coverage: float
    check_maps: bool
    surface: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """A population study, read and checked.

    Attributes:
        estimates: By name, (maps, voxels) effects and their standard errors or ``None``.
        design: Whose the maps are, and the formula.
        space: Where the voxels are.
        inputs: What was read, ready for JSON.
        warnings: What the user should know.
        contrasts: The expression of each name that is a contrast.
        units: The effects' units.
    """

    estimates: Mapping[str, tuple[np.ndarray, np.ndarray | None]]
    design: Design
    space: Space
    inputs: dict[str, Any]
    warnings: tuple[str, ...]
    contrasts: dict[str, str] = dataclasses.field(default_factory=dict)
    units: str = "data units"


def load_effect_maps(maps: Any, variances: Any, name: str, request: Request) -> Sample:
    """Read maps. The design is checked before any voxel is read."""
    notes, sources = Notes(), as_list(maps)
    is_table = len(sources) == 1 and _is_table(sources[0])
    read = _read_tables if is_table else _read_images
    values, variance, design, space, inputs = read(sources, variances, request, notes)
    if isinstance(space, SurfaceSpace):
        space = meshed(space, request.surface, inputs["maps"][0], notes)
    elif request.surface is not None:
        raise InputError("--surface is for CIFTI or GIFTI maps, which these are not. Leave it out.")
    errors = None
    if variance is not None:
        if any((row < 0).any() for row in variance):
            raise InputError(
                "The variances hold negative values. Give each effect's variance, such as FSL's "
                "varcope, with --variances."
            )
        errors = np.sqrt(variance, out=variance)
        for row, error in zip(values, errors, strict=True):
            row[~(error > 0)] = np.nan
    return Sample({name: (values, errors)}, design, space, inputs, notes.messages())


_Read = tuple[np.ndarray, np.ndarray | None, Design, Space, dict[str, Any]]


def _is_table(source: Any) -> bool:
    if is_path(source):
        return bool(_TABLE_NAME.search(str(source)))
    return is_frame(source) or (isinstance(source, np.ndarray) and source.ndim == 2)


def _read_images(sources: list[Any], variances: Any, request: Request, notes: Notes) -> _Read:
    images = open_maps(sources)
    for image in images:
        note_doubtful_sides(image, notes)
        if request.check_maps:
            require_effects(image)
    origins = _origins(images)
    design = plan_design(origins, request.participants, request.formula)
    spreads = [] if variances is None else open_maps(variances, images[0])
    order = _pairing(origins, _origins(spreads)) if spreads else []
    inside, grid = np.ones(images[0].shape, bool), images[0]
    if request.mask is not None:
        inside, grid = read_mask(request.mask, grid, notes)

    patches: list[Any] = list(_patches(images, inside))
    labels = [origin.label for origin in origins]
    kept = covered(patches, labels, int(inside.sum()), request.coverage, notes)
    values, variance = stacked(patches, kept), None
    inside[inside] = kept
    if spreads:
        variance, rows = np.empty_like(values), iter(np.argsort(order))
        for image in spreads:
            for chunk in image._chunks(inside, image.volumes):
                for volume in chunk:
                    variance[next(rows)] = volume**2 if holds_errors(image) else volume
    inputs = {
        "maps": [image.label for image in images],
        "variances": [image.label for image in spreads] or None,
        "mask": label_or_none(request.mask, "mask"),
    }
    return values, variance, design, space_on(grid, inside), inputs


def _origins(images: list[Image]) -> list[Origin]:
    origins = []
    for image in images:
        own = origin_of(image.label)
        if image.volumes == 1:
            origins.append(own)
            continue
        # The volumes of one image that is all there is are different people, whatever its name.
        own = own if len(images) > 1 else Origin(image.label)
        origins += [
            dataclasses.replace(own, label=f"{image.label}, volume {volume + 1}")
            for volume in range(image.volumes)
        ]
    return origins


def _patches(images: list[Image], inside: np.ndarray) -> Iterator[Patch]:
    """Tools write 0 or NaN where they have no data. A lone 0 is a value that was rounded."""
    for image in images:
        for chunk in image._chunks(inside, image.volumes):
            for volume in chunk:
                filled = np.isfinite(volume) & (volume != 0)
                filled[1:-1] |= (volume[1:-1] == 0) & filled[:-2] & filled[2:]
                yield Patch.of(volume, filled)


def _pairing(effects: list[Origin], variances: list[Origin]) -> list[int]:
    """For each effect, the number of its variance: by label if all have one, or else in order."""
    if len(effects) != len(variances):
        raise InputError(
            f"There are {counted(len(effects), 'map')} but {counted(len(variances), 'variance')}. "
            "Give one variance for each map, or none."
        )
    if not all(one.participant for one in (*effects, *variances)):
        return list(range(len(effects)))
    shared = [key for key in REPEATS if all(key in one.entities for one in (*effects, *variances))]
    left: list[Any] = [_identity(one, shared) for one in variances]
    order = []
    for effect in effects:
        if (identity := _identity(effect, shared)) not in left:
            raise InputError(f"{effect.label} has no variance with its labels. Check --variances.")
        order.append(left.index(identity))
        left[order[-1]] = None
    return order


def _identity(origin: Origin, entities: list[str]) -> list[str]:
    return [label_key(str(origin.participant)), *(origin.entities[key] for key in entities)]


def _read_tables(sources: list[Any], variances: Any, request: Request, notes: Notes) -> _Read:
    label, origins, regions, values = _read_table(sources[0], "table of effects", notes)
    design = plan_design(origins, request.participants, request.formula)
    variance, inputs = None, {"maps": [label], "mask": label_or_none(request.mask, "mask")}
    if variances is not None:
        other, owners, own, variance = _read_table(as_list(variances)[0], "variances", notes)
        columns = places_in(own, regions)
        if -1 in columns:
            lacking = names(np.compress(np.less(columns, 0), regions).tolist())
            raise InputError(f"{other} has no column for {lacking}. Give it those of {label}.")
        variance, inputs["variances"] = variance[_pairing(origins, owners)][:, columns], [other]
    patches = [Patch.of(row, np.isfinite(row)) for row in values]
    kept = covered(patches, [one.label for one in origins], len(regions), request.coverage, notes)
    space: Space = RegionSpace(tuple(np.compress(kept, regions)))
    if request.mask is not None:
        inside, grid = read_mask(request.mask, None, notes)
        if inside.sum() != len(regions):
            raise InputError(
                f"{label} has {len(regions):,} columns, but {grid.label} has {inside.sum():,} "
                "voxels. Give one column per voxel, or leave out --mask for regions."
            )
        inside[inside] = kept
        space = space_on(grid, inside)
    return values[:, kept], None if variance is None else variance[:, kept], design, space, inputs


def _read_table(
    source: Any, what: str, notes: Notes
) -> tuple[str, list[Origin], list[str], np.ndarray]:
    """A row per map and a column per region, beside any that say whose the row is."""
    if isinstance(source, np.ndarray) and source.ndim == 2 and source.dtype.kind in "iuf":
        origins = [Origin(f"row {row + 1}") for row in range(len(source))]
        regions = [str(column + 1) for column in range(source.shape[1])]
        return f"the {what}", origins, regions, source.astype(np.float32)
    if is_frame(source) and source.index.name in IDENTIFIERS:
        source = source.reset_index()
    table = open_labelled(source, what, notes)
    identifier = next(filter(None, map(table.find, IDENTIFIERS)), None)
    repeats = {key: own for key, some in REPEATS.items() for own in map(table.find, some) if own}
    entities = {key: table.text(column) for key, column in repeats.items()}
    people = table.text(identifier) if identifier else [None] * len(table.rows)
    origins = [
        Origin(table.place(row), who, {key: cells[row] for key, cells in entities.items()})
        for row, who in enumerate(people)
    ]
    others = [name for name in table.columns if name not in (identifier, "", *repeats.values())]
    regions = [name for name in others if any(re.match(r"\W*\d", c) for c in table.cells(name))]
    if not regions:
        raise InputError(f"{table.label} has no column of numbers. Give one for each region.")
    if len(regions) < len(others):
        left = names(name for name in others if name not in regions)
        notes.add(f"left out the columns without numbers, {left}.", table.label)
    values = np.column_stack([table.numbers(name, missing=True) for name in regions])
    return table.label, origins, regions, values.astype(np.float32)
