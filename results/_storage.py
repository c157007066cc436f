"""A result's folder, written and read. Every later version must go on reading every format.

``summary.json``, ``posterior.nc`` and the maps' images are the record. The TSV files and the report
are made from them and never read back, so a spreadsheet that saves over one does no harm.
"""

import contextlib
import itertools
import operator
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from isal import igzip
from isal.igzip_lib import IsalError

from ..study import InputError, RegionSpace, SurfaceSpace, VoxelSpace
from ._anatomy import Anatomy
from ._exports import map_file_names, region_table, write_table
from ._findings import Findings
from ._folder import drafting, finish_commit
from ._layers import layers_of
from ._map import Map
from ._netcdf import Content, read_netcdf, write_netcdf
from ._place_tables import place_tables
from ._rates import at_rate
from ._summary import (
    FORMAT_VERSION,
    REPORT,
    SUMMARY,
    encode_summary,
    is_file_name,
    owned_files,
    read_summary,
)
from ._surface_files import read_surface_map, write_surface_maps

Kind = TypeVar("Kind", bound=Findings)
_POSTERIOR = "posterior.nc"
_REGIONS = "regions.tsv"
_DAMAGE: tuple[Any, ...] = (OSError, EOFError, IsalError, ValueError, LookupError, TypeError)
_RECORDED = (
    *("model", "conditions", "contrasts", "units", "fdr", "seed", "entities"),
    *("warnings", "diagnostics", "settings", "inputs", "versions"),
)


def save(result: Findings, folder: Path, *, overwrite: bool, report: bool) -> Path:
    """Write a result; see :meth:`Result.save`."""
    page, failure = None, None
    with drafting(folder, overwrite=overwrite) as draft:
        # Deflating releases the GIL, so the maps are written while all else is.
        with ThreadPoolExecutor(1) as background:
            writing = background.submit(_write_maps, result, draft)
            try:
                page = _render(result) if report else None
            except Exception as error:  # a long fit is worth more than its report
                failure = error
            _write_beside_maps(result, page, draft)
        _write_summary(_summary_of(result, writing.result()), draft)
    if failure is not None:
        failure.add_note(f"The report failed, but the result was saved without it in {folder}.")
        raise failure
    return folder


def rebuild_report(folder: Path, anatomy: Anatomy | None = None, fdr: float | None = None) -> Path:
    """Write a stored result's report and tables of places anew, and return the report's path.

    An ``anatomy`` is added to the result. Another ``fdr`` is not: the maps stay as fitted.
    """
    result, summary = read(folder, Findings), read_summary(folder)
    result.groups |= anatomy.groups(result.space) if anatomy else {}
    shown = at_rate(result, fdr)
    page = _render(shown, result.fdr)
    with drafting(folder, overwrite=True) as draft:
        (draft / REPORT).write_bytes(page)
        _write_tables(place_tables(shown), draft)
        if anatomy:
            _write_posterior(result, draft)
        written, owned = {path.name for path in draft.iterdir()}, owned_files(summary)
        if not written <= owned:
            # The summary must list a new file, and a draft with a summary replaces every file.
            for name in owned - written - {SUMMARY}:
                with contextlib.suppress(FileNotFoundError):
                    shutil.copy2(folder / name, draft)
            _write_summary(summary, draft)
    return folder / REPORT


def read(folder: Path, kind: type[Kind]) -> Kind:
    """Read a stored result into an instance of ``kind``."""
    finish_commit(folder)
    summary = read_summary(folder)
    reading = _POSTERIOR
    try:
        groups, space, tables, region_maps = read_netcdf(folder / _POSTERIOR)
        reading, maps = SUMMARY, []
        # A map on two hemispheres has a row for each, one after the other.
        rows = itertools.groupby(summary["maps"], operator.itemgetter("stat", "name", "subject"))
        listed = [(key, [entry["file"] for entry in entries]) for key, entries in rows]
        with ThreadPoolExecutor(2) as pool:  # Inflating releases the GIL.
            if isinstance(space, RegionSpace):
                values: Iterator[np.ndarray] = map(region_maps.__getitem__, range(len(listed)))
            else:
                values = pool.map(lambda row: _read_map(folder, row[1], space), listed)
            for (stat, name, subject), files in listed:
                reading = " or ".join(map(str, files))
                maps.append(Map(stat, next(values), name, subject))
        reading = SUMMARY
        # A key that joined the format later is absent from earlier folders, and has a default.
        recorded = {key: summary[key] for key in _RECORDED if key in summary}
        return kind(space=space, maps=maps, groups=groups, tables=tables, **recorded)
    except _DAMAGE as error:
        raise InputError(
            f"The result in {folder} is damaged: cannot read {reading} "
            f"({type(error).__name__}: {error}). Restore that file, or fit again."
        ) from error


def _render(result: Findings, stored_fdr: float | None = None) -> bytes:
    from ._report.page import render

    return render(result, stored_fdr).encode(errors="xmlcharrefreplace")


def _write_beside_maps(result: Findings, page: bytes | None, draft: Path) -> None:
    _write_posterior(result, draft)
    _write_tables(place_tables(result) | result.tables, draft)
    if page is not None:
        (draft / REPORT).write_bytes(page)


def _summary_of(result: Findings, files: list[list[str]]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        **{key: getattr(result, key) for key in _RECORDED},
        "selected": {
            layer.name: np.count_nonzero(layer.stats[layer.selection])
            for layer in layers_of(result)
            if layer.selection and layer.subject is None
        },
        "maps": [
            {"file": file, "stat": one.stat, "name": one.name, "subject": one.subject}
            for one, own in zip(result.maps, files, strict=True)
            for file in own
        ],
    }


def _write_summary(summary: dict[str, Any], draft: Path) -> None:
    files = sorted(path.name for path in draft.iterdir())
    (draft / SUMMARY).write_bytes(encode_summary(summary | {"files": files}))


def _write_posterior(result: Findings, draft: Path) -> None:
    region_maps = [one.values for one in result.maps if isinstance(result.space, RegionSpace)]
    content = Content(result.groups, result.space, result.tables, region_maps)
    write_netcdf(content, draft / _POSTERIOR)


def _write_tables(tables: dict[str, pd.DataFrame], draft: Path) -> None:
    for name, table in tables.items():
        write_table(table, draft / f"{name}.tsv")


def _write_maps(result: Findings, folder: Path) -> list[list[str]]:
    """Write the maps, and return the names of each one's files."""
    space, maps = result.space, result.maps
    if not maps:
        return []
    if isinstance(space, RegionSpace):
        write_table(region_table(space.names, maps), folder / _REGIONS)
        return [[_REGIONS]] * len(maps)
    if isinstance(space, SurfaceSpace):
        return write_surface_maps(space, maps, result.entities, folder)
    files = map_file_names(maps, result.entities)

    def write(one: Map, file: str) -> list[str]:
        # The zeros around the brain are all that compresses, and a fast level finds them.
        with igzip.IGzipFile(folder / file, "wb", compresslevel=1, mtime=0) as stream:
            if one.values.ndim > 1:
                space.image(one.values).to_stream(stream)
            else:
                stream.write(space._nifti_bytes(one.values))
        return [file]

    # Deflating releases the GIL. Maps in time are too large to hold two.
    with ThreadPoolExecutor(2 if all(one.values.ndim == 1 for one in maps) else 1) as pool:
        return list(pool.map(write, maps, files))


def _read_map(folder: Path, files: list[str], space: VoxelSpace | SurfaceSpace) -> np.ndarray:
    from nibabel import Nifti1Image
    from nibabel.spatialimages import HeaderDataError
    from nibabel.wrapstruct import WrapStructError

    if not all(map(is_file_name, files)):
        raise ValueError("it is not a map of this folder")
    if isinstance(space, SurfaceSpace):
        return read_surface_map(space, [folder / file for file in files])
    (file,) = files
    try:
        image = Nifti1Image.from_bytes(igzip.decompress((folder / file).read_bytes()))
    except (HeaderDataError, WrapStructError) as error:
        raise ValueError("it is not a NIfTI image") from error
    if image.shape[:3] != space.mask.shape or not np.allclose(
        image.affine, space.affine, atol=1e-3
    ):
        raise ValueError("it is no longer on the result's grid")
    return np.asarray(image.dataobj)[space.mask]
