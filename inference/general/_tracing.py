"""A NumPyro program as pure functions of its sites' values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_median

from ...models.distributions import IsingVoxels

Values = dict[str, jax.Array]
Program = Callable[[], Any]


class Evaluation(NamedTuple):
    """One run of a program, by site.

    Attributes:
        terms: Its log density: (voxels,) if the site has an axis of voxels, otherwise a scalar.
        distributions: For Ising sites, the prior given the other sites.
        options: For discrete sites, the (n,) values that an element can take.
        computed: The deterministic sites.
    """

    terms: Values
    distributions: dict[str, IsingVoxels]
    options: Values
    computed: Values


def frozen(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """Trace a function once, into a callable pytree whose leaves are the arrays it closes over.

    So a program sees its arguments as given, yet its data are not compiled in as constants.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)
    types = [variable.aval.dtype for variable in jaxpr.invars]

    def call(constants: list[jax.Array], *arguments: Any) -> Any:
        leaves = map(jnp.asarray, jax.tree.leaves(arguments), types)
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants, *leaves))

    return jax.tree_util.Partial(call, [jnp.asarray(constant) for constant in closed.consts])


def latent_sites(trace: dict[str, Any]) -> dict[str, Any]:
    """The sites of a trace that are to be sampled."""
    return {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"]
    }


def innermost(distribution: dist.Distribution) -> dist.Distribution:
    """A distribution without what ``expand``, ``to_event`` and ``mask`` wrapped round it."""
    wrappers = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)
    while isinstance(distribution, wrappers):
        distribution = distribution.base_dist
    return distribution


def starting_trace(program: Program, key: jax.Array) -> dict[str, Any]:
    """Run from near the prior's centre, with one random share of the indicators on."""

    def start(site: dict[str, Any]) -> jax.Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if not isinstance(innermost(site["fn"]), IsingVoxels):
            return init_to_median(site)
        share_key, active_key = jax.random.split(site["kwargs"]["rng_key"])
        share = jax.random.uniform(share_key) / 2
        return jax.random.bernoulli(active_key, share, site["fn"].shape()).astype(jnp.int32)

    seeded = handlers.substitute(handlers.seed(program, key), substitute_fn=start)
    return handlers.trace(seeded).get_trace()


def evaluate(program: Program, voxels: int, values: Values) -> Evaluation:
    """Run the program at the given values of all its latent sites."""
    trace = handlers.trace(handlers.substitute(program, values)).get_trace()
    inner = {name: innermost(site["fn"]) for name, site in latent_sites(trace).items()}
    return Evaluation(
        {name: _term(site, voxels) for name, site in trace.items() if site["type"] == "sample"},
        {name: one for name, one in inner.items() if isinstance(one, IsingVoxels)},
        {
            name: jnp.ravel(one.enumerate_support(False))
            for name, one in inner.items()
            if one.support.is_discrete
        },
        {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"},
    )


def unconstrain(program: Program, values: Values) -> Values:
    """The continuous sites' values, mapped from their supports to all real numbers."""
    trace = handlers.trace(handlers.substitute(program, values)).get_trace()
    return {
        name: biject_to(site["fn"].support).inv(site["value"])
        for name, site in latent_sites(trace).items()
        if not site["fn"].support.is_discrete
    }


def constrain(program: Program, position: Values, values: Values) -> tuple[Values, jax.Array]:
    """Undo :func:`unconstrain`, taking discrete sites from ``values``; add the log Jacobian."""
    values, log_jacobians = dict(values), []

    def value_of(site: dict[str, Any]) -> jax.Array | None:
        name = site["name"]
        if site["type"] != "sample":
            return None
        if name in position:
            transform = biject_to(site["fn"].support)
            values[name] = transform(position[name])
            log_jacobians.append(transform.log_abs_det_jacobian(position[name], values[name]).sum())
        return values.get(name)

    handlers.substitute(program, substitute_fn=value_of)()
    return values, jnp.asarray(sum(log_jacobians))


def _term(site: dict[str, Any], voxels: int) -> jax.Array:
    scale = 1.0 if site["scale"] is None else site["scale"]
    parts = _parts(site["fn"], site["value"], jnp.asarray(scale))
    own = [axis for axis, size in enumerate(parts.shape) if size == voxels][-1:]
    return parts.sum([axis for axis in range(parts.ndim) if axis not in own])


def _parts(distribution: dist.Distribution, value: jax.Array, weight: jax.Array) -> jax.Array:
    """``weight`` × the log density, without the sums that ``to_event`` asks for."""
    if isinstance(distribution, dist.Independent):
        weight = weight.reshape(weight.shape + (1,) * distribution.reinterpreted_batch_ndims)
    elif isinstance(distribution, dist.MaskedDistribution):
        mask = jnp.asarray(distribution._mask)
        weight = weight * mask
        # What is masked may be NaN, which would spoil the gradients.
        mask = mask.reshape(mask.shape + (1,) * distribution.event_dim)
        value = jnp.where(mask, value, distribution.support.feasible_like(value))
    elif isinstance(distribution, dist.ExpandedDistribution):
        value = jnp.broadcast_to(
            value, jnp.broadcast_shapes(jnp.shape(value), distribution.shape())
        )
    else:
        return weight * jnp.where(weight == 0, 0.0, distribution.log_prob(value))
    return _parts(distribution.base_dist, value, weight)
