"""Updates of spatially smooth fields and of their precisions, given the data's evidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from .. import _random
from .._algebra import put_block, take_block, weighted_sum
from ._evidence import Evidence, invert, normal, product
from ._field_prior import FieldPrior
from ._guide import Guide, build_path, start_guide
from ._precisions import slice_sample
from ._solver import TOLERANCE, diagonalise

# Squared error per voxel, in posterior variances. Each draw of the noise moves the guide by more.
_GUIDE_TOLERANCE = 1e-4
_MEAN, _FIRST_DRIFT, _SECOND_DRIFT, _DRAW = range(4)  # what a sweep may solve for, in order


class Fields(NamedTuple):
    """(fields, voxels) values, their (precisions,) log λ, and the guide."""

    values: jax.Array
    log_precision: jax.Array
    guide: Guide


def start_fields(key: jax.Array, prior: FieldPrior) -> Fields:
    """Values of zero, and dispersed precisions."""
    zero = jnp.zeros((len(prior.group), prior.lattice.size))
    log_precision = prior.hyperprior.start(key)
    return Fields(zero, log_precision, start_guide(log_precision, zero))


def score(
    values: jax.Array, stiffness: jax.Array, evidence: Evidence, prior: FieldPrior
) -> jax.Array:
    """The gradient of the fields' log conditional."""
    return evidence.score(values) - stiffness[:, None] * prior.times(values)


def perturbation(
    key: jax.Array, stiffness: jax.Array, evidence: Evidence, prior: FieldPrior
) -> jax.Array:
    """(fields, voxels) N(0, P) noise. Added to the score, it moves the mode to a random draw."""
    data_key, prior_key = _random.split(key)
    noise = evidence.noise(data_key) + jnp.sqrt(stiffness)[:, None] * prior.noise(prior_key)
    return noise if prior.real is None else noise * prior.real


def draw_values(
    key: jax.Array, fields: Fields, evidence: Evidence, prior: FieldPrior
) -> tuple[Fields, jax.Array]:
    """Draw all values jointly. Before that, solve anew for a stale guide's mean and drifts.

    With b the data's pull, these are m = P⁻¹b, m′ = P⁻¹ΛQm and P⁻¹Am′, at the guide's λ₀. Each
    solution starts from its last, and all are turns of one loop, so the solver is compiled once.
    """
    values, current, guide = fields
    noise = perturbation(key, prior.stiffness(current), evidence, prior)

    def solve(turn: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        found, is_draw = carry[0], turn == _DRAW
        last, before = take_block(found, turn), take_block(found, jnp.maximum(turn - 1, 0))
        stiffness = prior.stiffness(jnp.where(is_draw, current, guide.log_precision))
        observed = evidence._replace(coordinates=(is_draw | (turn == _MEAN)) * evidence.coordinates)
        residual = (
            observed.score(last - (turn == _SECOND_DRIFT) * before)
            - stiffness[:, None] * prior.times(last - (turn == _FIRST_DRIFT) * before)
            + is_draw * noise
        )
        tolerance = jnp.where(is_draw, TOLERANCE, _GUIDE_TOLERANCE * prior.size)
        step, iterations = prior.system(evidence, stiffness).solve(residual, tolerance)
        return put_block(found, turn, last + step), iterations

    first = jnp.where(guide.is_stale, _MEAN, _DRAW)
    start = jnp.concatenate([guide.mean[None], guide.drift, values[None]]), jnp.int32(0)
    found, iterations = lax.fori_loop(first, _DRAW + 1, solve, start)
    guide = guide._replace(mean=found[_MEAN], drift=found[_FIRST_DRIFT:_DRAW])
    return Fields(found[_DRAW], current, guide), iterations


def draw_precisions(
    key: jax.Array, fields: Fields, evidence: Evidence, prior: FieldPrior
) -> Fields:
    """Draw λ given the guide's ξ, so that the values move with it."""
    path = build_path(*fields, evidence, prior)
    drawn = slice_sample(key, path.log_density, fields.log_precision)
    return Fields(path.values(drawn), drawn, path.learnt_guide())


def move_guide(fields: Fields, sweep: ArrayLike) -> Fields:
    """After a warm-up sweep, have the next one learn its guide near this λ."""
    return fields._replace(guide=fields.guide.recentred(fields.log_precision, sweep))


def local_moments(
    key: jax.Array, values: jax.Array, stiffness: jax.Array, evidence: Evidence, prior: FieldPrior
) -> tuple[jax.Array, jax.Array]:
    """Each voxel's mean and covariance given its neighbours, for Rao-Blackwellised averages."""
    gradient = score(values, stiffness, evidence, prior)
    links = prior.lattice.degree
    if prior.anchored is not None:
        # Conditioning also on a noisy copy of the other fields gives all the anchor's weight, so
        # that one rotation diagonalises every voxel's precision.
        links += prior.lattice.anchor
        copy_precision = (stiffness * ~prior.anchored)[:, None] * prior.lattice.anchor
        gradient += jnp.sqrt(copy_precision) * normal(key, values.shape)
    if not evidence.separable:
        covariance = invert(evidence.precision() + jnp.diag(stiffness)[..., None] * links)
        # A loop. Fused with what follows, the gradient would be worked out for each pair of fields.
        return values + weighted_sum(gradient, covariance, 1), covariance.astype(jnp.float32)

    strength, rotation = diagonalise(product(evidence.design.T, evidence.design), stiffness)
    variance = 1 / (strength[:, None] * evidence.weight + links)
    mean = values + product(rotation, variance * product(rotation.T, gradient))
    pairs = (rotation[:, None] * rotation).astype(jnp.float32)
    return mean, product(pairs, variance.astype(jnp.float32))
