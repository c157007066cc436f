"""The samplers' log densities, up to constants, in log λ and 1/σ². Walks are integrated out."""

import jax
import jax.numpy as jnp

from ...models.smoothing.prior import Prior
from ...models.smoothing.statistics import Statistics
from . import _fields, _walks, spatial, spatiotemporal, temporal
from ._evidence import transform
from ._field_prior import FieldPrior


def log_density(
    state: spatial.State | temporal.State | spatiotemporal.State,
    target: spatial.Target | temporal.Target | spatiotemporal.Target,
) -> jax.Array:
    """Of any of the kernels' states, under its own target."""
    if isinstance(state, spatiotemporal.State):
        assert isinstance(target, spatiotemporal.Target)
        remainder = spatiotemporal.without_levels(state.fields.values, target)
        return _field_prior(state.fields, target.fields) + log_density(state.walks, remainder)
    assert not isinstance(target, spatiotemporal.Target)
    statistics = target.statistics
    noise = _noise_terms(state.noise_precision, statistics, target.prior)
    if isinstance(state, temporal.State):
        assert isinstance(target, temporal.Target)
        return noise + _walks.log_marginal(*state, statistics.coordinates, target.walks)
    assert isinstance(target, spatial.Target)
    errors = statistics.coordinates - transform(statistics.design, state.fields.values)
    fit = -jnp.sum(state.noise_precision * errors**2) / 2
    return noise + fit + _field_prior(state.fields, target.fields)


def _noise_terms(precision: jax.Array, statistics: Statistics, prior: Prior) -> jax.Array:
    """The noise's prior, and the part of the likelihood that no coefficient changes."""
    power = prior.noise_shape - 1 + statistics.count / 2
    rate = prior.noise_rate + statistics.residual / 2
    is_real = jnp.any(statistics.coordinates != 0, axis=0)  # and not padding
    return jnp.sum(power * jnp.log(precision) - rate * precision, where=is_real)


def _field_prior(fields: _fields.Fields, prior: FieldPrior) -> jax.Array:
    roughness = jnp.sum(fields.values * prior.times(fields.values), axis=-1)
    volume = prior.rank * prior.by_field(fields.log_precision)
    own = jnp.sum(volume - prior.stiffness(fields.log_precision) * roughness) / 2
    return own + prior.hyperprior.log_density(fields.log_precision)
