"""Subjects' own results as the population model's input."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...results import Result, load
from ...results._summary import SUMMARY
from ...study import (
    InputError,
    RegionSpace,
    Space,
)
from ...study._files import as_list, is_path, matching, natural_key
from ...study._images.masks import read_mask
from ...study._images.opening import require_same_places
from ...study._images.statistic_maps import label_or_none
from ...study._notes import Notes, names, quoted
from ...study._population.coverage import Patch, Shelf, covered, stacked
from ...study._population.design import Design, plan_design
from ...study._population.effect_maps import Request, Sample
from ...study._population.origins import origin_of
from ...study._spaces.common_space import numbered_image
from ...study._tables.regions import keep_regions

_SHRUNK = (
    "stored without unshrunk estimates, as earlier versions of boldjax did, so the shrunk effects "
    "were used, without variances. Weak effects will be missed and sizes understated: fit these "
    "subjects again."
)


def load_results(sources: Any, wanted: Sequence[str] | None, request: Request) -> Sample:
    """Read each result once, and keep only the wanted names' estimates."""
    notes, origins, contrasts = Notes(), [], dict[str, str]()
    found: list[dict[str, tuple[int, int | None]]] = []
    frame, shelf, offered = None, Shelf(), dict[str, None]()
    for label, result in _results(sources):
        origins.append(origin_of(label, result.entities, str(result.inputs.get("runs", ""))))
        frame = frame or _Frame(label, result, request.mask, notes)
        places = frame.places(label, result)
        offered |= dict.fromkeys(_effects(result))
        pairs = _estimates(label, result, wanted, places, notes).items()
        found.append({name: (shelf.put(b), shelf.put(s) if s else None) for name, (b, s) in pairs})
        for name in found[-1].keys() & result.contrasts.keys():
            expression = contrasts.setdefault(name, result.contrasts[name])
            if expression.split() != result.contrasts[name].split():
                notes.add(
                    f"{quoted(name)} is not {quoted(expression)} here, as it is elsewhere.", label
                )
    if frame is None:
        raise InputError("The list of results is empty. Give one for each subject.")
    design = plan_design(origins, request.participants, request.formula)
    if unknown := [name for name in wanted or () if name not in offered]:
        raise InputError(
            f"No result has {names(unknown)}; they have {names(offered)}. Choose from those, or "
            "add a contrast to each with 'boldjax contrast'."
        )
    usable = _usable(list(wanted or offered), found, design, bool(wanted), notes)
    labels = [origin.label for origin, own in zip(origins, found, strict=True) if own]
    first = [shelf.get(next(iter(own.values()))[0]) for own in found if own]
    kept = covered(first, labels, frame.size, request.coverage, notes)
    inputs = {
        "results": [one.label for one in origins],
        "mask": label_or_none(request.mask, "mask"),
    }
    estimates, space = _Stacks(shelf, found, usable, kept), frame.space(kept)
    contrasts = {name: contrasts[name] for name in usable if name in contrasts}
    return Sample(estimates, design, space, inputs, notes.messages(), contrasts, frame.units)


def _usable(
    candidates: list[str], found: Sequence[Mapping], design: Design, is_chosen: bool, notes: Notes
) -> list[str]:
    """The names that enough results have. One that the user chose is refused, not left out."""
    usable = []
    for name in candidates:
        try:
            design.strata(np.array([name in own for own in found]))
            usable.append(name)
        except InputError as refusal:
            if is_chosen or (name == candidates[-1] and not usable):
                raise InputError(f"Too few results have {quoted(name)}. {refusal}") from refusal
            notes.add(f"Left out {quoted(name)}, which too few results have. {refusal}")
    return usable


def _effects(result: Result) -> list[str]:
    """The conditions and contrasts that have one effect at each voxel."""
    have = {one.name for one in result.maps if one.stat == "effect" and one.values.ndim == 1}
    return [name for name in (*result.conditions, *result.contrasts) if name in have]


def _results(sources: Any) -> Iterator[tuple[str, Result]]:
    """Results, folders, patterns, or a folder of participants' folders, as ``bids`` writes."""
    for number, source in enumerate(as_list(sources), 1):
        if isinstance(source, Result):
            yield f"result {number}", source
        elif not is_path(source):
            raise InputError(
                f"Result {number} is a {type(source).__name__}. Give folders or boldjax.Result "
                "objects, or give images with maps=."
            )
        else:
            for folder in matching(source):
                yield from ((str(one), load(one)) for one in _folders_in(folder))


def _folders_in(folder: Path) -> list[Path]:
    if (folder / SUMMARY).exists():
        return [folder]
    inner = [*folder.glob(f"sub-*/**/{SUMMARY}")] or [*folder.glob(f"ses-*/**/{SUMMARY}")]
    inner = inner or [*folder.glob(f"*/{SUMMARY}")]
    return sorted((path.parent for path in inner), key=natural_key) or [folder]


def _estimates(
    label: str, result: Result, wanted: Sequence[str] | None, places: np.ndarray, notes: Notes
) -> dict[str, tuple[Patch, Patch | None]]:
    """Each name's estimates and errors; ``places`` is where each place of the frame is, or −1."""
    maps = {(one.stat, one.name): one.values for one in result.maps if one.values.ndim == 1}
    own = _effects(result)
    if not own or result.model in ("group", "population", "sham"):
        raise InputError(
            f"{label} is a {result.model} result, which has no one subject's effect for each "
            "voxel. Give the results of 'boldjax fit' with the spike-slab or spatial model."
        )
    found: dict[str, tuple[Patch, Patch | None]] = {}
    for name in filter((wanted or own).__contains__, own):
        if ("estimate", name) in maps:
            error = maps["estimate_se", name][places]
            has = (places >= 0) & (error > 0) & np.isfinite(error)
            if has.any():
                found[name] = Patch.of(maps["estimate", name][places], has), Patch.of(error, has)
        else:
            notes.add(_SHRUNK, label)
            found[name] = Patch.of(maps["effect", name][places], places >= 0), None
    return found


class _Frame:
    """The first result's grid or regions, on which all are placed."""

    def __init__(self, label: str, result: Result, mask: Any, notes: Notes) -> None:
        self._label, self._space, self.units = label, result.space, result.units
        self._notes = notes
        if not isinstance(result.space, RegionSpace):
            self._grid = numbered_image(result.space, label)
            whole = np.ones(self._grid.shape, bool)
            self._inside = whole if mask is None else read_mask(mask, self._grid, notes)[0]
            self.size = int(self._inside.sum())
        elif mask is not None:
            raise InputError(f"--mask is for images, but {label} is of regions. Leave it out.")
        else:
            self.size = result.space.size

    def places(self, label: str, result: Result) -> np.ndarray:
        """(size,) each place's number in a result, or −1."""
        space, first = result.space, self._space
        if result.units != self.units:
            raise InputError(
                f"{label} is in {result.units}, but {self._label} is in {self.units}. "
                "Fit all subjects with the same scaling."
            )
        if not isinstance(space, RegionSpace) and not isinstance(first, RegionSpace):
            numbers = require_same_places(numbered_image(space, label), self._grid)
            return numbers.read(self._inside)[0].astype(int) - 1
        if isinstance(space, RegionSpace) and isinstance(first, RegionSpace):
            place = {name: number for number, name in enumerate(space.names)}
            if place.keys() & set(first.names):
                if extra := sorted(place.keys() - first.names):
                    self._notes.add(f"Left out {names(extra)}, which {self._label} lacks.")
                return np.array([place.get(name, -1) for name in first.names])
        raise InputError(
            f"{label} and {self._label} have no voxels or regions in common. "
            "Fit all subjects on one grid, or with one set of regions."
        )

    def space(self, kept: np.ndarray) -> Space:
        """The space of some of the (size,) places."""
        if isinstance(self._space, RegionSpace):
            return keep_regions(self._space, kept)
        mask = self._inside.copy()
        mask[self._inside] = kept
        return self._space.with_mask(mask)


@dataclasses.dataclass
class _Stacks(Mapping[str, tuple[np.ndarray, np.ndarray | None]]):
    """Stacks one name's maps when they are asked for."""

    shelf: Shelf
    found: list[dict[str, tuple[int, int | None]]]
    names: list[str]
    kept: np.ndarray

    def __getitem__(self, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        pairs = [own.get(name) for own in self.found]
        values = self._stack([pair[0] if pair else None for pair in pairs])
        if any(pair and pair[1] is None for pair in pairs):
            return values, None
        return values, self._stack([pair[1] if pair else None for pair in pairs])

    def _stack(self, tickets: list[int | None]) -> np.ndarray:
        return stacked([None if one is None else self.shelf.get(one) for one in tickets], self.kept)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)
