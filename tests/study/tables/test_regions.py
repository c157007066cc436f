import numpy as np
import pandas as pd
import pytest
from support.study import (
    EVENTS,
    SCANS,
    SHAPE,
    image,
    percent_change,
    refusal,
    saved,
    tsv,
    volumes,
    warned,
)

from boldjax.study import load_study

SERIES = volumes(shape=(4,)) + 0.5
TABLE = dict(zip(["V1", "V2", "left FFA", "PPA"], SERIES, strict=True))
CENTROIDS = {"region": list(TABLE)[::-1], "x": [50, 30, 10, 0], "y": [0] * 4, "z": [1] * 4}


def regions(bold=TABLE, **options):
    return load_study(bold, EVENTS, tr=2, **options)


def test_regions_are_matched_by_name_across_runs():
    study = regions([TABLE, pd.DataFrame(TABLE).iloc[:, ::-1]])
    assert study.space.names == tuple(TABLE)
    np.testing.assert_allclose(study.runs[1].series, percent_change(SERIES), atol=2e-5)
    assert "only one has 'MT'" in refusal(regions, [TABLE, {**TABLE, "MT": SERIES[0]}])


@pytest.mark.parametrize("labels", [("3", "17", "18", "40"), ("17", "53", "18", "54")])
def test_numbers_as_names_are_told_from_data(tmp_path, labels):
    text = tsv(dict(zip(labels, SERIES, strict=True)))
    named = regions(saved(tmp_path / "named.tsv", text))
    bare = regions(saved(tmp_path / "bare.txt", text.partition("\n")[2]))
    assert (named.space.names, bare.space.names) == (labels, tuple("1234"))
    np.testing.assert_array_equal(named.runs[0].series, bare.runs[0].series)


def test_a_column_of_times_is_no_region():
    study = regions({"seconds": 2.0 * np.arange(SCANS), **TABLE})
    assert study.space.names == tuple(TABLE)
    assert warned(study, "'seconds' counts time")


@pytest.mark.parametrize(
    "text",
    [
        "region\tneighbour\nV1\tV2\nPPA\tleft FFA\nV2\tV1\n",
        "Neighbor,weight,Region\nv1,1,v2\nPPA,2,left FFA\n",
        "from;to\nV1;V2\nPPA;left FFA\n",
        "V1\tV2\nPPA\tleft FFA\n",
    ],
)
def test_a_list_of_neighbours(tmp_path, text):
    space = regions(neighbours=saved(tmp_path / "pairs.tsv", text)).space
    assert space.edges.tolist() == [[0, 1], [2, 3]]


def test_an_unknown_neighbour_is_refused_by_line(tmp_path):
    path = saved(tmp_path / "pairs.tsv", "V1\tV3\nV1\tV2\n")
    assert "line 1: the value of 'neighbour' ('V3')" in refusal(regions, neighbours=path)


def test_neighbours_from_centroids():
    assert regions(centroids=CENTROIDS, neighbour_distance=10).space.edges.tolist() == [[0, 1]]
    assert regions(centroids=CENTROIDS).space.edges.tolist() == [[0, 1], [1, 2], [2, 3]]
    assert "Give --centroids" in refusal(regions, neighbour_distance=10)
    assert "no row for 'V1'" in refusal(regions, centroids={**CENTROIDS, "region": list("abcd")})


def test_an_unmeasured_region_is_dropped_with_its_edges():
    study = regions({**TABLE, "V2": ["n/a"] * SCANS}, centroids=CENTROIDS)
    assert study.space.names == ("V1", "left FFA", "PPA")
    assert study.space.edges.tolist() == [[1, 2]]
    assert study.space.coordinates[:, 0].tolist() == [0, 30, 50]
    assert warned(study, "'V2'")
    assert "row 2: the value of 'V2'" in refusal(regions, {**TABLE, "V2": [1, None] * 20})


def test_a_parcellation_averages_the_valid_voxels_of_each_label(tmp_path):
    labels = np.broadcast_to(np.array([7, 7, 2, 0, 30], np.int16)[:, None, None], SHAPE)
    atlas = saved(tmp_path / "atlas_dseg.nii.gz", image(labels))
    saved(tmp_path / "atlas_dseg.tsv", "index\tname\n2\tmiddle\n7\tright\n")
    values = volumes()
    values[0, 0, 0, 3] = np.nan
    study = load_study(image(values), EVENTS, parcellation=atlas)

    valid = np.isfinite(values).all(axis=-1)
    means = np.array([values[valid & (labels == label)].mean(axis=0) for label in (2, 7, 30)])
    np.testing.assert_allclose(study.runs[0].series, percent_change(means), atol=1e-4)
    assert study.space.names == ("middle", "right", "30")
    assert study.space.edges.tolist() == [[0, 1]]
    assert study.space.coordinates[:, 0].tolist() == [0, 4.5, -6]
    masked = load_study(image(), EVENTS, parcellation=atlas, mask=labels != 2)
    assert warned(masked, "outside the mask: 'middle'")


def test_what_suits_only_images_or_only_labels_is_refused():
    assert "values that are not labels" in refusal(
        regions, image(), parcellation=volumes()[..., 0] / 7
    )
    assert "--smoothing-fwhm is for images" in refusal(regions, smoothing_fwhm=5)
    assert "leave out --mask" in refusal(regions, mask=np.ones(SHAPE))
    assert "one is an image and one a table" in refusal(regions, [TABLE, image()])
