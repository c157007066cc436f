import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2, gifti
from support import surfaces as made
from support.study import refusal, saved
from support.surfaces import CORTEX, EVENTS, VERTICES, WALL

from boldjax.study import RegionSpace, load_cohort, load_study
from boldjax.study._bids.data_set import find_data_set
from boldjax.study._notes import Notes
from boldjax.study._runs.cleaning import smooth_along_edges

SERIES = made.series()
CENTRED = SERIES - SERIES.mean(axis=0)


@pytest.fixture
def meshes(tmp_path):
    return made.write_meshes(tmp_path)


@pytest.fixture
def cifti(tmp_path):
    return made.write_cifti(tmp_path / "run.dtseries.nii", SERIES)


@pytest.fixture
def halves(tmp_path):
    return made.write_gifti(tmp_path / "run_hemi-{}_bold.func.gii", SERIES)


def read(bold, events=EVENTS, **options):
    return load_study(bold, events, scaling="none", **options)


def assert_holds(study, expected):
    np.testing.assert_allclose(study.runs[0].series, expected, atol=1e-4)


def test_cifti_and_gifti_give_the_same_cortex(cifti, halves, meshes, tmp_path):
    dense = read(cifti, surface=meshes)
    assert_holds(dense, CENTRED)
    assert (dense.runs[0].tr, dense.warnings, dense.inputs["grayordinates"]) == (2, (), CORTEX + 24)
    by_side = dict(zip(("left", "right"), map(nib.load, halves), strict=True))
    for bold in (halves, halves[::-1], tmp_path / "run_hemi-?_bold.func.gii", by_side):
        study = read(bold, surface=meshes)
        assert_holds(study, CENTRED[:, :CORTEX])
        assert (len(study.runs), study.runs[0].tr, study.warnings) == (1, 2, ())
        np.testing.assert_array_equal(study.space.vertex, dense.space.vertex[:CORTEX])
        np.testing.assert_array_equal(study.space.coordinates, dense.space.coordinates[:CORTEX])
    assert_holds(read(nib.load(cifti), surface=list(map(nib.load, meshes))), CENTRED)
    assert read(halves[1], surface=meshes).space.place_name(0) == f"right cortex, vertex {WALL}"


def test_neighbours_are_edges_of_a_mesh_and_faces_within_a_structure(cifti, meshes):
    space, axis = read(cifti, surface=meshes).space, made.brain_models()
    expected = set()
    for start, side in ((-WALL, "left"), (CORTEX // 2 - WALL, "right")):
        pairs = made.mesh(side)[1][:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
        expected |= {(a + start, b + start) for a, b in pairs if min(a, b) >= WALL}
    voxels = range(CORTEX, len(axis))
    touching = {
        (a, b) for a in voxels for b in voxels if abs(axis.voxel[a] - axis.voxel[b]).sum() == 1
    }
    within = {(a, b) for a, b in touching if axis.name[a] == axis.name[b]}
    assert within < touching
    graph = space.graph()
    slot, place = np.nonzero(graph.neighbours < space.size)
    other = graph.neighbours[slot, place]
    assert sorted(zip(place, other, strict=True)) == sorted(expected | within)
    assert (graph.colours[place] != graph.colours[other]).all()
    assert np.bincount(graph.colours).max() < 1.1 * space.size / (graph.colours.max() + 1)
    assert (space.graph("corner").neighbours[:, -1] < space.size).sum() == 7


def test_the_tr_comes_from_the_sidecar_or_the_axis_in_its_unit(tmp_path, meshes):
    image = cifti2.Cifti2Image(SERIES, (cifti2.SeriesAxis(0, 2000, 64), made.brain_models()))
    image.header.matrix.get_index_map(0).series_exponent = -3
    nib.save(image, path := tmp_path / "sub-1_task-a_bold.dtseries.nii")
    assert read(path, surface=meshes).runs[0].tr == 2
    made.write_cifti(path, SERIES, cifti2.SeriesAxis(0, 2, 64, unit="hertz"))
    assert "does not state its TR" in refusal(read, path, surface=meshes)
    saved(tmp_path / "sub-1_task-a_bold.json", {"RepetitionTime": 2.5})
    assert read(path, surface=meshes).runs[0].tr == 2.5


def test_meshes_of_every_form(cifti, meshes, tmp_path):
    expected = read(cifti, surface=meshes).space
    zipped, reconstructed = [], []
    for path, side in zip(meshes, ("left", "right"), strict=True):
        nib.save(nib.load(path), path.with_suffix(".gii.gz"))
        nib.freesurfer.write_geometry(tmp_path / f"{side[0]}h.pial", *made.mesh(side))
        zipped.append(path.with_suffix(".gii.gz"))
        reconstructed.append(tmp_path / f"{side[0]}h.pial")
    for surface in (zipped, reconstructed, tmp_path / "?h.pial"):
        space = read(cifti, surface=surface).space
        np.testing.assert_array_equal(space.edges, expected.edges)
        np.testing.assert_allclose(space.coordinates, expected.coordinates)


def test_fsaverage5_needs_no_flag_unless_the_name_says_another_space(tmp_path):
    values = np.random.default_rng(0).normal(100, 1, (10_242, 64)).astype(np.float32)
    image = gifti.GiftiImage(darrays=[gifti.GiftiDataArray(values, encoding="B64BIN")])
    nib.save(image, path := tmp_path / "hemi-R_space-fsaverage5_bold.func.gii")
    study = read(path, tr=2)
    assert (len(study.space.edges), study.warnings) == (3 * 10_240, ())
    assert np.median(study.space.coordinates[:, 0]) > 20
    path = path.rename(tmp_path / "hemi-R_space-onavg_bold.func.gii")
    assert "no mesh" in refusal(read, path, tr=2)


def test_refusals_name_the_cause(cifti, halves, meshes, tmp_path):
    def why(bold=cifti, **options):
        return refusal(read, bold, [EVENTS] * (2 if isinstance(bold, tuple) else 1), **options)

    assert "no mesh" in why() and "--surface" in why(halves)
    other = made.write_mesh(tmp_path / "other.surf.gii", "right", 150)
    assert "has 150 vertices, but the right cortex" in why(surface=[meshes[0], other])
    assert "one mesh for each" in why(surface=meshes[0])
    assert "is not a mesh" in why(surface=halves)
    assert "cannot be read as a mesh" in why(surface=[cifti, cifti])
    assert "is a mesh, and holds no data" in why(meshes[0])

    assert "swapped" in why(surface=meshes[::-1])
    unnamed = [
        made.write_mesh(tmp_path / f"{n}.gii", side, named=False)
        for n, side in enumerate(made.NAMES)
    ]
    assert "swapped" in why(surface=unnamed[::-1])
    assert_holds(read(cifti, surface=unnamed), CENTRED)
    wrong = {"AnatomicalStructurePrimary": "CortexLeft"}
    assert "swapped" in why(made.write_gifti(tmp_path / "x.{}.func.gii", SERIES, wrong))

    maps = cifti2.ScalarAxis(list(map(str, range(64))))
    scalars = made.write_cifti(tmp_path / "maps.dscalar.nii", SERIES, maps)
    assert "a run is a series of scans" in why(scalars, surface=meshes)
    volume = saved(tmp_path / "run.nii", nib.Nifti1Image(SERIES.T.reshape(-1, 2, 2, 64), np.eye(4)))
    assert "cannot be mixed" in why((cifti, volume), surface=meshes, tr=2)
    assert "cannot be mixed" in why((volume, cifti), surface=meshes, tr=2)
    assert "cannot be mixed" in why(surface=meshes, mask=volume)
    assert "--surface is for CIFTI or GIFTI" in why(volume, surface=meshes)
    assert "not on the same surfaces" in why((cifti, halves[0]), surface=meshes)
    cifti.write_bytes(cifti.read_bytes()[:-100])
    assert "cut short" in why(surface=meshes)


def test_label_files_of_either_format_make_the_same_regions(cifti, halves, meshes, tmp_path):
    pair, dense = made.write_labels(tmp_path)
    starts = np.cumsum([0, *[60 - WALL, VERTICES - 60] * 2])
    means = np.add.reduceat(CENTRED[:, :CORTEX], starts[:-1], axis=1) / np.diff(starts)
    for bold, labels in ((cifti, dense), (cifti, pair), (halves, dense), (halves, pair[1])):
        study = read(bold, surface=meshes, parcellation=labels)
        assert study.space.names == ("L inner", "L outer", "R inner", "R outer")
        assert study.space.edges.tolist() == [[0, 1], [2, 3]]
        assert_holds(study, means)
    assert "no regions are neighbours" in read(cifti, parcellation=dense).warnings[0]
    assert_holds(read(cifti, surface=meshes, mask=dense), CENTRED[:, :CORTEX])


def test_a_parcellated_series_is_regions(meshes, tmp_path):
    axis = made.brain_models()
    parts = {"a": axis[:50], "b": axis[50:110], "c": axis[110:CORTEX], "deep": axis[CORTEX:]}
    parcels = cifti2.ParcelsAxis.from_brain_models(list(parts.items()))
    path = made.write_cifti(tmp_path / "run.ptseries.nii", SERIES[:, :4], columns=parcels)
    study = read(path)
    assert isinstance(study.space, RegionSpace)
    assert (study.space.names, study.runs[0].tr) == (tuple(parts), 2)
    assert_holds(study, CENTRED[:, :4])
    assert read(path, surface=meshes).space.edges.tolist() == [[0, 1]]


def test_smoothing_has_its_width_along_the_mesh():
    from nilearn.surface import InMemoryMesh, SurfaceImage
    from scipy.spatial import Delaunay

    row, column = np.divmod(np.arange(31 * 31), 31)
    points = 2 * np.c_[column + row % 2 / 2, row * np.sqrt(3) / 2, 0 * row]
    faces = Delaunay(points[:, :2]).simplices
    values = np.random.default_rng(0).normal(100, 1, (len(points), 64))
    image = SurfaceImage({"left": InMemoryMesh(points, faces)}, {"left": values})
    space, centre = read(image, tr=2).space, 15 * 31 + 15
    impulse = np.eye(space.size, dtype=np.float32)[[centre]]
    smooth_along_edges(impulse, space, np.ones(space.size, bool), 8)
    variance = impulse[0] @ (points - points[centre])[:, :2] ** 2
    np.testing.assert_allclose(np.sqrt(8 * np.log(2) * variance), 8, rtol=0.01)
    assert read(image, tr=2, smoothing_fwhm=8).runs[0].series.std() < 0.3
    np.testing.assert_array_equal(
        space.image(values[:, 0]).data.parts["left"], np.float32(values[:, 0])
    )


def test_a_subjects_table_may_give_each_hemisphere_a_row(halves, meshes, tmp_path):
    events = saved(tmp_path / "events.tsv", EVENTS.to_csv(sep="\t", index=False))
    others = made.write_gifti(tmp_path / "other_hemi-{}_bold.func.gii", made.series(1))
    table = {"subject": list("aabb"), "bold": halves + others, "events": [events] * 4}
    study = load_cohort(table, surface=meshes, scaling="none").load(0)
    assert_holds(study, CENTRED[:, :CORTEX])
    table["events"][1] = tmp_path / "other.tsv"
    assert "rows differ in events" in refusal(load_cohort, table, surface=meshes)


def test_bids_finds_surface_runs_and_their_meshes(tmp_path):
    saved(tmp_path / "task-a_events.tsv", EVENTS.to_csv(sep="\t", index=False))
    top = tmp_path / "derivatives" / "fmriprep"
    saved(
        top / "dataset_description.json", {"GeneratedBy": [{"Name": "fMRIPrep", "Version": "24.1"}]}
    )
    func, anat = top / "sub-01" / "func", top / "sub-01" / "anat"
    made.write_cifti(func / "sub-01_task-a_space-fsLR_den-91k_bold.dtseries.nii", SERIES)
    made.write_gifti(func / "sub-01_task-a_hemi-{}_space-fsaverage6_bold.func.gii", SERIES)
    (surf := top / "sourcedata" / "freesurfer" / "fsaverage6" / "surf").mkdir(parents=True)
    for side in made.NAMES:
        hemi = f"sub-01_hemi-{side[0].upper()}"
        made.write_mesh(anat / f"{hemi}_midthickness.surf.gii", side, 150)
        made.write_mesh(anat / f"{hemi}_space-fsLR_den-32k_midthickness.surf.gii", side)
        nib.freesurfer.write_geometry(surf / f"{side[0]}h.pial", *made.mesh(side))
    assert "fsLR:den-91k, fsaverage6" in refusal(find_data_set, tmp_path)
    for space, size in (("fsLR", CORTEX + 24), ("den-91k", CORTEX + 24), ("fsaverage6", CORTEX)):
        runs = find_data_set(tmp_path, space=space).runs("sub-01", Notes())
        assert_holds(read(runs["bold"], runs["events"]), CENTRED[:, :size])
    saved(func / "sub-01_task-a_space-T1w_desc-preproc_bold.nii.gz", b"")
    assert find_data_set(tmp_path).space == "T1w"
