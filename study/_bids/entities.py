"""BIDS file names, and the inheritance principle."""

import os
from pathlib import Path

from .._files import exists

_DEEPEST_FILE = 3  # sub-*/ses-*/func/


def entities_of(path: Path) -> dict[str, str]:
    """The key-value pairs of a file's name, with its last word under "suffix"."""
    *pairs, suffix = path.name.partition(".")[0].split("_")
    entities = {key: value for key, _, value in (pair.partition("-") for pair in pairs)}
    for key in ("run", "echo"):
        if entities.get(key, "").isdecimal():  # An index: run-01 is run-1.
            entities[key] = entities[key].lstrip("0") or "0"
    return {**entities, "suffix": suffix}


def data_set_root(path: Path) -> Path:
    """The top of the BIDS data set that a file is in; else the file's own folder."""
    above = path.parents[: _DEEPEST_FILE + 1]
    return next((up for up in above if exists(up / "dataset_description.json")), path.parent)


def applicable_files(path: Path, root: Path, extension: str, suffix: str = "") -> list[Path]:
    """The files between ``root`` and ``path`` that apply to it, the most specific last.

    One applies if it has the same suffix (or ``suffix``) and no entity that ``path`` lacks.
    """
    own = entities_of(path) | ({"suffix": suffix} if suffix else {})
    found = []
    for folder in reversed([up for up in path.parents if up.is_relative_to(root)]):
        names = os.listdir(folder) if os.access(folder, os.R_OK) else []  # noqa: PTH208
        files = [folder / name for name in sorted(names) if name.partition(".")[2] == extension[1:]]
        applying = [file for file in files if entities_of(file).items() <= own.items()]
        found += sorted(applying, key=lambda file: len(entities_of(file)))
    return found
