"""A Gaussian approximation to the posterior of a few neighbouring bells, given all the others.

Each bell is a row of unbounded coordinates: its centre, its log height, and the logit of its size
within the prior's range. Rows that are not ``present`` have no effect.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from ...models.peaks.bells import SIZE_PER_VARIANCE, Bells, Prior, profile
from .._algebra import product
from ._edit import Patch, contract, log_ratio, render
from .target import Target

_STEPS = 8
_SIZE_PRECISION = 0.7  # about that of the logit of a uniform size, pressed towards a bound
_SOFTNESS = 0.2  # of the hard core during the fit, in SDs of a typical bell


class Gaussian(NamedTuple):
    """A distribution of (bells, dimensions + 2) rows; ``factor`` is its precision's Cholesky."""

    mean: jax.Array
    factor: jax.Array
    present: jax.Array

    def draw(self, normals: jax.Array) -> jax.Array:
        """Turn (draws, bells, dimensions + 2) standard normals into rows."""
        flat = normals.reshape(len(normals), -1)
        steps = solve_triangular(self.factor, flat.T, trans=1, lower=True)
        return self.mean + steps.T.reshape(normals.shape)

    def log_density(self, rows: jax.Array) -> jax.Array:
        """Of the rows that are present, which are independent of the rest."""
        whitened = product(((rows - self.mean) * self.present[:, None]).ravel(), self.factor)
        terms = jnp.log(jnp.diag(self.factor) / math.sqrt(2 * math.pi)) - whitened**2 / 2
        return jnp.sum(terms.reshape(rows.shape), where=self.present[:, None])


def to_rows(bells: Bells, prior: Prior) -> jax.Array:
    """(..., dimensions + 2)."""
    logit = jnp.log((bells.size - prior.size_low) / (prior.size_high - bells.size))
    return jnp.concatenate([bells.centre, jnp.stack([jnp.log(bells.height), logit], -1)], -1)


def to_bells(rows: jax.Array, prior: Prior) -> Bells:
    """The inverse of :func:`to_rows`."""
    size = prior.size_low + (prior.size_high - prior.size_low) * jax.nn.sigmoid(rows[..., -1])
    return Bells(rows[..., :-2], jnp.exp(rows[..., -2]), size)


def log_density(rows: jax.Array, present: jax.Array, bare: Patch, target: Target) -> jax.Array:
    """The rows' tempered posterior against having none of them, leaving out the hard core."""
    fitted = render(bare, to_bells(rows, target.prior), 1.0 * present, target)
    gain = target.weight * jnp.sum(fitted * (bare.residual - bare.observed * fitted / 2))
    return gain / target.temperature + _log_prior(rows, present, target)


def distances(rows: jax.Array, present: jax.Array) -> jax.Array:
    """(pairs,) between centres; infinite unless both are present."""
    first, second = np.triu_indices(len(rows), 1)
    length = jnp.linalg.norm(rows[first, :-2] - rows[second, :-2], axis=1)
    return jnp.where(present[first] & present[second], length, jnp.inf)


def approximate(start: jax.Array, present: jax.Array, bare: Patch, target: Target) -> Gaussian:
    """Climb from ``start`` by Fisher scoring. Any outcome is a valid proposal, if a poor one."""
    prior, dimensions = target.prior, len(target.tile)
    longest = jnp.array([prior.typical_sd / 2] * dimensions + [0.5, 1.0])
    floor = jnp.array([prior.typical_sd**-2] * dimensions + [prior.height_shape, _SIZE_PRECISION])

    def step(fit: Gaussian, _: None) -> tuple[Gaussian, None]:
        score, information = _likelihood_terms(fit.mean, present, bare, target)
        depth, push = _intrusions(fit.mean, present, prior)
        score = score / target.temperature + product(depth, push)
        score += jax.grad(_log_prior)(fit.mean, present, target).ravel()
        information = (information + jnp.diag(jnp.tile(floor, len(start)))) / target.temperature
        factor = jnp.linalg.cholesky(information + product(push.T, push), symmetrize_input=False)
        change = cho_solve((factor, True), score).reshape(start.shape)
        change /= jnp.maximum(1, jnp.max(jnp.abs(change) / longest))
        return Gaussian(fit.mean + change, factor, present), None

    return jax.lax.scan(step, Gaussian(start, jnp.eye(start.size), present), length=_STEPS)[0]


def _log_size_slope(rows: jax.Array, prior: Prior) -> jax.Array:
    """Log of the derivative of each size by its logit."""
    shares = jax.nn.log_sigmoid(rows[:, -1]) + jax.nn.log_sigmoid(-rows[:, -1])
    return shares + jnp.log(prior.size_high - prior.size_low)


def _log_prior(rows: jax.Array, present: jax.Array, target: Target) -> jax.Array:
    log_jacobian = jnp.sum(rows[:, -2] + _log_size_slope(rows, target.prior), where=present)
    bells = to_bells(rows, target.prior)
    return log_ratio(jnp.zeros(()), bells, 1.0 * present, target) + log_jacobian


def _likelihood_terms(
    rows: jax.Array, present: jax.Array, bare: Patch, target: Target
) -> tuple[jax.Array, jax.Array]:
    """The score, and the information that a patch with no gaps would give, for the flat rows.

    A bell's derivatives by its centre, its log height, and its log variance along each axis are
    all products of one profile per axis. The last of these add up to the derivative by log size.
    """
    bells, dimensions = to_bells(rows, target.prior), len(target.tile)
    kinds = np.arange(2 * dimensions + 1)[:, None]
    profiles = []
    for axis, places in enumerate(bare.places):
        offset = places - bells.centre[:, axis, None, None]
        slope = offset * SIZE_PER_VARIANCE / bells.size[:, None, None]
        change = jnp.where(kinds == dimensions + 1 + axis, slope * offset / 2, 1)
        change = jnp.where(kinds == axis, slope, change)
        bell = profile(places, bells.centre[:, axis], bells.size, target.prior)
        profiles.append((change * bell[:, None]).reshape(-1, len(places)))

    adding = np.eye(dimensions + 2, dtype=np.float32)[np.minimum(kinds[:, 0], dimensions + 1)]
    by_logit = jnp.exp(_log_size_slope(rows, target.prior)) / bells.size
    scale = (present * bells.height)[:, None] * jnp.ones_like(rows).at[:, -1].set(by_logit)
    chain_rule = np.kron(np.eye(len(rows), dtype=np.float32), adding) * scale.ravel()

    residual = bare.plus(render(bare, bells, -1.0 * present, target)).residual
    score = product(contract(residual, profiles), chain_rule)
    overlaps = functools.reduce(jnp.multiply, (product(one, one.T) for one in profiles))
    information = product(chain_rule.T, product(overlaps, chain_rule))
    return score * target.weight, information * target.weight


def _intrusions(rows: jax.Array, present: jax.Array, prior: Prior) -> tuple[jax.Array, jax.Array]:
    """(pairs,) depths in a softened hard core, and (pairs, flat rows) the way out of it."""
    softness, distance = _SOFTNESS * prior.typical_sd, distances(rows, present)
    depth = jnp.maximum((prior.hard_core - distance) / softness + 2, 0)
    first, second = np.eye(len(rows), dtype=np.float32)[np.array(np.triu_indices(len(rows), 1))]
    apart = product(first - second, rows.at[:, -2:].set(0))
    apart *= jnp.where(depth > 0, 1 / (softness * distance), 0)[:, None]
    return depth, ((first - second)[:, :, None] * apart[:, None]).reshape(len(depth), -1)
