import jax
import numpy as np
import pytest
from support import spike_slab as tiny

from boldjax.inference.spike_slab import vb


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def ascend(target, clusters):
    @jax.jit
    def run(target):
        kernel = vb.build_kernel()
        start = vb.init(jax.random.key(0), target, clusters)
        return jax.lax.scan(lambda state, _: kernel(state, target), start, length=25)

    state, info = run(target)
    return state.local.moments, np.asarray(info.elbo)


def test_is_exact_for_independent_voxels_of_known_noise():
    known = {
        "variance_shape": 1e6,
        "variance_scale": 0.8e6,
        "memory": np.array([0.3]),
        "memory_log_prior": np.zeros(1),
    }
    series, prior = tiny.tiny_series(1), tiny.tiny_prior(1, coupling=np.zeros(1), **known)
    exact, target = tiny.exact_posterior(series, prior), tiny.tiny_target(series, prior)
    moments, elbo = ascend(target, clusters=1)
    for name in ("probability", "effect", "delay"):
        np.testing.assert_allclose(target.to_voxels(getattr(moments, name)), exact[name], atol=1e-3)
    assert elbo[-1] == pytest.approx(exact["log_evidence"], abs=1e-2)


def test_elbo_never_falls_and_stays_under_the_evidence():
    series, prior = tiny.tiny_series(2), tiny.tiny_prior(2)
    _, elbo = ascend(tiny.tiny_target(series, prior), clusters=tiny.CLUSTERS)
    assert np.all(np.diff(elbo) > -1e-4)
    assert elbo[0] + 0.5 < elbo[-1] < tiny.exact_posterior(series, prior)["log_evidence"]
