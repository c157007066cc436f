import nibabel as nib
import numpy as np
import pytest

import boldjax


def fit_haxby(data, timing="events", **options):
    stems = [data / "haxby" / f"run-{run:02}" for run in range(1, 13)]
    return boldjax.fit(
        [f"{stem}_bold.nii.gz" for stem in stems],
        [f"{stem}_{timing}.tsv" for stem in stems],
        confounds=[f"{stem}_motion.txt" for stem in stems],
        mask=data / "haxby" / "mask.nii.gz",
        method=boldjax.MCMC(warmup=100, draws=200),
        **options,
    )


@pytest.mark.parametrize("timing", ["events", "events_late"])
def test_haxby_prefers_houses_and_only_late_timing_draws_a_warning(data, timing):
    result = fit_haxby(data, timing, contrasts={"houses": "house - face"})
    assert result.map("probability", "houses").get_fdata()[14, 15, 0] > 0.99
    assert any("pile up" in warning for warning in result.warnings) == (timing == "events_late")


def test_attention_agrees_with_spms_map(data):
    folder = data / "attention"
    result = boldjax.fit(
        folder / "bold.nii.gz",
        folder / "events_visual.tsv",
        confounds=folder / "confounds.tsv",
        mask=folder / "mask.nii.gz",
        slice_time_ref=0.5,
        method=boldjax.VB(),
    )
    selected = result.map("active").get_fdata() > 0
    assert selected[nib.load(folder / "spmT_photic.nii.gz").get_fdata() > 8].mean() > 0.99
    peak = result.space.coordinates[np.argmax(result.values("effect"))]
    assert peak[1] < -80  # in the occipital pole
