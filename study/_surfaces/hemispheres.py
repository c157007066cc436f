"""What a file's name and header say about its hemisphere, and pairs of files that are one image."""

import dataclasses
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._files import exists, is_path
from .layout import CORTEX

_GIFTI_NAME = re.compile(r"\.gii(\.gz)?$", re.IGNORECASE)
# BIDS, the Human Connectome Project, FreeSurfer and nilearn; the first to match counts. A bare
# "left" must end the name, since it may as well be a condition.
_MARKS = (
    re.compile(r"(?<![A-Za-z0-9])hemi-([LR])(?![A-Za-z0-9])"),
    re.compile(r"(?<![^.])([LR])\."),
    re.compile(r"(?<![^._-])([lr]h)[._-]"),
    re.compile(r"(?<![^._-])(left|right|L|R)(\.[a-z]+)?\.gii"),
)
_PAIRS = {"L": "R", "lh": "rh", "left": "right"}
_OTHER = _PAIRS | {right: left for left, right in _PAIRS.items()}


@dataclasses.dataclass(frozen=True)
class Hemispheres(os.PathLike[str]):
    """Two GIFTI files that are one image. As a path it is the left one, for sidecars' sake."""

    left: Path
    right: Path

    def __fspath__(self) -> str:
        return str(self.left)

    def __str__(self) -> str:
        return str(self.left)


def is_gifti_name(source: object) -> bool:
    """Whether an input is a path that ends as a GIFTI file's does."""
    return is_path(source) and bool(_GIFTI_NAME.search(os.fspath(source)))


def side_in_name(path: str | os.PathLike[str]) -> str | None:
    """``"left"`` or ``"right"``, if a file's name says."""
    mark = _mark(Path(path))
    return mark and ("left" if mark[1] in _PAIRS else "right")


def other_hemisphere(path: Path) -> Path | None:
    """The path that differs from this one only in its hemisphere, whether or not it exists."""
    if (mark := _mark(path)) is None:
        return None
    return path.with_name(path.name[: mark.start(1)] + _OTHER[mark[1]] + path.name[mark.end(1) :])


def paired(sources: Iterable[Any]) -> list[Any]:
    """Join GIFTI files that differ only in their hemisphere, in the place of the first of them."""
    return [source for _, source in paired_with_rows(list(sources))]


def paired_with_rows(sources: Sequence[Any]) -> list[tuple[int, Any]]:
    """As :func:`paired`, each with its number in ``sources``."""
    joined: dict[int, Any] = {}
    waiting: dict[Path | None, int] = {}
    for row, source in enumerate(sources):
        joined[row] = source
        if is_gifti_name(source) and not isinstance(source, Hemispheres):
            path = Path(source)
            if (first := waiting.pop(path, None)) is None:
                waiting[other_hemisphere(path)] = row
            else:
                joined[first] = _in_order(Path(joined[first]), Path(joined.pop(row)))
    return list(joined.items())


def with_other_hemisphere(source: Any) -> Any:
    """One hemisphere's GIFTI file together with the other's, if that lies beside it."""
    if not is_gifti_name(source) or isinstance(source, Hemispheres):
        return source
    other = other_hemisphere(Path(source))
    return _in_order(Path(source), other) if other and exists(other) else source


def stated_structure(image: Any, label: str, side: str | None) -> str:
    """The structure that a GIFTI image is of, by its header or else by its name's ``side``."""
    from nibabel.cifti2 import CIFTI_BRAIN_STRUCTURES

    metas = (image.meta, *(array.meta for array in image.darrays[:2]))
    primary = next(filter(None, (meta.get("AnatomicalStructurePrimary") for meta in metas)), "")
    name = re.sub("(?<=[a-z])(?=[A-Z])", "_", primary.strip()).upper()
    if not name.endswith(("_LEFT", "_RIGHT", "CEREBELLUM")) or (
        f"CIFTI_STRUCTURE_{name}" not in CIFTI_BRAIN_STRUCTURES.value_set("ciftiname")
    ):
        return f"{CORTEX}_{side.upper()}" if side else CORTEX
    if side and not name.endswith(side.upper()):
        raise InputError(
            f"{label} is named as the {side} hemisphere, but its header says {primary}. The "
            "hemispheres may be swapped: correct the name, or the header with "
            "wb_command -set-structure."
        )
    return name


def _mark(path: Path) -> re.Match[str] | None:
    return next(filter(None, (mark.search(path.name) for mark in _MARKS)), None)


def _in_order(one: Path, other: Path) -> Hemispheres:
    return Hemispheres(one, other) if side_in_name(one) == "left" else Hemispheres(other, one)
