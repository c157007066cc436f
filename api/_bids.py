"""The derivatives data set that ``boldjax bids`` writes. Many processes may write it at once."""

import contextlib
import hashlib
import json
import math
import os
import re
import secrets
from collections.abc import Collection, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from .study import InputError
from .study._bids.data_set import DataSet
from .study._bids.provenance import makers
from .study._files import as_list, existing, read_bytes
from .study._images.opening import open_image, open_one
from .study._images.reader import image_files
from .study._notes import Notes
from .study._options import FILE_OPTIONS
from .study._surfaces.data import SurfaceData
from .study._surfaces.hemispheres import Hemispheres
from .study._timing.acquisition import read_sidecar

_DESCRIPTION = "dataset_description.json"
# The released specification has no names yet for statistical maps, so validators must skip them.
_IGNORED = "group\n*_model-*\nindex.html\nlogs\n"
_README = """Bayesian activation maps made by boldjax.

Each folder in sub-*/func/ and in group/ is one fit. Its report.html shows the result, and its
summary.json lists the maps, the inputs, the settings and the warnings.
"""
_BYTES_OF_A_PROCESS = 1e9  # JAX and its compiler
_BYTES_PER_VALUE = 16  # of the series, at a fit's peak
_ENTITY_ORDER = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")


def start_derivatives(folder: Path, data_set: DataSet) -> None:
    """Describe the output folder, unless it is described already or is another data set."""
    sources = {"raw": data_set.raw, "preprocessed": data_set.derivatives}
    if folder.resolve() in [path.resolve() for path in sources.values() if path] or (
        (folder / _DESCRIPTION).exists() and "boldjax" not in makers(folder)
    ):
        raise InputError(
            f"{folder} is a data set that boldjax did not write. Give OUT_DIR a folder of its "
            f"own, such as {data_set.raw / 'derivatives' / 'boldjax'}."
        )
    links = {name: path.resolve().as_uri() for name, path in sources.items() if path}
    description = {
        "Name": "boldjax: Bayesian activation maps",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "boldjax", "Version": metadata.version("boldjax")}],
        "SourceDatasets": [{"URL": link} for link in links.values()],
        "DatasetLinks": links,
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _publish(folder / ".bidsignore", _IGNORED)
        _publish(folder / "README", _README)
        _publish(folder / _DESCRIPTION, json.dumps(description, indent=2) + "\n")
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose another OUT_DIR."
        ) from error


def entities_for(
    data_set: DataSet, participant: str | None, filters: Mapping[str, Collection[str]]
) -> str:
    """What was fitted, as it begins a file's name: ``sub-01_task-faces_space-T1w``."""
    values = {key: "+".join(sorted(own)) for key, own in filters.items()}
    values |= {"sub": (participant or "").removeprefix("sub-"), "task": data_set.task}
    keys = [*_ENTITY_ORDER, *sorted(values.keys() - set(_ENTITY_ORDER))]
    parts = [f"{key}-{values[key]}" for key in keys if values.get(key)] + data_set.space_entities
    return re.sub("[^A-Za-z0-9_+-]", "", "_".join(parts))


def result_folder(folder: Path, participant: str | None, entities: str, model: str) -> Path:
    """Where one fit goes: each task, space, choice of runs and model has its own place."""
    if participant is None:
        return folder / "group" / entities
    name = entities.partition("_")[2]
    one_session = re.match("ses-[A-Za-z0-9]+(?=_)", name)
    above = folder / participant / (one_session[0] if one_session else "") / "func"
    return above / f"{name}_model-{model.replace('-', '')}"


def expected_memory(data_set: DataSet, participant: str, mask: Any) -> float:
    """Roughly the bytes that one participant's fit needs, from the headers and a mask."""
    try:
        runs = data_set.runs(participant, Notes())
        images = [open_image(path) for path in runs["bold"]]
        mask = mask or runs["mask"][0]
        usual = math.prod(images[0].shape) / (1 if isinstance(images[0], SurfaceData) else 2)
        voxels = (open_one(mask, "mask").read() != 0).sum() if mask else usual
    except InputError:  # The fit will fail at once, and say why.
        return _BYTES_OF_A_PROCESS
    return _BYTES_OF_A_PROCESS + _BYTES_PER_VALUE * voxels * sum(one.volumes for one in images)


def label_maps(folder: Path, level: str, model: str) -> None:
    """Write the sidecar that a result's maps inherit. Their names do not say what fit made them."""
    labels = {"AnalysisLevel": level, "Model": model}
    with contextlib.suppress(PermissionError):  # Someone else's finished result.
        _publish(folder / "statmap.json", json.dumps(labels, indent=2) + "\n")


def fingerprint(runs: Mapping[str, Mapping[str, Sequence[Any]]], options: Mapping[str, Any]) -> str:
    """Changes when a table, a sidecar, a file that a flag names, or the size of an image does."""
    digest = hashlib.sha256()
    for cell in (cell for own in runs.values() for column in own.values() for cell in column):
        files = (cell.left, cell.right) if isinstance(cell, Hemispheres) else (cell,)
        for path in (existing(file) for file in files if isinstance(file, Path)):
            digest.update(
                read_bytes(path) if path.suffix == ".tsv" else b"%d" % path.stat().st_size
            )
    for image in (image for own in runs.values() for image in own["bold"]):
        digest.update(json.dumps(read_sidecar(image, options.get("sidecar"))).encode())
    for source in (one for key in FILE_OPTIONS for one in as_list(options.get(key, []))):
        for path in image_files(source):
            digest.update(read_bytes(path))
    if "participants" in options:
        digest.update(read_bytes(existing(options["participants"])))
    return digest.hexdigest()[:16]


def _publish(path: Path, text: str) -> None:
    """Write a new file so that nobody sees half of it. Writers that race write the same text."""
    if os.path.lexists(path):
        return
    draft = path.with_name(f".{path.name}.{secrets.token_hex(8)}")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
