"""A real fit from the command line, with awkward names: whole, and killed and resumed."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support.results import assert_same_result, contents, write_study

import boldjax
from boldjax._cli.main import main
from boldjax.inference.checkpoint import Checkpoint

CONDITIONS = ("<script>alert(1)</script>", "../x")
SETTINGS = ["--warmup", "30", "--draws", "200", "--contrast", "=1+1=-`../x`", "--quiet"]

# The command, but killed without warning once it has saved its progress a few times.
DOOMED = """
import os, signal, sys
from boldjax._cli.main import main
from boldjax.inference.checkpoint import Checkpoint

save, saves = Checkpoint.save, []

def save_then_die(self, content):
    saves.append(save(self, content))
    if len(saves) == 5:
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

Checkpoint.save = save_then_die
main(sys.argv[1:])
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@pytest.fixture(scope="module")
def command(home):
    return ["fit", *write_study(home, CONDITIONS), *SETTINGS]


@pytest.fixture(scope="module")
def whole(home, command):
    assert main([*command, "--out", str(home / "whole")]) == 0
    return boldjax.load(home / "whole")


@pytest.fixture(scope="module")
def killed(home, command):
    process = subprocess.run(
        [sys.executable, "-c", DOOMED, *command, "--out", str(home / "killed")],
        env={**os.environ, "BOLDJAX_CHECKPOINT_SECONDS": "0"},
        timeout=900,
    )
    assert process.returncode and not (home / "killed").exists()
    return home / "killed.checkpoint"


def test_a_killed_fit_resumes_to_the_same_files(
    home, command, whole, killed, tmp_path, monkeypatch
):
    shutil.copytree(killed, tmp_path / "out.checkpoint")
    load, restored = Checkpoint.load, []
    monkeypatch.setattr(Checkpoint, "load", lambda self: restored.append(load(self)) or load(self))
    assert main([*command, "--out", str(tmp_path / "out"), "--resume"]) == 0
    assert 30 < max(chain["sweeps"] for chain in restored[0]["chains"]) < 230
    assert_same_result(boldjax.load(tmp_path / "out"), whole)
    assert contents(tmp_path / "out") == contents(home / "whole")
    assert not (tmp_path / "out.checkpoint").exists()


@pytest.mark.parametrize("change", [["--seed", "1"], ["--fdr", "0.01"], ["--set", "hrf=glover"]])
def test_resuming_with_other_settings_is_refused(home, command, killed, capsys, change):
    before = contents(killed)
    assert main([*command, "--out", str(home / "killed"), "--resume", *change]) == 2
    assert contents(killed) == before
    assert "other inputs or settings" in capsys.readouterr().err


def test_resuming_after_a_file_has_changed_is_refused(home, command, whole, killed, capsys):
    events, before = (home / "events.tsv").read_text(), contents(killed)
    (home / "events.tsv").write_text(events.replace("38\t", "39\t"))
    status = main([*command, "--out", str(home / "killed"), "--resume"])
    (home / "events.tsv").write_text(events)
    (message,) = capsys.readouterr().err.splitlines()
    assert status == 2 and "other inputs or settings" in message
    assert contents(killed) == before


def test_awkward_names_stay_text(home, whole):
    assert (set(whole.conditions), list(whole.contrasts)) == (set(CONDITIONS), ["=1+1"])
    assert (whole.map("active", "../x").get_fdata()[3] == 1).all()
    page = (home / "whole" / "report.html").read_text("utf-8")
    assert "<script>alert" not in page and "&lt;script&gt;alert(1)" in page
    assert "2 chains of 200 draws, after 30 warm-up sweeps" in page


def test_any_voxels_fitted_course_is_that_of_the_fit(whole):
    courses = whole.groups["courses"]
    voxel = int(courses["voxel"][0])
    course = whole.fitted_course(tuple(whole.space.indices[voxel]))
    np.testing.assert_array_equal(course, whole.fitted_course(voxel))
    # The stored course has lost its mean and the three cosines slower than 128 s.
    slow = np.cos(np.outer(np.arange(0.5, 96), np.arange(4)) * np.pi / 96)
    cleaned = course - slow @ np.linalg.lstsq(slow, course)[0]
    np.testing.assert_allclose(cleaned, courses["fitted"][:, 0], atol=1e-4)
    with pytest.raises(boldjax.InputError, match="was not fitted"):
        whole.fitted_course((9, 9, 9))
