"""Updates of a program's discrete sites, given its continuous ones.

As the likelihood factorises, one run of the program tries a value in every voxel. Two runs give all
Bayes factors of a field of indicators, which is then drawn one colour at a time.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax

from ...models.ising import neighbour_sum
from .. import _random
from ._tracing import Values
from .target import Target, build_target

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm
    from numpyro.infer import HMC, HMCGibbs

__all__ = ["as_top_level_api", "build_kernel", "hmc_gibbs", "init"]


def init(key: jax.Array, target: Target) -> Values:
    """A state: the value of every latent site, by name."""
    return target.start(key)


def build_kernel() -> Callable[[jax.Array, Values, Target], tuple[Values, None]]:
    """Build ``kernel(key, values, target) -> (values, None)``: one sweep of the discrete sites."""

    def kernel(key: jax.Array, values: Values, target: Target) -> tuple[Values, None]:
        keys = _random.split(key, len(target.discrete))
        values = {name: jnp.asarray(value) for name, value in values.items()}
        for name, own_key in zip(target.discrete, keys, strict=True):
            update = _one_by_one if name in target.one_by_one else _by_voxel
            values[name] = update(own_key, name, values, target)
        return values, None

    return kernel


def as_top_level_api(target: Target) -> "SamplingAlgorithm":
    """The sweep as a blackjax algorithm; start it with ``init(values)`` or ``init(None, key)``."""
    from blackjax.base import SamplingAlgorithm

    kernel = build_kernel()
    return SamplingAlgorithm(
        lambda position, rng_key=None: init(rng_key, target) if position is None else position,
        lambda rng_key, state: kernel(rng_key, state, target),
    )


def hmc_gibbs(inner_kernel: "HMC", arguments: Mapping[str, Any]) -> "HMCGibbs":
    """NumPyro's ``HMCGibbs``, with these updates for all the discrete sites.

    Args:
        inner_kernel: Such as ``NUTS(program)``.
        arguments: The program's arguments by name. Give ``mcmc.run`` the same ones.

    Raises:
        UnsuitableProgramError: If the program does not factorise over voxels.
    """
    from numpyro.infer import HMCGibbs

    target, kernel = build_target(inner_kernel.model, arguments), build_kernel()
    latent = jax.eval_shape(init, jax.random.key(0), target)

    def update(rng_key: jax.Array, gibbs_sites: Values, hmc_sites: Values) -> Values:
        given = {**hmc_sites, **gibbs_sites}
        values, _ = kernel(rng_key, {name: given[name] for name in latent}, target)
        return {name: values[name] for name in gibbs_sites}

    return HMCGibbs(inner_kernel, update, list(target.discrete))


def _by_voxel(key: jax.Array, name: str, values: Values, target: Target) -> jax.Array:
    """Draw a (..., voxels) site from its conditional, one row of all voxels at a time."""
    shape, evaluation = values[name].shape, target.evaluate(values)
    options = evaluation.options[name].astype(values[name].dtype)
    prior = evaluation.distributions.get(name)
    rows = values[name].reshape(-1, shape[-1])
    keys = _random.split(key, len(rows))

    def visit(row: jax.Array, rows: jax.Array) -> jax.Array:
        def log_weight(option: jax.Array) -> jax.Array:
            tried = rows.at[row].set(option).reshape(shape)
            terms = target.evaluate({**values, name: tried}).terms
            if prior is not None:
                del terms[name]
            total = sum((term for term in terms.values() if term.ndim), jnp.zeros(shape[-1]))
            return jnp.where(jnp.isnan(total), -jnp.inf, total)

        log_weights = lax.map(log_weight, options)
        if prior is None:
            return rows.at[row].set(options[_random.categorical(keys[row], log_weights)])
        sparsity, coupling = (
            jnp.broadcast_to(part, shape).reshape(rows.shape)[row]
            for part in (prior.sparsity, prior.coupling)
        )
        log_odds = sparsity + (log_weights[1] - log_weights[0])
        drawn = _by_colour(
            keys[row], rows[row], log_odds, coupling, prior.neighbours, prior.colours
        )
        return rows.at[row].set(drawn)

    return lax.fori_loop(0, len(rows), visit, rows).reshape(shape)


def _by_colour(
    key: jax.Array,
    active: jax.Array,
    log_odds: jax.Array,
    coupling: jax.Array,
    neighbours: jax.Array,
    colours: jax.Array,
) -> jax.Array:
    threshold = _random.logistic(key, active.shape)

    def visit(colour: jax.Array, active: jax.Array) -> jax.Array:
        on = threshold < log_odds + coupling * neighbour_sum(active, neighbours)
        return jnp.where(colours == colour, on, active)

    return lax.fori_loop(0, colours.max() + 1, visit, active)


def _one_by_one(key: jax.Array, name: str, values: Values, target: Target) -> jax.Array:
    """Give each element one step of Barker's rule."""
    shape, evaluation = values[name].shape, target.evaluate(values)
    proposal_key, accept_key = _random.split(key)
    flat = values[name].ravel()
    proposal = _propose(proposal_key, flat, evaluation.options[name])
    threshold = _random.logistic(accept_key, flat.shape)

    def visit(at: jax.Array, current: tuple[jax.Array, Values]) -> tuple[jax.Array, Values]:
        flat, terms = current
        tried = flat.at[at].set(proposal[at])
        new = target.evaluate({**values, name: tried.reshape(shape)}).terms
        accept = threshold[at] < sum(jnp.sum(new[site] - terms[site]) for site in terms)
        return jax.tree.map(lambda one, other: jnp.where(accept, one, other), (tried, new), current)

    return lax.fori_loop(0, flat.size, visit, (flat, evaluation.terms))[0].reshape(shape)


def _propose(key: jax.Array, values: jax.Array, options: jax.Array) -> jax.Array:
    """For each element, a near or a far value in the list; the way back is as likely."""
    length_key, sign_key = _random.split(key)
    length = (len(options) ** _random.uniform(length_key, values.shape)).astype(int)
    shift = jnp.where(_random.uniform(sign_key, values.shape) < 0.5, length, -length)
    place = jnp.argmax(values[..., None] == options, axis=-1)
    return options[(place + shift) % len(options)].astype(values.dtype)
