import dataclasses
import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import surfaces as made
from support.study import refusal, saved
from support.surfaces import CORTEX, EVENTS, VERTICES, WALL

import boldjax
from boldjax._cli.main import main
from boldjax.results import Map
from boldjax.results._report.cortex import views_of
from boldjax.study import load_study

TRUTH = made.truth()


def run(*arguments):
    return main([str(argument) for argument in arguments])


def files_of(folder, stat, name):
    rows = json.loads((folder / "summary.json").read_text())["maps"]
    return [folder / row["file"] for row in rows if (row["stat"], row["name"]) == (stat, name)]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """One run as CIFTI and as GIFTI, fitted from meshes that are then deleted."""
    home = tmp_path_factory.mktemp("surfaces")
    events = saved(home / "events.tsv", EVENTS.to_csv(sep="\t", index=False))
    (home / "gone").mkdir()
    common = ["--events", events, "--method", "vb", "--quiet"]
    common += [
        "--surface",
        *made.write_meshes(home / "gone"),
        "--atlas",
        *made.write_labels(home)[0],
    ]
    dense = made.write_cifti(home / "run.dtseries.nii", made.series())
    halves = made.write_gifti(home / "run_hemi-{}.func.gii", made.series())
    assert run("fit", "--bold", dense, *common, "--out", home / "cifti") == 0
    assert run("fit", "--bold", *halves, *common, "--out", home / "gifti", "--no-report") == 0
    shutil.rmtree(home / "gone")
    return home


def test_maps_are_written_as_they_came(home):
    (path,) = files_of(home / "cifti", "active", "tap")
    image, result = nib.load(path), boldjax.load(home / "cifti")
    assert path.name.endswith(".dscalar.nii")
    assert image.header.get_axis(1) == made.brain_models()
    assert result.map("active", "tap").header.get_axis(1) == made.brain_models()
    np.testing.assert_array_equal(image.get_fdata(), [result.values("active", "tap")])
    selected = result.values("active", "tap") > 0
    assert selected[TRUTH].all() and selected[~TRUTH].sum() < 6

    result = boldjax.load(home / "gifti")
    expected = made.hemispheres(result.values("effect", "tap")[None])
    for path, side in zip(files_of(home / "gifti", "effect", "tap"), expected, strict=True):
        assert path.name == f"hemi-{side[0].upper()}_contrast-tap_stat-effect_statmap.func.gii"
        for image in (nib.load(path), result.map("effect", "tap")[side]):
            assert image.meta["AnatomicalStructurePrimary"] == made.NAMES[side]
            np.testing.assert_array_equal(image.agg_data(), expected[side][0])
    assert result.values("active", "tap")[TRUTH[:CORTEX]].all()


@pytest.mark.parametrize("kind", ["cifti", "gifti"])
def test_a_result_opens_alone_and_keeps_maps_in_time(home, kind, tmp_path):
    folder = shutil.copytree(home / kind, tmp_path / "out")
    assert run("contrast", folder, "more=tap - see", "--quiet") == 0
    result = boldjax.load(folder)
    assert result.values("active", "more")[TRUTH[: result.space.size]].mean() > 0.9
    course = np.random.default_rng(0).random((result.space.size, 3))
    result.maps = (Map("effect", course, "<a&b>"),)
    again = boldjax.load(result.save(tmp_path / "again", report=False))
    np.testing.assert_array_equal(again.maps[0].values, np.float32(course))
    np.testing.assert_array_equal(again.space.coordinates[0], made.mesh("left")[0][WALL])
    files_of(folder, "effect", "tap")[0].write_bytes(b"not a map")
    assert "damaged" in refusal(boldjax.load, folder)


def test_peaks_are_listed_by_hemisphere_and_vertex(home):
    result = boldjax.load(home / "cifti")
    table = pd.read_table(home / "cifti" / "clusters.tsv").query("name == 'tap' and size > 5")
    cortex, thalamus = (
        table.query("structure == @kind").iloc[0] for kind in ("cortex", "thalamus")
    )
    score = result.values("effect", "tap") / result.values("effect_sd", "tap")
    assert (cortex["hemisphere"], cortex["region"]) == ("left", "L outer")
    assert cortex["vertex"] == WALL + score[:CORTEX].argmax()
    assert 30 <= cortex["size"] < 36
    place = made.mesh("left")[0][int(cortex["vertex"])]
    np.testing.assert_allclose(cortex[["x", "y", "z"]].astype(float), place, atol=0.01)
    assert (thalamus["hemisphere"], thalamus["size"], pd.isna(thalamus["vertex"])) == (
        "left",
        12,
        True,
    )
    np.testing.assert_array_equal(
        result.fitted_course(("left", 100)), result.fitted_course(100 - WALL)
    )


def test_each_view_shows_its_own_side_the_right_way_round(home):
    result = boldjax.load(home / "cifti")
    views = {view.label: view for view in views_of(result.space)}
    centres = {"left lateral": -50, "left medial": -18, "right medial": 18, "right lateral": 50}
    assert list(views) == list(centres)
    for label, view in views.items():
        row, column = np.nonzero(view.number >= 0)
        x, y, z = result.space.coordinates[view.number[row, column]].T
        assert x.mean() == pytest.approx(centres[label], abs=5)
        assert np.corrcoef(row, z)[0, 1] < -0.9
        assert np.corrcoef(column, y)[0, 1] * (1 if view.sides[1] == "A" else -1) > 0.9
    page = (home / "cifti" / "report.html").read_text()
    assert all(text in page for text in (*views, 'aria-label="z = ', "Vertex"))
    figure = result.plot("tap")
    pyplot.close(figure)
    assert [axes.get_xlabel() for axes in figure.axes[:4]] == list(views)
    assert [axes.get_xlabel()[:3] for axes in figure.axes[4:7]] == ["x =", "y =", "z ="]


def test_point_process_models_say_why_they_refuse(home):
    (path,) = files_of(home / "cifti", "effect", "tap")
    assert "straight lines" in refusal(boldjax.find_peaks, [path])
    units = pd.DataFrame({"subject": ["a", "b"], "x": 0, "y": 0, "z": 0})
    assert "straight lines" in refusal(boldjax.fit_interaction, units, mask=path)


def test_a_population_from_results_or_from_maps(home, tmp_path):
    first, rng = boldjax.load(home / "gifti"), np.random.default_rng(0)
    folders = []
    for subject in range(8):
        effect = 3 * TRUTH[:CORTEX] + rng.normal(0, 0.5, CORTEX)
        stats = {"effect": effect, "estimate": effect, "estimate_se": np.full(CORTEX, 0.4)}
        maps = [Map(stat, values, "tap") for stat, values in stats.items()]
        result = dataclasses.replace(first, maps=maps, groups={}, entities=f"sub-{subject}")
        folders.append(result.save(tmp_path / f"sub-{subject}", report=False))
    quick = {"method": boldjax.VB()}
    together = boldjax.fit_population(results=folders, **quick)
    assert together.values("active", "tap")[TRUTH[:CORTEX]].all()
    assert together.values("active", "tap")[~TRUTH[:CORTEX]].sum() < 6
    quick |= {"maps": tmp_path / "sub-*/*estimate_*", "variances": tmp_path / "sub-*/*estimateSe_*"}
    assert "no mesh" in refusal(boldjax.fit_population, **quick)
    from_maps = boldjax.fit_population(**quick, surface=made.write_meshes(tmp_path))
    np.testing.assert_allclose(
        from_maps.values("effect"), together.values("effect", "tap"), atol=1e-3
    )


@pytest.mark.skipif(not shutil.which("wb_command"), reason="needs Connectome Workbench")
def test_workbench_and_boldjax_read_each_other(home, tmp_path):
    def workbench(*arguments):
        command = ["wb_command", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path)
        assert not done.stderr
        return " ".join(done.stdout.split())

    (dense,) = files_of(home / "cifti", "effect", "tap")
    said = workbench("-file-information", dense)
    assert "CIFTI - Dense Scalar" in said and "tap, effect" in said
    for part in (
        "CortexLeft: 110 out of 120",
        "CortexRight: 110 out of 120",
        "ThalamusLeft: 12 voxels",
    ):
        assert part in said
    workbench(
        "-cifti-separate",
        dense,
        "COLUMN",
        "-metric",
        "CORTEX_LEFT",
        "l.func.gii",
        "-volume-all",
        "v.nii",
    )
    effect = boldjax.load(home / "cifti").values("effect", "tap")
    np.testing.assert_array_equal(
        nib.load(tmp_path / "l.func.gii").agg_data()[WALL:], effect[: CORTEX // 2]
    )
    volume = nib.load(tmp_path / "v.nii")
    np.testing.assert_array_equal(volume.affine, made.AFFINE)
    np.testing.assert_array_equal(
        volume.get_fdata()[tuple(made.brain_models().voxel[CORTEX:].T)], effect[CORTEX:]
    )
    for path, name in zip(
        files_of(home / "gifti", "effect", "tap"), made.NAMES.values(), strict=True
    ):
        assert f"Type: Metric Structure: {name}" in workbench("-file-information", path)

    series, meshes = made.series(), made.write_meshes(tmp_path)
    centred = series - series.mean(axis=0)
    halves = [tmp_path / f"split.{side}.func.gii" for side in "LR"]
    sides = ["-metric", "CORTEX_LEFT", halves[0], "-metric", "CORTEX_RIGHT", halves[1]]
    workbench("-cifti-separate", home / "run.dtseries.nii", "COLUMN", *sides)
    sides = ["-left-metric", halves[0], "-right-metric", halves[1]]
    workbench("-cifti-create-dense-timeseries", "joined.dtseries.nii", *sides, "-timestep", 2)
    workbench(
        "-cifti-math",
        "x",
        "scaled.dtseries.nii",
        "-var",
        "x",
        home / "run.dtseries.nii",
        "-cifti-output-datatype",
        "INT16",
        "-cifti-output-range",
        90,
        110,
    )
    for bold, size, tr in (
        (halves, CORTEX, 2),
        (tmp_path / "joined.dtseries.nii", CORTEX, None),
        (tmp_path / "scaled.dtseries.nii", len(TRUTH), None),
    ):
        study = load_study(bold, EVENTS, surface=meshes, scaling="none", tr=tr)
        np.testing.assert_allclose(study.runs[0].series, centred[:, :size], atol=1e-3)
        assert (study.runs[0].tr, study.space.vertex[CORTEX - 1]) == (2, VERTICES - 1)
    labels = home / "halves.dlabel.nii"
    workbench("-cifti-parcellate", home / "run.dtseries.nii", labels, "COLUMN", "p.ptseries.nii")
    theirs = load_study(tmp_path / "p.ptseries.nii", EVENTS)
    ours = load_study(home / "run.dtseries.nii", EVENTS, parcellation=labels)
    assert theirs.space.names == ours.space.names
    np.testing.assert_allclose(theirs.runs[0].series, ours.runs[0].series, atol=1e-3)


def test_the_hand_and_the_foot_are_found_in_real_data(data):
    folder, found = data / "motor", []
    for pattern in ("run-?_bold.dtseries.nii", "run-?_hemi-L_bold.func.gii"):
        result = boldjax.fit(
            sorted(folder.glob(pattern)),
            sorted(folder.glob("run-?_events.tsv")),
            surface=folder / "hemi-L_sphere.surf.gii",
            contrasts={"hand": "RHand - LHand", "foot": "RFoot - LFoot"},
            method=boldjax.VB(),
        )
        found.append(
            [
                set(result.space.vertex[result.values("active", name) > 0])
                for name in result.contrasts
            ]
        )
    hand, foot = found[0]
    assert found[0] == found[1]
    assert 530 in hand - foot and 355 in foot - hand
