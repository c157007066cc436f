"""A small brain as surface files: two hemispheres with a medial wall, and two touching nuclei."""

import functools

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import cifti2, gifti
from scipy.spatial import ConvexHull

VERTICES, WALL, SCANS, TR = 120, 10, 64, 2.0
CORTEX = 2 * (VERTICES - WALL)
GRID, AFFINE = (6, 5, 4), nib.affines.from_matvec(np.diag([-2.0, 2, 2]), [5, -20, 0])
EVENTS = pd.DataFrame(
    {"onset": np.arange(6, 120, 20), "duration": 9, "trial_type": ["tap", "see"] * 3}
)
NAMES = {"left": "CortexLeft", "right": "CortexRight"}


@functools.cache
def mesh(side, vertices=VERTICES):
    """An ellipsoid beside the midline, numbered from the medial wall outwards."""
    x = 1 - (2 * np.arange(vertices) + 1) / vertices
    angle = np.arange(vertices) * np.pi * (3 - np.sqrt(5))
    sphere = np.c_[x, np.sqrt(1 - x**2) * np.cos(angle), np.sqrt(1 - x**2) * np.sin(angle)]
    points = (sphere * [30, 80, 50] - [32, 0, 0]) * [1 if side == "left" else -1, 1, 1]
    faces = ConvexHull(points).simplices
    inwards = np.linalg.det(points[faces] - points.mean(axis=0)) < 0
    faces[inwards] = faces[inwards, ::-1]
    return points.astype(np.float32), faces.astype(np.int32)


def write_mesh(path, side, vertices=VERTICES, named=True):
    points, faces = mesh(side, vertices)
    meta = {"AnatomicalStructurePrimary": NAMES[side]} if named else {}
    arrays = [
        gifti.GiftiDataArray(points, "pointset", meta=meta),
        gifti.GiftiDataArray(faces, "triangle"),
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    gifti.GiftiImage(darrays=arrays).to_filename(path)
    return path


def write_meshes(folder):
    return [write_mesh(folder / f"{side[0].upper()}.mid.surf.gii", side) for side in NAMES]


def brain_models():
    """The voxels are in Fortran order, as Workbench lists them."""
    cortex = [
        cifti2.BrainModelAxis.from_surface(np.arange(WALL, VERTICES), VERTICES, name)
        for name in NAMES.values()
    ]
    box = np.argwhere(np.ones((2, 3, 2)))[:, ::-1]
    nuclei = [
        cifti2.BrainModelAxis(
            name, voxel=box + np.array([x, 1, 1]), affine=AFFINE, volume_shape=GRID
        )
        for name, x in (("ThalamusLeft", 3), ("ThalamusRight", 1))
    ]
    return cortex[0] + cortex[1] + nuclei[0] + nuclei[1]


def truth():
    """(grayordinates,) what responds to "tap": the left lateral cap, and the left thalamus."""
    axis = brain_models()
    cap = (axis.name == "CIFTI_STRUCTURE_CORTEX_LEFT") & (axis.vertex >= 90)
    return cap | (axis.name == "CIFTI_STRUCTURE_THALAMUS_LEFT")


def series(seed=0):
    """(scans, grayordinates)."""
    from boldjax.models.hrf import regressors
    from boldjax.study import Events

    taps = EVENTS.query("trial_type == 'tap'")
    events = Events(taps["onset"].to_numpy(float), np.full(3, 9.0), np.ones(3), np.zeros(3, int))
    course = regressors(events, TR * np.arange(SCANS), 1, "spm")
    noise = np.random.default_rng(seed).standard_normal((SCANS, len(truth())))
    return (100 + 0.5 * noise + 3 * course * truth()).astype(np.float32)


def write_cifti(path, values, rows=None, columns=None):
    rows = cifti2.SeriesAxis(0, TR, len(values)) if rows is None else rows
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(cifti2.Cifti2Image(values, (rows, columns or brain_models())), path)
    return path


def hemispheres(values):
    """Each side's (maps, vertices) part of (maps, grayordinates) values, 0 on the medial wall."""
    halves = np.split(values[:, :CORTEX], 2, axis=1)
    return {
        side: np.pad(half, [(0, 0), (WALL, 0)]) for side, half in zip(NAMES, halves, strict=True)
    }


def write_gifti(pattern, values, meta=None):
    """Both hemispheres, as FreeSurfer writes them; ``pattern`` is a path with {} for L or R."""
    paths = []
    for side, half in hemispheres(values).items():
        arrays = [gifti.GiftiDataArray(row, meta={"TimeStep": "2000.000000"}) for row in half]
        paths.append(pattern.with_name(pattern.name.format(side[0].upper())))
        paths[-1].parent.mkdir(parents=True, exist_ok=True)
        nib.save(gifti.GiftiImage(darrays=arrays, meta=gifti.GiftiMetaData(meta or {})), paths[-1])
    return paths


def write_labels(folder):
    """Per hemisphere, 1 for the inner half and 2 for the outer; and all regions as one CIFTI."""
    paths, keys = [], np.digitize(np.arange(VERTICES), [WALL, 60]).astype(np.int32)
    for side in "LR":
        table = gifti.GiftiLabelTable()
        for key, name in enumerate(["???", "inner", "outer"]):
            table.labels.append(gifti.GiftiLabel(key, 1, 0, 0, 1))
            table.labels[-1].label = name
        paths.append(folder / f"halves.{side}.label.gii")
        arrays = [gifti.GiftiDataArray(keys, "label")]
        nib.save(gifti.GiftiImage(darrays=arrays, labeltable=table), paths[-1])
    # As the Human Connectome Project's atlases: with the medial wall, and without voxels.
    left, right = (
        cifti2.BrainModelAxis.from_surface(np.arange(VERTICES), VERTICES, name)
        for name in NAMES.values()
    )
    names = ["???", "L inner", "L outer", "R inner", "R outer"]
    rows = cifti2.LabelAxis(
        ["halves"], [{key: (name, (1, 0, 0, 1)) for key, name in enumerate(names)}]
    )
    values = np.r_[keys, keys + 2 * (keys > 0)][None].astype(np.float32)
    return paths, write_cifti(folder / "halves.dlabel.nii", values, rows, left + right)
