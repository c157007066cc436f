"""Files for other programs: NIfTI maps with safe names, and tables whose names stay text."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..study import InputError
from ._map import Map

_LONGEST_LABEL = 48
_FORMULA_STARTS = ("=", "+", "-", "@")


def map_file_names(maps: Sequence[Map], entities: str, ending: str = ".nii.gz") -> list[str]:
    """Name each map's file like a BIDS derivative; no two agree, even ignoring letter case."""
    if not re.fullmatch(r"[A-Za-z0-9_+-]*", entities):
        raise InputError(f"The entities {entities!r} may hold only letters, digits, -, _ and +.")
    subjects = _labels((one.subject for one in maps), prefix="sub-")
    names = _labels(one.name for one in maps)
    files = []
    for one in maps:
        first, *rest = one.stat.split("_")
        parts = (
            [f"sub-{subjects[one.subject]}"] if one.subject is not None else [],
            [entities] if entities else [],
            [f"contrast-{names[one.name]}"] if one.name is not None else [],
            [f"stat-{first}{''.join(map(str.capitalize, rest))}", f"statmap{ending}"],
        )
        files.append("_".join(word for part in parts for word in part))
    return files


def _labels(texts: Iterable[str | None], prefix: str = "") -> dict[str, str]:
    """Letters and digits for each text. A shared label stays with the first text to use it."""
    labels: dict[str, str] = {}
    taken: set[str] = set()
    for text in dict.fromkeys(text for text in texts if text is not None):
        spelt = re.sub(r"\s-\s", " minus ", text.removeprefix(prefix))
        letters = unicodedata.normalize("NFKD", spelt).encode("ascii", "ignore").decode()
        first, *rest = re.findall("[A-Za-z0-9]+", letters) or [""]
        label = (first + "".join(word[0].upper() + word[1:] for word in rest))[:_LONGEST_LABEL]
        while not label or label.lower() in taken:
            label += hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:6]
        taken.add(label.lower())
        labels[text] = label
    return labels


def region_table(regions: Sequence[str], maps: Sequence[Map]) -> pd.DataFrame:
    """One row per subject, name and region (and scan, for maps in time), one column per stat."""
    blocks: dict[tuple[str | None, str | None, int], dict[str, np.ndarray]] = {}
    for one in maps:
        scans = one.values.shape[1] if one.values.ndim == 2 else 0
        blocks.setdefault((one.subject, one.name, scans), {})[one.stat] = one.values.ravel()
    frames = []
    for (subject, name, scans), stats in blocks.items():
        region = np.repeat(np.array(regions, object), scans or 1)
        frame = pd.DataFrame({"subject": subject, "region": region, "name": name, **stats})
        if scans:
            frame["scan"] = pd.array(np.tile(np.arange(scans), len(regions)), "Int64")
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write tab-separated UTF-8, with ``n/a`` for what is missing, as BIDS does."""
    table = table.rename(columns=_as_text)
    for column in table.columns:
        if not pd.api.types.is_numeric_dtype(table[column]):
            table[column] = table[column].map(_as_text)
    table.to_csv(
        path, sep="\t", index=False, na_rep="n/a", lineterminator="\n", errors="backslashreplace"
    )


def _as_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell
