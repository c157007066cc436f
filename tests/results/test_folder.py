"""A result is written whole or not at all, and costs nobody a file."""

import contextlib
import itertools
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.results import assert_same_result, ball, contents, file_size_limit, made_up_result

import boldjax
from boldjax.results import Map, Result
from boldjax.results._patient_file import patient_file
from boldjax.study import InputError


def tiny(name):
    space = ball((2, 2, 2))
    maps = [Map("effect", range(space.size), name), Map("delay", [len(name)] * space.size)]
    return Result(model="spike-slab", space=space, maps=maps, conditions=[name])


OLD, NEW = tiny("earlier"), tiny("new")


@pytest.fixture
def folder(tmp_path):
    folder = OLD.save(tmp_path / "out", report=False)
    (folder / "figures").mkdir()
    (folder / "figures" / "mine.txt").write_text("a figure")
    (folder / "notes.txt").write_text("notes")
    return folder


def test_a_result_is_replaced_only_when_asked(folder):
    before = contents(folder)
    with pytest.raises(InputError, match="--overwrite"):
        NEW.save(folder, report=False)
    assert contents(folder) == before


def test_overwriting_removes_our_old_files_and_keeps_the_users(folder, tmp_path, monkeypatch):
    (folder / "report.html").write_text("the earlier result's report")
    monkeypatch.chdir(folder)
    NEW.save(".", overwrite=True, report=False)
    theirs = {"notes.txt": b"notes", str(Path("figures/mine.txt")): b"a figure"}
    assert contents(Path()) == contents(NEW.save(tmp_path / "fresh", report=False)) | theirs


def test_a_users_file_in_the_way_is_set_aside(folder):
    (folder / "units.tsv").write_text("mine")
    result = tiny("new")
    result.tables["units"] = pd.DataFrame({"x": [1]})
    with pytest.warns(UserWarning, match="kept-1_units.tsv"):
        result.save(folder, overwrite=True, report=False)
    assert (folder / "kept-1_units.tsv").read_text() == "mine"


@pytest.mark.parametrize("name", ["thesis.tex", "summary.json"])
def test_a_folder_that_is_not_a_result_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text('{"format_version": 1, "files": ["summary.json"]}')
    before = contents(tmp_path)
    for place in (tmp_path, tmp_path / name, tmp_path / name / "below"):
        with pytest.raises(InputError, match=r"(?i)choose"):
            NEW.save(place, overwrite=True, report=False)
    assert contents(tmp_path) == before


def test_a_link_to_a_folder_stays_a_link(folder, tmp_path):
    (tmp_path / "link").symlink_to(folder)
    NEW.save(tmp_path / "link", overwrite=True, report=False)
    assert (tmp_path / "link").is_symlink()
    assert_same_result(boldjax.load(folder), NEW)


@contextlib.contextmanager
def before_each_step(monkeypatch, action):
    """Call ``action`` before every change to a folder's entries, and every flush."""

    def announced(function):
        return lambda *arguments, **options: (action(), function(*arguments, **options))[1]

    with monkeypatch.context() as patch:
        for name in ("mkdir", "rename", "replace", "unlink", "rmdir", "fsync"):
            patch.setattr(os, name, announced(getattr(os, name)))
        yield


@pytest.mark.parametrize("is_replacing", [False, True])
def test_a_kill_at_any_step_leaves_the_old_result_or_the_new(
    folder, tmp_path_factory, monkeypatch, is_replacing
):
    target = folder if is_replacing else folder.with_name("other")
    old = contents(folder)
    frozen = []  # the disk as a kill would leave it, with no chance to tidy up
    with before_each_step(monkeypatch, lambda: frozen.append(contents(folder.parent))):
        NEW.save(target, overwrite=True, report=False)
    outcomes = set()
    for files in [*frozen, contents(folder.parent)]:
        disk = tmp_path_factory.mktemp("disk")
        for name, content in files.items():
            (disk / name).parent.mkdir(parents=True, exist_ok=True)
            (disk / name).write_bytes(content)
        place = disk / target.name
        if place.exists():
            seen = contents(place)
            result = boldjax.load(place)
            assert_same_result(result, NEW if result.conditions == ("new",) else OLD)
            if "summary.json" in seen:  # other programs were not shown a mixture either
                assert visible(seen) in (old, visible(contents(place)))
        outcomes.add(result.conditions if place.exists() else None)
        assert (disk / "out" / "notes.txt").read_text() == "notes"
        NEW.save(place, overwrite=True, report=False)
        assert not list(disk.rglob(".*"))
    assert outcomes == {("earlier",) if is_replacing else None, ("new",)}


def visible(files):
    return {name: content for name, content in files.items() if not name.startswith(".")}


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_at_any_step_leaves_the_old_result_or_the_new(folder, tmp_path, monkeypatch):
    old, outcomes = contents(folder), []
    for step in itertools.count():
        place, calls = shutil.copytree(folder, tmp_path / str(step)), itertools.count(-step)

        def interrupt(calls=calls):
            if next(calls) == 0:
                signal.raise_signal(signal.SIGINT)

        try:
            with before_each_step(monkeypatch, interrupt):
                NEW.save(place, overwrite=True, report=False)
        except KeyboardInterrupt:
            outcomes.append(contents(place))
        else:
            break
    new = contents(place)
    assert old in outcomes and new in outcomes
    assert all(outcome in (old, new) for outcome in outcomes)


@pytest.mark.parametrize("room", [50, 3_000, 60_000])
def test_a_full_disk_changes_nothing(folder, room):
    before, result = contents(folder.parent), made_up_result()
    for place in (folder, folder.with_name("other")):
        with pytest.raises(InputError, match="Make room"), file_size_limit(room):
            result.save(place, overwrite=True, report=False)
    assert contents(folder.parent) == before
    assert list(folder.parent.iterdir()) == [folder]


@pytest.mark.parametrize("room", [0, 100, 1_500, 2_600])
def test_hdf5_reads_back_what_it_wrote_to_a_full_disk(tmp_path, room):
    """Else it takes stale memory for the addresses of strings, and now and then crashes."""
    first, second = np.random.default_rng(0).bytes(1_000), np.random.default_rng(1).bytes(1_000)
    with (
        pytest.raises(OSError, match="too large"),
        file_size_limit(room),
        patient_file(tmp_path / "posterior.nc") as file,
    ):
        file.write(first)
        file.seek(1_200)
        file.write(second)
        file.truncate(3_000)
        position = file.tell()
        file.seek(0)
        stored = file.read(2_200)
    assert (position, stored) == (2_200, first + bytes(200) + second)


def test_a_report_that_fails_does_not_lose_the_fit(tmp_path):
    result = tiny("new")
    result.model = "from-the-future"
    with pytest.raises(InputError, match="saved without it"):
        result.save(tmp_path)
    assert_same_result(boldjax.load(tmp_path), result)
