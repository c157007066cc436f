"""What a result holds, and how to look things up in it. Storage and the report need no more."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ..study import InputError, RegionSpace, Space, SurfaceSpace, VoxelSpace
from ..study._spaces.space import place_noun
from ._map import Map
from ._versions import installed_versions

Named = TypeVar("Named")


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class Findings:
    """The fields of :class:`Result`, which describes them."""

    model: str
    space: Space
    maps: Sequence[Map]
    groups: dict[str, xr.Dataset] = dataclasses.field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    conditions: Sequence[str] = ()
    contrasts: dict[str, str] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    inputs: dict[str, Any] = dataclasses.field(default_factory=dict)
    seed: int | None = None
    fdr: float | None = None
    units: str = "data units"
    warnings: Sequence[str] = ()
    diagnostics: dict[str, Any] = dataclasses.field(default_factory=dict)
    entities: str = ""
    versions: dict[str, str] = dataclasses.field(default_factory=installed_versions)

    def __post_init__(self) -> None:
        self.maps = tuple(self.maps)
        self.conditions = tuple(self.conditions)
        self.contrasts = dict(self.contrasts)
        self.warnings = tuple(dict.fromkeys(self.warnings))
        if len({(one.stat, one.name, one.subject) for one in self.maps}) < len(self.maps):
            raise ValueError("Two maps have the same stat, name and subject.")
        for one in self.maps:
            if one.values.ndim not in (1, 2) or len(one.values) != self.space.size:
                raise ValueError(f"{one} has shape {one.values.shape}, not ({self.space.size},).")

    def __repr__(self) -> str:
        return (
            f"Result(model={self.model!r}, {place_noun(self.space)}s={self.space.size}, "
            f"conditions={list(self.conditions)}, contrasts={list(self.contrasts)}, "
            f"maps={len(self.maps)}, warnings={len(self.warnings)})"
        )

    def values(self, stat: str, name: str | None = None, subject: str | None = None) -> np.ndarray:
        """Return one map's values, (voxels,) or (voxels, scans), in the order of ``space``.

        Args:
            stat: Such as ``"probability"``, ``"active"``, ``"effect"`` or ``"delay"``.
            name: A condition or contrast. It may be left out when there is one condition.
            subject: For a subject's own map in a result of many subjects.
        """
        found = narrow(self.maps, "stat", stat, "map")
        found = narrow(found, "subject", subject, f"{stat!r} map")
        if name is None and len(self.conditions) == 1 and all(one.name for one in found):
            name = self.conditions[0]
        return narrow(found, "name", name, f"{stat!r} map")[0].values

    def map(self, stat: str, name: str | None = None, subject: str | None = None) -> Any:
        """Return one map as a nibabel image, 0 outside the mask. Arguments as in :meth:`values`.

        For regions it is a pandas Series, or a DataFrame with one column per scan. Surface
        maps are as the data came: a ``Cifti2Image``, nilearn's ``SurfaceImage``, or a
        ``GiftiImage``, of which two hemispheres are a dict under ``"left"`` and ``"right"``.
        """
        values = self.values(stat, name, subject)
        if isinstance(self.space, VoxelSpace):
            return self.space.image(values)
        if isinstance(self.space, SurfaceSpace):
            return self.space.image(values, Map(stat, values, name, subject).title)
        regions = pd.Index(self.space.names, name="region")
        if values.ndim == 1:
            return pd.Series(values, regions, name=stat)
        return pd.DataFrame(values, regions).rename_axis(columns="scan")

    def fitted_course(
        self, place: int | tuple[int, int, int] | tuple[str, int] | str
    ) -> np.ndarray:
        """Return the (scans,) response fitted at one place, runs end to end, in ``units``.

        It is the design at the posterior mean delay, times the posterior mean effects. Drift and
        confounds are not in it.

        Args:
            place: A voxel's (i, j, k) on the grid, its number in ``space``, a region's name, or a
                hemisphere and a vertex, such as ``("left", 530)``.
        """
        is_one_subject = all(one.subject is None for one in self.maps)
        if not is_one_subject or not self.groups.keys() >= {"design", "effects"}:
            raise InputError(f"A {self.model} result holds no one subject's time courses.")
        voxel, design = _number_of(place, self.space), self.groups["design"]
        regressors = design["regressors"].values
        if "regressors_by_delay" in design:
            delay, grid = self.values("delay")[voxel], design["delay"].values
            weights = [np.interp(delay, grid, unit) for unit in np.eye(len(grid))]
            regressors = np.tensordot(weights, design["regressors_by_delay"].values, 1)
        return np.sum(regressors * self.groups["effects"]["mean"].values[:, voxel].T, axis=1)

    def to_arviz(self) -> Any:
        """Return the groups for ArviZ: an ``InferenceData`` before ArviZ 1, then a ``DataTree``."""
        import arviz

        groups: dict[str, Any] = self.groups
        is_old = arviz.__version__.startswith("0.")
        return arviz.InferenceData(**groups) if is_old else xr.DataTree.from_dict(groups)


def _number_of(place: object, space: Space) -> int:
    if isinstance(place, int | np.integer) and 0 <= place < space.size:
        return int(place)
    if isinstance(space, VoxelSpace):
        places: list[Any] = [tuple(index) for index in space.indices.tolist()]
        remedy = "Give the (i, j, k) indices of a voxel in the mask"
    elif isinstance(space, RegionSpace):
        places, remedy = list(space.names), "Give a region's name"
    else:
        sides = [one.side if one.vertices else None for one in space.layout.structures]
        places = [
            (sides[at], vertex) for at, vertex in zip(space.structure, space.vertex, strict=True)
        ]
        remedy = "Give a hemisphere and a vertex in the mask, such as ('left', 530)"
    wanted = tuple(place) if isinstance(place, list | np.ndarray) else place
    if wanted not in places:
        raise InputError(f"{place!r} was not fitted. {remedy}, or a number under {space.size}.")
    return places.index(wanted)


def narrow(maps: Sequence[Named], field: str, wanted: str | None, what: str) -> list[Named]:
    """Those whose field has the wanted value; if there are none, a refusal lists the choices."""
    found = [one for one in maps if getattr(one, field) == wanted]
    if not found:
        choices = ", ".join(dict.fromkeys(repr(getattr(one, field)) for one in maps))
        raise InputError(
            f"This result has no {what} with {field}={wanted!r}. Choose from: {choices}."
        )
    return found
