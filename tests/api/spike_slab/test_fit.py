"""From simulated series to results, as a user would call it. All fits share one compiled shape."""

import functools
import os
import subprocess
import sys

import jax
import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import boldjax
from boldjax._analyses.sham.verdict import judge
from boldjax._cli.main import main
from boldjax.models.spike_slab.simulate import simulate_noise, simulate_signal
from boldjax.study import Events

SIDE, SCANS, TR = 24, 200, 2.0
ONSETS = np.arange(12.0, 380, 31)
EVENTS = pd.DataFrame({"onset": ONSETS, "duration": 10.0, "trial_type": "task"})
ROW, COLUMN = np.indices((SIDE, SIDE)).reshape(2, -1)
TRUTH = (abs(ROW - 8) < 5) & (abs(COLUMN - 12) < 6)
DELAY = np.where(ROW < 8, 4.5, 7.5)
NOISY = COLUMN >= 12


@functools.cache
def bold(effect=1.5, seed=0):
    events = Events(ONSETS, 0 * ONSETS + 10, 0 * ONSETS + 1, np.zeros(len(ONSETS), int))
    signal = simulate_signal(events, TR * np.arange(SCANS), effect * TRUTH[None], DELAY, "spm")
    noise = simulate_noise(
        jax.random.key(seed), SCANS, np.where(NOISY, 3, 0.3), np.where(NOISY, 0.6, 0.1)
    )
    series = 500 * (1 + (signal + np.asarray(noise)) / 100)
    return nib.Nifti1Image(series.T.reshape(SIDE, SIDE, 1, SCANS).astype(np.float32), 3 * np.eye(4))


METHODS = {"mcmc": boldjax.MCMC(warmup=150, draws=200), "vb": boldjax.VB(), "svi": boldjax.SVI()}


@functools.cache
def fitted(method):
    return boldjax.fit(bold(), EVENTS, tr=TR, method=METHODS[method])


@pytest.mark.parametrize("method", METHODS)
def test_recovers_activation_effects_and_delays(method):
    result = fitted(method)
    selected = result.values("active") > 0
    assert selected[TRUTH].all()
    assert (selected & ~TRUTH).sum() <= 0.06 * selected.sum()
    error = (result.values("effect") - 1.5)[TRUTH] / result.values("effect_sd")[TRUTH]
    assert np.mean(np.abs(error) < 1.96) > 0.9
    assert np.mean(np.abs(result.values("delay") - DELAY)[TRUTH]) < 0.6
    assert result.units == "% signal change"


def test_recovers_the_noise_clusters_and_predicts_the_residual_spectrum():
    result = fitted("mcmc")
    cluster = result.values("cluster")
    assert np.mean((cluster == np.median(cluster[NOISY])) == NOISY) > 0.98
    np.testing.assert_allclose(
        [result.values("memory")[part].mean() for part in (NOISY, ~NOISY)], [0.6, 0.1], atol=0.05
    )
    spectrum = result.groups["spectrum"]
    assert (
        np.mean(
            (spectrum["lower"] < spectrum["observed"]) & (spectrum["observed"] < spectrum["upper"])
        )
        >= 0.8
    )


def test_chains_agree_and_the_elbo_rises():
    assert fitted("mcmc").diagnostics["quantities"]["active_voxels[task]"]["r_hat"] < 1.05
    assert np.all(np.diff(fitted("vb").groups["optimisation"]["elbo"]) > 0)


def test_the_command_gives_the_functions_result_for_the_same_seed_only(tmp_path):
    nib.save(bold(), tmp_path / "bold.nii.gz")
    EVENTS.to_csv(tmp_path / "events.tsv", sep="\t", index=False)
    flags = f"--bold {tmp_path}/bold.nii.gz --events {tmp_path}/events.tsv  --tr 2"
    flags += " --warmup 150 --draws 200"
    for seed in (0, 1):
        assert (
            main(
                ["fit", *flags.split(), f"--seed={seed}", f"--out={tmp_path}/{seed}", "--no-report"]
            )
            == 0
        )
        stored = boldjax.load(tmp_path / str(seed)).values("probability")
        assert np.array_equal(stored, fitted("mcmc").values("probability")) == (seed == 0)


@pytest.mark.parametrize("method", ["--method=vb", "--draws=20"])
def test_a_subject_of_similar_size_reuses_the_compiled_programs(tmp_path, method):
    EVENTS.to_csv(tmp_path / "events.tsv", sep="\t", index=False)
    command = [sys.executable, "-m", "boldjax", "fit", "--bold=bold.nii", "--events=events.tsv"]
    command += ["--tr=2", "--out=out", "--overwrite", "--no-report", method]
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    cached = []
    for subject in (bold(), bold(seed=1).slicer[:, :-1, :, :-7]):
        nib.save(subject, tmp_path / "bold.nii")
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)
        cached.append(set((tmp_path / "cache").iterdir()))
    assert cached[0]
    assert cached[1] == cached[0]


def test_the_result_does_not_depend_on_the_datas_units():
    model = boldjax.SpikeSlab(scaling="none")
    small, large = (
        boldjax.fit(bold().get_fdata() * unit, EVENTS, tr=TR, model=model, method=boldjax.VB())
        for unit in (1e-4, 1e3)
    )
    np.testing.assert_allclose(small.values("probability"), large.values("probability"), atol=0.01)
    np.testing.assert_allclose(
        1e7 * small.values("effect")[TRUTH], large.values("effect")[TRUTH], 0.01
    )


@pytest.mark.parametrize(("shift", "edge"), [(0, None), (6, "short edge"), (-6, "long edge")])
def test_warns_of_timing_that_is_seconds_off(shift, edge):
    events = EVENTS.assign(onset=ONSETS + shift)
    warnings = boldjax.fit(bold(3.0), events, tr=TR, method=boldjax.VB()).warnings
    assert [edge in warning for warning in warnings if "pile up" in warning] == [True] * bool(edge)


@pytest.mark.parametrize(("coupling", "warns"), [(0.3, False), (2.0, True)])
def test_warns_past_the_phase_transition(coupling, warns):
    model = boldjax.SpikeSlab(sparsity=-2.5, coupling=coupling)
    warnings = boldjax.fit(bold(), EVENTS, tr=TR, model=model, method=boldjax.VB()).warnings
    assert any("phase transition" in warning for warning in warnings) == warns


def test_sham_passes_the_defaults_and_fails_a_credulous_prior(tmp_path, capsys):
    nib.save(bold(), tmp_path / "bold.nii")
    EVENTS.to_csv(tmp_path / "events.tsv", sep="\t", index=False)
    flags = (
        f"--bold {tmp_path}/bold.nii --events {tmp_path}/events.tsv --tr 2 --method vb --designs 10"
    )
    assert main(["sham", *flags.split(), f"--out={tmp_path}/out"]) == 0
    table = pd.read_table(tmp_path / "out" / "sham.tsv")
    assert table["design"][:2].tolist() == ["block-1", "event-1"]
    assert table["selected_fraction"].tolist() == [0] * 10
    assert "under control" in capsys.readouterr().out
    assert "under control" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")

    credulous = boldjax.SpikeSlab(sparsity=2.0)
    result = boldjax.sham(bold(), EVENTS, tr=TR, designs=4, model=credulous, method=boldjax.VB())
    assert result.diagnostics["status"] == "fail"


@pytest.mark.parametrize(
    ("failures", "designs", "status"),
    [(3, 20, "pass"), (5, 20, "unclear"), (7, 20, "fail"), (0, 4, "unclear")],
)
def test_sham_verdict(failures, designs, status):
    assert judge(0.01 * (np.arange(designs) < failures))["status"] == status
