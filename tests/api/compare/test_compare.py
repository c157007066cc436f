"""Whole comparisons. All fit the same shapes, so that each kernel is compiled once."""

import dataclasses

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import boldjax
from boldjax import MCMC, VB, InputError, Spatial, SpikeSlab, Temporal
from boldjax._analyses.compare import fitting
from boldjax._analyses.compare.folds import split_study
from boldjax._analyses.compare.predictions import predict
from boldjax._cli.compare import candidates_from
from boldjax._cli.main import _build_parser, main
from boldjax._job import Job
from boldjax.models.hrf import regressors
from boldjax.study import Events, load_study

SCANS, TR, SHAPE = 192, 2.0, (6, 6, 1)
ONSET = np.arange(8.0, SCANS * TR - 10, 24)
EVENTS = pd.DataFrame({"onset": ONSET, "duration": 8.0, "trial_type": "task"})
READING = {"tr": TR, "mask": np.ones(SHAPE, bool)}
SHORT = MCMC(chains=1, warmup=10, draws=20)
CANDIDATES = {"usual": SpikeSlab(), "early": SpikeSlab(min_delay=0, max_delay=6)}
FILES = ["--bold", "b.nii", "--events", "e.tsv", "--out", "out"]


def simulate(course=1.0):
    """One run in which the first half of the voxels respond late, by ``course`` times 3%."""
    ones = np.ones(len(ONSET), int)
    response = regressors(
        Events(ONSET, 8 * ones, ones, 0 * ones), TR * np.arange(SCANS), 1, "spm", 8
    )
    bold = 100 + np.random.default_rng(0).normal(size=(*SHAPE, SCANS))
    bold[:3] += 3 * course * response[:, 0]
    return bold


def test_command_picks_the_true_delays_and_shows_where(tmp_path, capsys):
    nib.save(nib.Nifti1Image(simulate(), np.eye(4)), tmp_path / "bold.nii")
    nib.save(nib.Nifti1Image(np.ones(SHAPE), np.eye(4)), tmp_path / "mask.nii")
    EVENTS.to_csv(tmp_path / "events.tsv", sep="\t", index=False)
    files = {"bold": "bold.nii", "events": "events.tsv", "mask": "mask.nii", "out": "out"}
    flags = [f"--{flag}={tmp_path / name}" for flag, name in files.items()]
    rivals = ["--candidate", "<early>", "min_delay=0", "max_delay=6", "--candidate", "usual"]
    assert main(["compare", *flags, "--tr=2", *rivals]) == 0

    assert "'usual' predicts the held-out scans best, and clearly so" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "out/comparison.tsv", sep="\t")
    assert list(table["candidate"]) == ["usual", "<early>"]
    advantage = boldjax.load(tmp_path / "out").map("advantage", "<early>").get_fdata()
    assert advantage.sum() == pytest.approx(-table["difference"][1], rel=1e-5)
    assert advantage[:3].mean() > 10 * np.abs(advantage[3:]).mean()
    page = (tmp_path / "out/report.html").read_text()
    assert "Against &lt;early&gt;" in page
    assert "<early>" not in page


def test_a_walk_wins_only_if_the_effect_changes():
    models = {"constant": SpikeSlab(), "walk": Temporal(hrf="spm", autoregression=0)}
    late = EVENTS.assign(onset=ONSET + 3)  # where the walk's fixed response peaks on time
    for course, expected in ((1.0, "constant"), (np.linspace(3, -3, SCANS), "walk")):
        result = boldjax.compare(
            simulate(course), late, models=models, method={"walk": SHORT}, **READING
        )
        assert result.diagnostics["best"] == expected
        assert result.tables["comparison"]["clearly_worse"][1]


def test_the_spatial_model_gains_what_the_true_response_would():
    late = EVENTS.assign(onset=ONSET + 3)
    models = {"white": Spatial(autoregression=0), "usual": SpikeSlab()}
    table = boldjax.compare(simulate(), late, models=models, **READING).tables["comparison"]
    signal = (simulate() - simulate(0.0)).reshape(-1, SCANS).T
    nuisance = load_study(simulate(), late, **READING).runs[0].nuisance
    # In unit white noise, knowing the signal is worth half its energy.
    ideal = np.sum((signal - nuisance @ (nuisance.T @ signal)) ** 2) / 2
    assert table.set_index("candidate")["task_gain"]["white"] == pytest.approx(ideal, rel=0.15)


@pytest.mark.parametrize(("model", "method"), [(SpikeSlab(), VB()), (Temporal(), SHORT)])
def test_held_out_scans_do_not_reach_the_fit(model, method):
    study = load_study(simulate(), EVENTS, **READING)
    training = split_study(study).folds[0]
    series = study.runs[0].series.copy()
    series[SCANS // 2 :] *= -5
    changed = dataclasses.replace(study, runs=(dataclasses.replace(study.runs[0], series=series),))
    one, other = (predict(own, training, model, method, Job()) for own in (study, changed))
    np.testing.assert_array_equal(one.noise.variance, other.noise.variance)
    voxels = np.arange(study.space.size)
    np.testing.assert_equal(one.effects.moments(voxels), other.effects.moments(voxels))


def test_an_interrupted_comparison_continues(tmp_path, monkeypatch):
    def compare(**keywords):
        return boldjax.compare(simulate(), EVENTS, models=CANDIDATES, **READING, **keywords)

    def predict_three_times(*arguments):
        if len(calls) == 3:
            raise KeyboardInterrupt
        calls.append(arguments)
        return predict(*arguments)

    expected, calls, path = compare(), [], tmp_path / "progress.npz"
    monkeypatch.setenv("BOLDJAX_CHECKPOINT_SECONDS", "0")
    monkeypatch.setattr(fitting, "predict", predict_three_times)
    with pytest.raises(KeyboardInterrupt):
        compare(checkpoint=path)
    calls.clear()
    resumed = compare(checkpoint=path)
    assert len(calls) == 1
    pd.testing.assert_frame_equal(resumed.tables["comparison"], expected.tables["comparison"])
    for change in ({"seed": 1}, {"slice_time_ref": 0.5}):
        with pytest.raises(InputError, match="other inputs or settings"):
            compare(checkpoint=path, **change)


@pytest.mark.parametrize(
    ("models", "method", "message"),
    [
        ({"one": SpikeSlab()}, None, "two or more"),
        ([SpikeSlab(), Spatial()], None, "two or more"),
        ({"a": SpikeSlab(), "b": SpikeSlab()}, None, "'a' and 'b' are the same"),
        ({"a": SpikeSlab(), "b": Spatial(high_pass=0)}, None, "differ in high_pass"),
        ({"a": SpikeSlab(), "b": SpikeSlab.preset("paper")}, None, "differ in scaling"),
        ({"a": SpikeSlab(), "b": "spatial"}, None, "Candidate 'b': model cannot be"),
        ({"a": SpikeSlab(), " ": Spatial()}, None, "label must be some text"),
        ({"a": SpikeSlab(), "b": Spatial()}, VB(), "Candidate 'b'.* no method 'vb'"),
        (CANDIDATES, {"late": VB()}, "method names 'late'"),
    ],
)
def test_bad_candidates_are_refused_before_any_file_is_read(models, method, message):
    with pytest.raises(InputError, match=message):
        boldjax.compare("absent.nii", "absent.tsv", models=models, method=method)


def test_a_candidate_changes_the_common_flags():
    words = (
        "--set hrf=poisson --candidate base --candidate spatial method=mcmc draws=9 "
        "--candidate other model=temporal hrf=spm --candidate paper preset=paper"
    )
    assert candidates_from(_build_parser().parse_args(["compare", *FILES, *words.split()])) == {
        "base": (SpikeSlab(hrf="poisson"), VB()),
        "spatial": (Spatial(hrf="poisson"), MCMC(draws=9)),
        "other": (Temporal(hrf="spm"), MCMC()),
        "paper": (SpikeSlab.preset("paper"), VB()),
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a", "names 'a' twice"),
        ("noise=white", "starts with a label"),
        ("b white", "a label and then KEY=VALUE"),
        ("b model=glm", "Choose from: spike-slab"),
        ("b method=em", "Choose from: mcmc"),
        ("b noise=pink", "Candidate 'b': noise cannot be 'pink'"),
    ],
)
def test_command_refuses_a_bad_candidate(words, message, capsys):
    assert main(["compare", *FILES, "--candidate", "a", "--candidate", *words.split()]) == 2
    assert message in capsys.readouterr().err
