"""Which program, in which version, made a data set."""

import re
from pathlib import Path

from .._files import exists, read_json
from .entities import data_set_root


def makers(top: Path) -> dict[str, str]:
    """The version of each program that a data set's description names, by its lower-case name."""
    file = top / "dataset_description.json"
    description = read_json(file) if exists(file) else {}
    # Before BIDS 1.4 there was one program, under another key.
    programs = description.get("GeneratedBy", description.get("PipelineDescription"))
    return {
        str(program.get("Name")).lower(): str(program.get("Version", ""))
        for program in (programs if isinstance(programs, list) else [programs])
        if isinstance(program, dict)
    }


def fmriprep_version(file: Path) -> tuple[int, ...] | None:
    """The version of fMRIPrep that wrote a file, if its data set says so."""
    version = makers(data_set_root(file.expanduser().absolute())).get("fmriprep", "")
    found = re.search(r"(\d{1,4})\.(\d{1,4})(?:\.(\d{1,4}))?", version)
    return tuple(int(part or 0) for part in found.groups()) if found else None
