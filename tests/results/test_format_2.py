"""A folder of format 2 must open for ever. Never write it anew to pass a test.

``format-2/voxels`` is a VB fit of ``support.results.write_study``.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import boldjax
from boldjax._cli.main import main

FOLDER = Path(__file__).with_name("format-2") / "voxels"


def test_it_opens_and_takes_new_contrasts_and_reports(tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "voxels")
    assert main(["contrast", str(folder), "again=face - house"]) == 0
    result = boldjax.load(folder)
    assert result.values("effect", "face")[0] == pytest.approx(1.3182799)
    assert result.values("estimate_se", "faces")[0] == pytest.approx(0.19184771)
    assert result.map("sign", "again").get_fdata().sum(axis=(1, 2)).tolist() == [8, 0, 0, -8]
    for stat in ("probability", "effect", "estimate", "estimate_se"):
        np.testing.assert_allclose(*(result.values(stat, n) for n in ("again", "faces")), atol=1e-4)
    assert not any("refit" in warning for warning in result.warnings)
    assert "not marginals of one joint posterior" in (folder / "report.html").read_text("utf-8")
