"""A Gaussian approximation to the posterior of a few neighbouring bells, given all the others.

Each bell is a row of unbounded coordinates: its centre, its log height, and the logit of its size
within the prior's range. Rows that are not ``present`` have no effect.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...models.peaks.bells import SIZE_PER_VARIANCE, Bells, Prior, profile
from ...models.peaks.window import Array
from ._edit import Patch, contract_grid, inner, log_ratio, render
from .target import Target

_MOST_STEPS = 10
_SETTLED = 2.0  # squared length of a step, in posterior SDs, after which the fit ends
_SIZE_PRECISION = 0.7  # about that of the logit of a uniform size, pressed towards a bound
_SOFTNESS = 0.2  # of the hard core during the fit, in SDs of a typical bell


class Gaussian(NamedTuple):
    """A distribution of (bells, dimensions + 2) rows.

    ``factor`` is its precision's lower Cholesky factor, and ``inverse`` the inverse of that.
    """

    mean: jax.Array
    factor: jax.Array
    inverse: jax.Array
    present: jax.Array

    def draw(self, normals: jax.Array) -> jax.Array:
        """Turn (draws, bells, dimensions + 2) standard normals into rows."""
        steps = inner(normals.reshape(len(normals), -1, 1), self.inverse, -2)
        return self.mean + steps.reshape(normals.shape)

    def log_density(self, rows: jax.Array) -> jax.Array:
        """Of the rows that are present, which are independent of the rest."""
        whitened = inner(
            ((rows - self.mean) * self.present[:, None]).reshape(-1, 1), self.factor, -2
        )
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
    # Along the first axis first, which vectorises.
    gain = (
        target.weight
        * inner(fitted, bare.residual - bare.observed * fitted / 2, -fitted.ndim).sum()
    )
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

    def step(carry: tuple) -> tuple:
        rows, steps = carry[0].mean, carry[1]
        push, stiffness = _soft_core_terms(rows, present, prior)
        score = _score(rows, present, bare, target) / target.temperature
        score = (score + push + _prior_score(rows, present, target)).ravel()
        information = _information(rows, present, target) + jnp.diag(jnp.tile(floor, len(rows)))
        precision = information / target.temperature + stiffness
        factor, inverse = _factorise(precision)
        whitened = inner(score, inverse, -1)
        change = inner(whitened[:, None], inverse, -2).reshape(rows.shape)
        change /= jnp.maximum(1, jnp.max(jnp.abs(change) / longest))
        return Gaussian(rows + change, factor, inverse, present), steps + 1, jnp.sum(whitened**2)

    def is_moving(carry: tuple) -> jax.Array:
        return (carry[1] < _MOST_STEPS) & (carry[2] > _SETTLED)

    identity = jnp.eye(start.size, dtype=start.dtype)
    unfitted = Gaussian(start, identity, identity, present)
    return jax.lax.while_loop(is_moving, step, (unfitted, 0, jnp.inf))[0]


def _factorise(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The lower Cholesky factor and its inverse. A call of LAPACK would split the one kernel."""
    size = len(matrix)

    def eliminate(pivot: jax.Array, carry: tuple) -> tuple:
        rest, done = carry
        row = rest[pivot] * jax.lax.rsqrt(rest[pivot, pivot])
        return rest - row[:size, None] * row, jax.lax.dynamic_update_index_in_dim(
            done, row, pivot, 0
        )

    both = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    done = jax.lax.fori_loop(0, size, eliminate, (both, both))[1]
    return jnp.triu(done[:, :size]).T, done[:, size:]


def _log_size_slope(rows: jax.Array, prior: Prior) -> jax.Array:
    """Log of the derivative of each size by its logit."""
    shares = jax.nn.log_sigmoid(rows[:, -1]) + jax.nn.log_sigmoid(-rows[:, -1])
    return shares + jnp.log(prior.size_high - prior.size_low)


def _log_prior(rows: jax.Array, present: jax.Array, target: Target) -> jax.Array:
    log_jacobian = jnp.sum(rows[:, -2] + _log_size_slope(rows, target.prior), where=present)
    bells = to_bells(rows, target.prior)
    return log_ratio(jnp.zeros(()), bells, 1.0 * present, target) + log_jacobian


def _prior_score(rows: jax.Array, present: jax.Array, target: Target) -> jax.Array:
    """The derivative of :func:`_log_prior`."""
    prior, column = target.prior, np.arange(rows.shape[1]) - len(target.tile)
    by_height = prior.height_scale * jnp.exp(-rows[:, -2:-1]) - prior.height_shape - 1
    by_size = -jnp.tanh(rows[:, -1:] / 2)
    return present[:, None] * (
        (column == 0) * (by_height / target.temperature + 1) + (column == 1) * by_size
    )


def _scales(rows: jax.Array, present: jax.Array, prior: Prior) -> jax.Array:
    """From derivatives by centre, log height and log size, at height 1, to those by the rows."""
    bells, is_size = to_bells(rows, prior), np.arange(rows.shape[1]) == rows.shape[1] - 1
    by_logit = (bells.size - prior.size_low) * jax.nn.sigmoid(-rows[:, -1]) / bells.size
    return (present * bells.height)[:, None] * jnp.where(is_size, by_logit[:, None], 1)


def _score(rows: jax.Array, present: jax.Array, bare: Patch, target: Target) -> jax.Array:
    """The log likelihood's derivative by the rows.

    A bell's derivatives by its centre, its log height, and its log variance along each axis are
    all products of one profile per axis. The last of these add up to the derivative by log size.
    """
    bells, dimensions = to_bells(rows, target.prior), len(target.tile)
    order, profiles = np.arange(3)[:, None], []
    for axis, places in enumerate(bare.places):
        offset = places - bells.centre[:, axis, None, None]
        slope = offset * SIZE_PER_VARIANCE / bells.size[:, None, None]
        change = jnp.where(order == 0, 1, jnp.where(order == 1, slope, slope * offset / 2))
        profiles.append(
            change * profile(places, bells.centre[:, axis], bells.size, target.prior)[:, None]
        )
    residual = bare.plus(render(bare, bells, -1.0 * present, target)).residual
    # A loop, or XLA would work out the profiles anew for every point of the patch.
    moments = jax.lax.map(lambda own: contract_grid(residual, own).reshape(1, -1), profiles)

    orders = np.indices((3,) * dimensions).reshape(dimensions, -1)
    total = orders.sum(axis=0)
    wanted = np.vstack(
        [orders * (total == 1), total == 0, (total == 2) & (orders == 2).any(axis=0)]
    )
    derivatives = jnp.sum(moments * np.float32(wanted), axis=-1)
    return target.weight * _scales(rows, present, target.prior) * derivatives


def _information(rows: jax.Array, present: jax.Array, target: Target) -> jax.Array:
    """The flat rows' Fisher information if the map had no gaps, from integrals in closed form.

    A bell's derivatives are itself times a polynomial, and two bells' product is a Gaussian. So
    each entry is their overlap times the mean of two polynomials' product under that Gaussian.
    Arrays are (own bell, own column, other bell, other column), with axes of 1 where they can be.
    """
    bells, dimensions = to_bells(rows, target.prior), len(target.tile)
    own, other = np.s_[:, None, None, None], np.s_[None, None, :, None]
    columns = np.arange(dimensions + 2)
    own_column, other_column = columns[:, None, None], columns
    variance = bells.size / SIZE_PER_VARIANCE
    inverse = 1 / (variance[own] + variance[other])
    joint = variance[own] * variance[other] * inverse
    slopes = [(centre[other] - centre[own]) * inverse for centre in bells.centre.T]
    steepness = sum(slope**2 for slope in slopes)
    log_overlap = dimensions / 2 * jnp.log(2 * math.pi * joint) - steepness / inverse / 2

    def polynomial(column: np.ndarray, variance: Array, sign: int) -> tuple:
        """Its mean, and its gradient along each axis times the bell's variance."""
        is_size = column == dimensions + 1
        mean = (column == dimensions) + is_size * (
            variance * steepness + dimensions * joint / variance
        ) / 2
        mean += sum((column == axis) * sign * slope for axis, slope in enumerate(slopes))
        return mean, [
            (column == axis) + is_size * sign * variance * slope
            for axis, slope in enumerate(slopes)
        ]

    own_mean, own_gradient = polynomial(own_column, variance[own], 1)
    other_mean, other_gradient = polynomial(other_column, variance[other], -1)
    covariance = sum(a * b for a, b in zip(own_gradient, other_gradient, strict=True))
    covariance += (own_column + other_column == 2 * dimensions + 2) * dimensions * joint / 2
    scales = _scales(rows, present, target.prior)
    overlap = jnp.exp(log_overlap + jnp.log(target.weight / target.spacing.prod()))
    entries = overlap * (own_mean * other_mean + inverse * covariance)
    return (entries * scales[:, :, None, None] * scales).reshape(rows.size, rows.size)


def _soft_core_terms(
    rows: jax.Array, present: jax.Array, prior: Prior
) -> tuple[jax.Array, jax.Array]:
    """The push on the rows out of a softened hard core, and its stiffness for the flat rows."""
    softness, is_self = _SOFTNESS * prior.typical_sd, np.eye(len(rows), dtype=bool)
    apart = (rows[:, None] - rows) * (np.arange(rows.shape[1]) < rows.shape[1] - 2)
    distance = jnp.linalg.norm(apart, axis=-1, keepdims=True)
    depth = (prior.hard_core - distance) / softness + 2
    touching = (present[:, None] & present & ~is_self)[..., None] & (depth > 0)
    outward = jnp.where(touching, apart / (softness * distance), 0)
    pairs = outward[..., None] * outward[..., None, :]
    stiffness = is_self[..., None, None] * pairs.sum(axis=1, keepdims=True) - pairs
    return (depth * outward).sum(axis=1), stiffness.swapaxes(1, 2).reshape(rows.size, rows.size)
