"""Which regions are neighbours: from a list of pairs, or from their centroids."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from .._limits import require_memory
from .._notes import Notes, names
from .._options import Reading
from .._tables.reader import Table, open_table, places_in
from .space import RegionSpace

_PAIR = ("region", "neighbour")
_BYTES_PER_PAIR = 100


def with_neighbours(space: RegionSpace, reading: Reading, notes: Notes) -> RegionSpace:
    """Give regions the neighbours that the options ask for, if they ask for any."""
    if reading.centroids is not None:
        centroids = _read_centroids(reading.centroids, space.names, notes)
        space = dataclasses.replace(space, coordinates=centroids)
    if reading.neighbours is not None:
        edges = _read_pairs(reading.neighbours, space.names, notes)
    elif reading.centroids is not None or reading.neighbour_distance is not None:
        edges = _close_pairs(space.coordinates, reading.neighbour_distance)
    else:
        return space
    if not len(edges) and space.size > 1:
        notes.add("No two regions are neighbours. Check --neighbours or --neighbour-distance.")
    return dataclasses.replace(space, edges=edges)


def _read_centroids(source: Any, regions: Sequence[str], notes: Notes) -> np.ndarray:
    table = open_table(source, "centroids table", ("region", "x", "y", "z"), notes)
    column = table.find("region") or table.find("name") or table.require("region")
    listed = table.text(column)
    first_rows: dict[str, int] = {}
    for row, name in enumerate(listed):
        if first_rows.setdefault(name, row) != row:
            table.refuse(column, row, "is listed twice")
    rows = places_in(listed, regions)
    if lacking := [name for name, row in zip(regions, rows, strict=True) if row < 0]:
        raise InputError(f"{table.label} has no row for {names(lacking)}. Add their centroids.")
    return np.column_stack([table.numbers(axis) for axis in "xyz"])[rows]


def _read_pairs(source: Any, regions: Sequence[str], notes: Notes) -> np.ndarray:
    table = _with_pair_header(open_table(source, "neighbours table", _PAIR, notes), regions)
    ends = [places_in(regions, table.text(column)) for column in _PAIR]
    for column, places in zip(_PAIR, ends, strict=True):
        if -1 in places:
            remedy = f"The regions are {names(regions)}."
            table.refuse(column, places.index(-1), "is not a region of the data", remedy)
    pairs = np.sort(np.array(ends, np.int32).T, axis=1)
    return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)


def _with_pair_header(table: Table, regions: Sequence[str]) -> Table:
    """Any two columns will do, and a first line that names a region is a pair, not a header."""
    if american := table.find("neighbor"):
        columns = ["neighbour" if name == american else name for name in table.columns]
        return dataclasses.replace(table, columns=columns)
    if len(table.columns) != 2 or all(map(table.find, _PAIR)):
        return table
    rows, lines = list(table.rows), list(table.lines)
    if table.has_header and max(places_in(regions, table.columns)) >= 0:
        rows, lines = [table.columns, *rows], [min(lines, default=2) - 1, *lines]
    return dataclasses.replace(table, columns=_PAIR, rows=rows, lines=lines)


def _close_pairs(centroids: np.ndarray | None, distance: float | None) -> np.ndarray:
    from scipy.spatial import KDTree

    if centroids is None:
        raise InputError("--neighbour-distance needs the regions' positions. Give --centroids.")
    tree = KDTree(centroids)
    if distance is None:
        distance = tree.query(centroids, k=2)[0][:, 1].max() if len(centroids) > 1 else 0.0
    reach = distance * (1 + 1e-9)
    size = _BYTES_PER_PAIR * float(tree.count_neighbors(tree, reach))
    require_memory(size, "The regions' graph", "Give a smaller --neighbour-distance.")
    return np.unique(tree.query_pairs(reach, output_type="ndarray"), axis=0)
