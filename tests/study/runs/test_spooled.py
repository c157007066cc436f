import numpy as np
import pytest
from support.study import EVENTS, SCANS, image

import boldjax
from boldjax.study import InputError, load_study
from boldjax.study._options import Reading
from boldjax.study._runs import spooled, subject


@pytest.fixture(autouse=True)
def _every_run_is_large(monkeypatch):
    monkeypatch.setattr(subject, "_MOST_VALUES_HELD", 0)
    monkeypatch.setattr(spooled, "_TILE", 16)
    monkeypatch.setattr(spooled, "_BATCH_VALUES", 500)
    monkeypatch.setattr("boldjax.study._images.volumes._CHUNK_BYTES", 1000)


def runs():
    values = np.random.default_rng(0).normal(100, 1, (2, 5, 5, 3, SCANS)).astype(np.float32)
    values[0, 1, 1, 1] = 7
    values[1, 4, 0, 2, 30] = np.nan
    values[..., :3] = np.inf  # censored
    options = {"tr": 2.0, "mask": np.ones((5, 5, 3)), "dummy_scans": 3}
    return [image(own) for own in values], [EVENTS] * 2, options


@pytest.mark.parametrize("scaling", ["percent", "none"])
def test_spooled_series_are_those_that_memory_would_hold(scaling):
    bold, events, options = runs()
    held = load_study(bold, events, scaling=scaling, **options)
    reading = Reading.of(scaling, 1 / 128, options)
    study = subject.read_study(bold, events, reading, may_spool=True)
    assert (study.space.size, study.warnings) == (73, held.warnings)
    for run, expected in zip(study.runs, held.runs, strict=True):
        assert isinstance(run.series, spooled.SpooledSeries)
        assert isinstance(expected.series, np.ndarray)
        for voxels in (slice(None), slice(10, 200), slice(3, None, 7), [70, 2, 2, 17, 16], []):
            np.testing.assert_array_equal(run.series[:, voxels], expected.series[:, voxels])


def test_a_fit_of_spooled_runs_is_the_same(monkeypatch):
    bold, events, options = runs()
    on_disk = boldjax.fit(bold, events, method=boldjax.VB(), **options)
    monkeypatch.setattr(subject, "_MOST_VALUES_HELD", 10**9)
    held = boldjax.fit(bold, events, method=boldjax.VB(), **options)
    for one, other in zip(on_disk.maps, held.maps, strict=True):
        np.testing.assert_allclose(one.values, other.values, rtol=1e-3, atol=1e-4)


def test_a_full_temporary_folder_is_named(monkeypatch):
    def no_room(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(spooled._Tiles, "write", no_room)
    bold, events, options = runs()
    with pytest.raises(InputError, match=r"No space left.*TMPDIR"):
        boldjax.fit(bold, events, **options)
