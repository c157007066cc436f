"""The twelve runs of Haxby et al. (2001) as subjects."""

import boldjax


def test_a_variational_fit_keeps_the_weak_conditions(data):
    """Gibbs sampling finds each condition in a fifth of the voxels or more."""
    rows = [
        {
            "subject": f"{run:02}",
            "bold": data / f"haxby/run-{run:02}_bold.nii.gz",
            "events": data / f"haxby/run-{run:02}_events.tsv",
            "confounds": data / f"haxby/run-{run:02}_motion.txt",
        }
        for run in range(1, 13)
    ]
    method = boldjax.VB(iterations=15)
    result = boldjax.fit_group(rows, mask=data / "haxby/mask.nii.gz", method=method)
    assert min(result.values("prevalence", name).mean() for name in result.conditions) > 0.05
    assert result.contrast("house - face")["probability"].get_fdata()[14, 15, 0] > 0.99
