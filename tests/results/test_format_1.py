"""Folders that boldjax 0.1.0 wrote must open for ever. Never write them anew to pass a test.

``format-1/voxels`` is an MCMC fit of ``support.results.write_study``, and ``format-1/regions`` a
VB fit of three of its voxels.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support.results import assert_same_result

import boldjax
from boldjax._cli.main import main

FOLDERS = Path(__file__).with_name("format-1")


def test_voxels():
    result = boldjax.load(FOLDERS / "voxels")
    assert result.conditions == ("face", "left hand")
    assert result.contrasts == {"faces": "face - left hand"}
    image = result.map("effect", "face")
    assert image.get_fdata()[0, 0, 0] == pytest.approx(1.4185585)
    np.testing.assert_array_equal(image.affine[0], [-3, 0, 0, 6])
    assert result.map("active", "faces").get_fdata().sum(axis=(1, 2)).tolist() == [8, 0, 0, 0]
    assert result.fitted_course((0, 0, 0))[10] == pytest.approx(1.6114315)
    active = result.to_arviz().posterior["active_voxels"].sel(condition="left hand")
    assert active.shape == (2, 100) and float(active.mean()) == pytest.approx(8.75)


def test_regions():
    result = boldjax.load(FOLDERS / "regions")
    assert result.map("effect", "face")["V1"] == pytest.approx(1.3852898)
    assert result.map("active", "left hand").to_dict() == {"V1": 0, "FFA": 0, "M1": 1}
    assert result.diagnostics["iterations"] == result.groups["optimisation"]["elbo"].size == 8


@pytest.mark.parametrize("kind", ["voxels", "regions"])
def test_they_take_new_contrasts_and_reports(kind, tmp_path, capsys):
    folder = shutil.copytree(FOLDERS / kind, tmp_path / kind)
    assert main(["contrast", str(folder), "again=face - `left hand`"]) == 0
    assert "needs a refit" in capsys.readouterr().err
    result, expected = boldjax.load(folder), boldjax.load(FOLDERS / kind)
    for stat in ("probability", "active", "effect", "effect_sd"):
        np.testing.assert_allclose(result.values(stat, "again"), expected.values(stat, "faces"))
    expected.contrast("face - `left hand`", "again")
    assert_same_result(result, expected)
    assert "The analysis used boldjax 0.1.0" in (folder / "report.html").read_text("utf-8")
