import dataclasses

import pytest

import boldjax
from boldjax._cli.main import _build_parser, main
from boldjax._cli.options import settings_from

FIT = ["fit", "--bold", "missing.nii", "--events", "missing.tsv"]


def test_flags_become_typed_settings_on_top_of_the_preset():
    flags = "--out x --preset paper --chains 3 --set sparsity=learn --set coupling=1"
    flags += " --set free_levels=yes --set draws=7"
    arguments = _build_parser().parse_args([*FIT, *flags.split()])
    model, method = settings_from(arguments, boldjax.SpikeSlab)
    assert (model.sparsity, model.coupling, model.free_levels, model.slab_variance) == (
        "learn",
        1.0,
        True,
        5.0,
    )
    assert method == boldjax.MCMC(chains=3, draws=7)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.coupling = 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--set tau=1", "no setting 'tau'. Choose from: scaling,"),
        ("--set hrf=gamma", "It takes: poisson, glover, spm, inverse-logit"),
        ("--set coupling=nan", "coupling cannot be nan"),
        ("--set slab_variance=0", "must be greater than 0"),
        ("--set min_delay=10", "between min_delay (10)"),
        ("--set clusters", "KEY=VALUE"),
        ("--chains 0", "chains must be greater than 0"),
        ("--method vb --draws 10", "--draws is for --method mcmc"),
        ("--draws 5 --set draws=6", "conflict"),
        ("--model temporal --method vb", "Choose from: mcmc"),
        ("--method vb --set sampler=paper", "for the method mcmc"),
        ("--method svi --set learning_rate=2", "at most 1, not 2"),
        ("--model spatial --method svi --set batch_size=4", "Leave out batch_size"),
        ("--fdr 5", "use 0.05"),
        ("--seed -1", "seed must be a whole number"),
        ("--contrast a=x --contrast a=y", "twice"),
    ],
)
def test_bad_settings_are_refused_before_any_file_is_read(flags, message, tmp_path, capsys):
    assert main([*FIT, "--out", str(tmp_path / "out"), *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_python_refuses_a_name_in_place_of_settings():
    with pytest.raises(boldjax.InputError, match=r"boldjax.SpikeSlab\(\)"):
        boldjax.fit("missing.nii", "missing.tsv", model="spike-slab")
    with pytest.raises(boldjax.InputError, match=r"boldjax.MCMC\(\)"):
        boldjax.fit("missing.nii", "missing.tsv", method="vb")
