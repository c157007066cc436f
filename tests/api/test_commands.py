"""``boldjax contrast``, ``boldjax report``, and the output side of every fitting command."""

import argparse
import json
import subprocess
import sys
import threading

import numpy as np
import pytest
from support.results import ball, contents, file_size_limit, made_up_result

import boldjax
from boldjax._cli.main import main
from boldjax._cli.output import add_output_arguments, write_result
from boldjax._importing import later_imports, needing_later
from boldjax.inference.checkpoint import Checkpoint
from boldjax.study import InputError

RESULT = made_up_result(ball((5, 4, 3)))


@pytest.fixture
def folder(tmp_path):
    return RESULT.save(tmp_path / "out", report=False)


def test_contrasts_are_added_to_a_stored_fit(folder, capsys):
    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    assert main(["contrast", str(folder), "faces=face - house", "=1+1=(face + house) / 2"]) == 0
    result = boldjax.load(folder)
    face, house = (RESULT.values("effect", name) for name in ("face", "house"))
    np.testing.assert_allclose(result.values("effect", "faces"), face - house, atol=1e-6)
    np.testing.assert_allclose(result.values("effect", "=1+1"), (face + house) / 2, atol=1e-6)
    after = contents(folder)
    assert {name for name in before if after[name] != before[name]} <= {
        "summary.json",
        "clusters.tsv",
        "posterior.nc",
    }
    assert b"face - house" in after["report.html"]
    assert f"faces: {result.values('active', 'faces').sum():.0f} of" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("contrast", "words"),
    [
        ("bad=face - cat", "no condition 'cat'"),
        ("face - house", "NAME=EXPRESSION"),
        ("face=house", "already names a condition"),
    ],
)
def test_one_bad_contrast_adds_none(folder, capsys, contrast, words):
    before = contents(folder)
    assert main(["contrast", str(folder), "good=face - house", contrast]) == 2
    assert words in capsys.readouterr().err
    assert contents(folder) == before


def test_a_contrast_is_redefined_only_when_asked(folder):
    command = ["contrast", "--no-report", str(folder)]
    assert main([*command, "x=face - house"]) == main([*command, "x=face - house"]) == 0
    assert main([*command, "x=house - face"]) == 2
    assert main([*command, "x=house - face", "--overwrite"]) == 0
    assert boldjax.load(folder).contrasts == {"x": "house - face"}


def test_the_report_is_rebuilt_from_the_folder_alone(folder, tmp_path):
    before = contents(folder)
    assert main(["report", str(folder)]) == 0
    direct = RESULT.save(tmp_path / "direct") / "report.html"
    assert contents(folder) == before | {"report.html": direct.read_bytes()}


@pytest.mark.parametrize("command", [["report"], ["contrast", "x=face"]])
def test_a_folder_that_is_not_a_result_is_refused(tmp_path, capsys, command):
    assert main([command[0], str(tmp_path), *command[1:]]) == 2
    assert "has no summary.json" in capsys.readouterr().err


def run(out, compute, *flags):
    parser = argparse.ArgumentParser()
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--bold")
    add_output_arguments(parser)
    return write_result(parser.parse_args(["--out", str(out), "--no-report", *flags]), compute)


def interrupted(path):
    Checkpoint(path, "this fit").save({"sweeps": 7})
    raise KeyboardInterrupt


def resumed(path):
    assert Checkpoint(path, "this fit").load() == {"sweeps": 7}
    return RESULT


@pytest.fixture
def stopped(tmp_path, capsys):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "out", interrupted)
    assert "--resume continues it" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    return tmp_path / "out"


def test_the_folder_is_checked_before_any_work(folder):
    with pytest.raises(InputError, match="--overwrite"):
        run(folder, pytest.fail)


def test_a_refused_fit_leaves_nothing_behind(tmp_path):
    def refuse(path):
        raise InputError("No events.")

    with pytest.raises(InputError, match="No events"):
        run(tmp_path / "new" / "out", refuse)
    assert list(tmp_path.iterdir()) == []


def test_a_checkpoint_is_resumed_and_then_removed(stopped):
    run(stopped, resumed, "--resume", "--quiet", "--seed", "0")
    assert list(stopped.parent.iterdir()) == [stopped]


@pytest.mark.parametrize(
    ("flags", "compute", "words"),
    [
        ([], pytest.fail, "Add --resume"),
        (["--overwrite"], pytest.fail, "Add --resume"),
        (["--resume", "--seed", "1"], pytest.fail, "seed was 0, not 1"),
        (["--resume"], lambda path: Checkpoint(path, "other data").load(), "other inputs"),
    ],
)
def test_a_checkpoint_is_never_silently_used_or_lost(stopped, flags, compute, words):
    before = contents(stopped.parent)
    with pytest.raises(InputError, match=words):
        run(stopped, compute, *flags)
    assert contents(stopped.parent) == before


def test_another_version_does_not_resume(stopped, monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda package: "99.0")
    with pytest.raises(InputError, match=r"version of boldjax was .*, not 99\.0"):
        run(stopped, pytest.fail, "--resume")


def test_a_damaged_checkpoint_is_refused(stopped):
    (stopped.with_name("out.checkpoint") / "progress.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(InputError, match="damaged"):
        run(stopped, resumed, "--resume")


def test_a_disk_too_full_for_a_checkpoint_keeps_the_earlier_one(stopped):
    def fill(path):
        with file_size_limit(1000):
            Checkpoint(path, "this fit").save({"state": np.zeros(1000)})

    with pytest.raises(InputError, match="Make room and resume"):
        run(stopped, fill, "--resume")
    run(stopped, resumed, "--resume")


def test_a_checkpoint_outlives_a_failed_save(stopped):
    def take_the_folder(path):
        stopped.write_text("in the way")
        return resumed(path)

    with pytest.raises(InputError, match="not a folder"):
        run(stopped, take_the_folder, "--resume")
    stopped.unlink()
    run(stopped, resumed, "--resume")


def test_a_fit_can_be_resumed_from_another_directory(tmp_path, monkeypatch):
    (tmp_path / "bold.nii").touch()
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "out", interrupted, "--bold", str(tmp_path / "bold.nii"))
    monkeypatch.chdir(tmp_path)
    run("out", resumed, "--bold", "bold.nii", "--resume")
    assert json.loads((tmp_path / "out" / "summary.json").read_bytes())["format_version"] == 2


def test_a_mounted_folder_keeps_its_checkpoint_inside(tmp_path, monkeypatch):
    (out := tmp_path / "out").mkdir()
    monkeypatch.setattr("os.path.ismount", lambda path: path == out.resolve())
    with pytest.raises(KeyboardInterrupt):
        run(out, interrupted)
    assert list(tmp_path.iterdir()) == [out]
    run(out, resumed, "--resume")
    assert not list(out.glob(".*"))


def test_a_users_folder_with_the_checkpoints_name_is_left_alone(tmp_path):
    (tmp_path / "out.checkpoint").mkdir()
    (tmp_path / "out.checkpoint" / "mine.txt").write_text("mine")
    with pytest.raises(InputError, match="holds something else"):
        run(tmp_path / "out", pytest.fail, "--resume")
    assert (tmp_path / "out.checkpoint" / "mine.txt").exists()


def test_resume_without_a_checkpoint_says_so_and_fits(tmp_path, capsys):
    run(tmp_path / "out", lambda path: RESULT, "--resume")
    assert "no checkpoint" in capsys.readouterr().err


def test_imports_for_later_are_made_by_any_thread_and_may_fail(tmp_path, monkeypatch):
    (tmp_path / "needed_for_saving.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    with needing_later("not_installed_anywhere", "needed_for_saving"):
        importing = threading.Thread(target=later_imports())
    later_imports()()
    assert "needed_for_saving" not in sys.modules
    importing.start()
    importing.join()
    assert sys.modules.pop("needed_for_saving").__name__ == "needed_for_saving"


def test_a_long_job_collects_its_garbage_after_a_late_start():
    script = """
import gc
from boldjax._cli.main import _collect_seldom
_collect_seldom()
kept = []
for count in (500_000, 500_000, 250_000):
    before = sum(age["collections"] for age in gc.get_stats())
    kept.append([[] for _ in range(count)])
    print(sum(age["collections"] for age in gc.get_stats()) > before)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["False", "True", "True"]
