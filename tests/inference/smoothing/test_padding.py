"""Whole fits are padded too, so their comparison with NUTS is a test of the padded chains."""

import jax
import numpy as np
import pandas as pd
import pytest
from support.smoothing import MODELS, VOXELS, tiny_inputs, tiny_problem

from boldjax._analyses.smoothing.fitting import build_target
from boldjax._analyses.smoothing.problem import build_problem, run_regressors
from boldjax._analyses.smoothing.sampling import sampler_of
from boldjax.inference.smoothing._density import log_density
from boldjax.inference.smoothing._padding import pad_target, padded_voxels
from boldjax.study import load_study


@pytest.mark.parametrize("name", MODELS)
def test_spare_voxels_add_nothing_to_the_density_of_a_padded_chains_state(name):
    model, sampler = MODELS[name], sampler_of(name)
    study = load_study(**tiny_inputs(), scaling="none", high_pass=0)
    target = build_target(study, model, tiny_problem(model))[0]
    size = padded_voxels(VOXELS)
    assert size > VOXELS

    @jax.jit
    def densities(key, target, padded):
        state = sampler.step(key, sampler.init(key, padded), padded)[0]
        real = jax.tree.map(lambda x: x[..., :VOXELS] if size in x.shape else x, state)
        return log_density(state, padded), log_density(real, target)

    with jax.enable_x64(True):
        np.testing.assert_allclose(*densities(jax.random.key(0), target, pad_target(target)), 1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_like_masks_give_the_same_shapes(name):
    rng, shapes = np.random.default_rng(0), []
    events = {"onset": [0, 40], "duration": [10, 10], "trial_type": ["a", "b"]}
    for holes, scans in ((20, 50), (35, 56)):
        mask = (rng.permutation(900) >= holes).reshape(30, 30, 1)
        bold = rng.normal(size=(*mask.shape, scans))
        study = load_study(bold, pd.DataFrame(events), tr=2, mask=mask, scaling="none")
        model = type(MODELS[name])(autoregression=0)
        problem = build_problem(study, model, np.concatenate(run_regressors(study, model)))
        target = pad_target(build_target(study, model, problem)[0])
        shapes.append([np.shape(leaf) for leaf in jax.tree.leaves(target)])
    assert shapes[0] == shapes[1]
