"""The general kernels against exact posteriors, and the programs that they must refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs
from numpyro.infer.util import log_density
from support import programs
from support import spike_slab as tiny
from support.programs import COLOURS, DATA, NEIGHBOURS, assert_mean, indicators

from boldjax.inference.general import gibbs, nuts
from boldjax.inference.general.target import UnsuitableProgramError, build_target
from boldjax.models.distributions import Ising, ising_indicators
from boldjax.models.spike_slab.program import spike_slab


def test_the_whole_sampler_agrees_with_enumeration_of_the_spike_and_slab_model():
    series, prior = tiny.tiny_series(2), tiny.tiny_prior(2)
    arguments = {
        "design": tiny.TRANSFORM @ tiny.tiny_design(2),
        "scale": tiny.SCALE,
        "neighbours": tiny.GRAPH.neighbours,
        "colours": tiny.GRAPH.colours,
        "prior": prior,
        "coefficients": tiny.TRANSFORM @ series,
        "clusters": 8,
    }
    sites = nuts.sample(spike_slab, arguments, warmup=100, draws=1500).sites
    exact = tiny.exact_posterior(series, prior)
    variance, memory = (
        np.take_along_axis(sites[name], sites["cluster"], -1) for name in ("variance", "memory")
    )
    assert_mean(sites["active"], exact["probability"], 0.02)
    assert_mean(sites["effect"], exact["effect"], 0.03)
    assert_mean(prior.delays[sites["delay"]], exact["delay"], 0.06)
    assert_mean(variance, exact["variance"], 0.05)
    assert_mean(prior.memory[memory], exact["memory"], 0.02)


@pytest.mark.parametrize("route", ["numpyro", "general"])
def test_numpyros_samplers_agree_with_enumeration(route):
    inner = NUTS(programs.means)
    kernel = (
        DiscreteHMCGibbs(inner) if route == "numpyro" else gibbs.hmc_gibbs(inner, {"data": DATA})
    )
    mcmc = MCMC(kernel, num_warmup=100, num_samples=6000, progress_bar=False)
    mcmc.run(jax.random.key(0), data=DATA)
    for name, exact in programs.exact_means().items():
        assert_mean(mcmc.get_samples(group_by_chain=True)[name], exact, 0.03)


def test_a_discrete_site_that_a_continuous_one_pins_still_mixes():
    """Only the product of a variance and 4 to the power of a choice is seen, 400 times."""
    noise, weights = np.random.default_rng(0).normal(0, 2, 400), np.array([0.2, 0.5, 0.3])

    def program():
        observing(indicators())
        choice = numpyro.sample("choice", dist.Categorical(weights))
        variance = numpyro.sample("variance", dist.InverseGamma(1.0, 1.0))
        numpyro.sample("noise", dist.Normal(0, jnp.sqrt(variance * 4.0**choice)), obs=noise)

    factor = 4.0 ** np.arange(3)
    log_evidence = -200 * np.log(factor) - 201 * np.log(1 + np.sum(noise**2) / factor / 2)
    exact = weights * np.exp(log_evidence - log_evidence.max())
    choice = nuts.sample(program, {}, warmup=100, draws=2000).sites["choice"]
    assert_mean(choice[..., None] == np.arange(3), exact / exact.sum(), 0.03)


def wrapped():
    """Data with voxels first, masked and tempered; and two sites as long as there are voxels."""
    own, shared = (numpyro.sample(name, dist.Bernoulli(jnp.full(5, 0.3))) for name in "ab")
    mean = (indicators() + own)[:, None] + shared.sum()
    data = np.column_stack([DATA, np.where(DATA > 1, np.nan, 1.0)])
    with numpyro.handlers.scale(scale=0.7):
        noise = dist.Normal(mean).expand((5, 2)).mask(~np.isnan(data)).to_event(2)
        numpyro.sample("data", noise, obs=data)


def test_terms_sum_to_numpyros_density_and_sites_are_sorted_by_their_reach():
    target = build_target(wrapped, {})
    assert (target.indicators, target.by_voxel, target.one_by_one) == (("active",), ("a",), ("b",))
    values = {"active": COLOURS % 2, "a": COLOURS // 2, "b": 1 - COLOURS % 2}
    terms = jax.jit(target.evaluate)(values).terms
    assert terms["data"].shape == (5,)
    expected = jax.jit(lambda values: log_density(wrapped, (), {}, values)[0])(values)
    assert sum(np.sum(term) for term in terms.values()) == pytest.approx(float(expected), 1e-5)


def observing(mean, data=DATA):
    numpyro.sample("data", dist.Normal(mean), obs=data)


def tempered_prior():
    with numpyro.handlers.scale(scale=0.5):
        observing(indicators())


UNSUITABLE = {
    "'data' in voxel 4 depends on 'active' in other voxels": lambda: observing(
        (active := indicators()) + jnp.zeros(5).at[4].set(1e-3 * active[0])
    ),
    "'total' depends on 'active', but has no axis of voxels": lambda: numpyro.factor(
        "total", jnp.sum(indicators() * DATA)
    ),
    "no Ising indicators": lambda: observing(0.0),
    r"'field' \(Ising\) has no finite list": lambda: observing(
        numpyro.sample("field", Ising(-1.0, 0.5, NEIGHBOURS, COLOURS))
    ),
    "have one colour": lambda: ising_indicators("active", -1.0, 0.5, NEIGHBOURS, COLOURS // 2),
    "scaled or masked": tempered_prior,
    "'data' is not finite": lambda: observing(indicators(), jnp.asarray(DATA) * jnp.nan),
}


@pytest.mark.parametrize("reason", UNSUITABLE)
def test_an_unsuitable_program_is_refused_with_the_reason(reason):
    with pytest.raises(UnsuitableProgramError, match=reason):
        build_target(UNSUITABLE[reason], {})


def test_a_sweep_lowers_for_cuda_with_no_call_to_the_host():
    target = build_target(programs.means, {"data": DATA})

    def sweep(key):
        return nuts.build_kernel()(key, nuts.init(key, target), target)

    text = jax.jit(sweep).trace(jax.random.key(0)).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
