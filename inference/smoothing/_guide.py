"""The move of the precisions, along a path on which the fields change with them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ._evidence import Evidence
from ._field_prior import FieldPrior

_SETTLING_SWEEPS = 20


class Guide(NamedTuple):
    """How the fields' conditional distribution changes with λ, learnt during warm-up.

    With t = λ₀/λ, a field is written as ``m(t) + t^(share/2) ξ``, so that ξ hardly depends on λ.
    Here m is a rational approximation of the conditional mean. Any guide leaves the sampler
    exact; a good one makes it fast.

    Attributes:
        log_precision: (precisions,) log λ₀.
        mean: (fields, voxels) m(1).
        drift: (2, fields, voxels) m′(1) and −m″(1)/2.
        saturation: (fields,) the data's share of the precision of that second direction.
        share: (fields,) the prior's share of the precision of the field as a whole.
        is_stale: Whether λ₀ has moved, so that the next sweep must learn the rest anew.
    """

    log_precision: jax.Array
    mean: jax.Array
    drift: jax.Array
    saturation: jax.Array
    share: jax.Array
    is_stale: jax.Array

    def weights(self, log_precision: jax.Array, prior: FieldPrior) -> tuple[jax.Array, jax.Array]:
        """The (fields,) multiples of the two drifts that make up m(t) − m(1)."""
        excess = jnp.expm1(prior.by_field(self.log_precision - log_precision))
        return excess, -(excess**2) / (1 + self.saturation * excess)

    def recentred(self, log_precision: jax.Array, sweep: ArrayLike) -> "Guide":
        """Move λ₀ with λ for the first warm-up sweeps, then to the mean of log λ since."""
        gain = 1 / jnp.maximum(jnp.asarray(sweep) + 1 - _SETTLING_SWEEPS, 1)
        centre = self.log_precision + gain * (log_precision - self.log_precision)
        return self._replace(log_precision=centre, is_stale=jnp.array(True))


def start_guide(log_precision: jax.Array, zero: jax.Array) -> Guide:
    """The guide under which λ is drawn from its full conditional, from (fields, voxels) zeros."""
    drift, none = jnp.stack([zero, zero]), zero[:, 0]
    return Guide(log_precision, zero, drift, none, none, jnp.array(False))


class Path(NamedTuple):
    """The values, and their density, as functions of log λ with the guide's ξ fixed.

    The values stay in the span of themselves, the drifts and their fluctuation about m(t). So the
    density is a small quadratic form, and evaluating it costs nothing in voxels.

    Attributes:
        start: (precisions,) log λ now.
        start_weights: The guide's weights there.
        span: (4, fields, voxels) the values now, and the three directions.
        slope: (3, fields) the log likelihood's gradient along the directions.
        curvature: (3, fields, 3, fields) minus its second derivatives.
        roughness: (4, 4, fields) the span's inner products under each field's Q.
    """

    prior: FieldPrior
    guide: Guide
    start: jax.Array
    start_weights: tuple[jax.Array, jax.Array]
    span: jax.Array
    slope: jax.Array
    curvature: jax.Array
    roughness: jax.Array

    def values(self, log_precision: jax.Array) -> jax.Array:
        """(fields, voxels) where they are at this log λ."""
        return self.span[0] + _combine(self._weights(log_precision), self.span[1:])

    def log_density(self, log_precision: jax.Array) -> jax.Array:
        """Of log λ, up to a constant."""
        prior = self.prior
        mixture = jnp.stack([jnp.ones_like(self.guide.share), *self._weights(log_precision)])
        move = mixture[1:]
        fit = jnp.sum((self.slope - jnp.sum(self.curvature * move, axis=(2, 3)) / 2) * move)
        penalty = jnp.sum(mixture[:, None] * self.roughness * mixture, axis=(0, 1))
        # The prior's normaliser, less the Jacobian of the stretch
        volume = prior.rank * (1 - self.guide.share) * prior.by_field(log_precision)
        field_prior = jnp.sum(volume - prior.stiffness(log_precision) * penalty) / 2
        return fit + field_prior + prior.hyperprior.log_density(log_precision)

    def learnt_guide(self) -> Guide:
        """If the guide is stale, with the shares that these directions' energies show."""
        guide = self.guide

        def share_of(direction: int, log_precision: jax.Array) -> jax.Array:
            from_prior = self.prior.stiffness(log_precision) * self.roughness[direction, direction]
            return prior_share(from_prior, self.curvature[direction, :, direction].sum(axis=1))

        saturation = 1 - share_of(-2, guide.log_precision)
        return guide._replace(
            saturation=jnp.where(guide.is_stale, saturation, guide.saturation),
            share=jnp.where(guide.is_stale, share_of(-1, self.start), guide.share),
            is_stale=jnp.array(False),
        )

    def _weights(self, log_precision: jax.Array) -> list[jax.Array]:
        """Each direction's (fields,) multiples."""
        prior, guide = self.prior, self.guide
        there, here = guide.weights(log_precision, prior), self.start_weights
        stretch = jnp.expm1(guide.share * prior.by_field(self.start - log_precision) / 2)
        return [there[0] - here[0], there[1] - here[1], stretch]


def build_path(
    values: jax.Array, log_precision: jax.Array, guide: Guide, evidence: Evidence, prior: FieldPrior
) -> Path:
    """The path through these (fields, voxels) values and their log λ."""
    weights = guide.weights(log_precision, prior)
    fluctuation = values - guide.mean - _combine(weights, guide.drift)
    span = jnp.concatenate([values[None], guide.drift, prior.penalised_part(fluctuation)[None]])
    slope = jnp.sum(span[1:] * evidence.score(values), axis=-1)
    roughness = jnp.einsum("ajv,bjv->abj", span, prior.times(span), precision="highest")
    curvature = evidence.curvature(span[1:])
    return Path(prior, guide, log_precision, weights, span, slope, curvature, roughness)


def prior_share(from_prior: jax.Array, from_data: jax.Array) -> jax.Array:
    """Of each field's xᵀPx, given its xᵀΛQx and xᵀAx."""
    return jnp.clip(from_prior / jnp.maximum(from_prior + from_data, 1e-30), 0, 1)


def _combine(weights: Sequence[jax.Array], directions: jax.Array) -> jax.Array:
    """The sum of (fields, voxels) directions, each times its (fields,) weights."""
    terms = [weight[:, None] * part for weight, part in zip(weights, directions, strict=True)]
    return sum(terms[1:], terms[0])
