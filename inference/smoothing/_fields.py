"""Updates of spatially smooth fields and of their precisions, given the data's evidence."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...models.smoothing.design import Design, Role
from ...models.smoothing.lattice import Lattice
from ...models.smoothing.prior import Prior
from ...models.smoothing.statistics import Statistics
from .. import _random
from ._evidence import Evidence, invert, normal, product, transform
from ._precisions import Hyperprior, build_hyperprior, slice_sample
from ._solver import Blocks, System, build_blocks, build_system, diagonalise

_SETTLING_SWEEPS = 20
# Squared error per voxel, in posterior variances. Each draw of the noise moves the guide by more.
_GUIDE_TOLERANCE = 1e-4


class FieldPrior(NamedTuple):
    """Field j has precision ``λ[group[j]] penalty[j]`` times Q, which may be anchored.

    If the lattice is padded, ``real`` is (voxels,) 1, or 0 where the fields are held at zero.
    """

    lattice: Lattice
    blocks: Blocks
    hyperprior: Hyperprior
    group: Any
    penalty: Any
    anchored: Any | None
    real: Any | None = None

    @property
    def size(self) -> Any:
        """The number of real voxels."""
        return self.lattice.size if self.real is None else jnp.count_nonzero(self.real)

    @property
    def rank(self) -> jax.Array:
        """(fields,) the rank of each prior."""
        if self.anchored is None:
            return jnp.full(len(self.group), self.lattice.rank)
        return jnp.where(self.anchored, self.size, self.lattice.rank)

    def stiffness(self, log_precision: jax.Array) -> jax.Array:
        """(fields,) the diagonal of Λ."""
        return jnp.exp(log_precision)[self.group] * self.penalty

    def times(self, values: jax.Array) -> jax.Array:
        """Each field's Q, anchored or not, times (..., fields, voxels) values."""
        image = self.lattice.laplacian(values)
        if self.anchored is None:
            return image
        return image + self.anchored[:, None] * self.lattice.anchor * values

    def noise(self, key: jax.Array) -> jax.Array:
        """(fields, voxels) a draw whose covariance is each field's Q."""
        edge_key, anchor_key = _random.split(key)
        flow = normal(edge_key, (len(self.group), self.lattice.ends.shape[1]))
        noise = self.lattice.divergence(flow)
        if self.anchored is None:
            return noise
        pull = self.anchored[:, None] * jnp.sqrt(self.lattice.anchor)
        return noise + pull * normal(anchor_key, noise.shape)

    def system(self, evidence: Evidence, stiffness: jax.Array) -> System:
        """The posterior precision P, ready for solving."""
        return build_system(evidence, stiffness, self.anchored, self.lattice, self.blocks)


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
    """

    log_precision: jax.Array
    mean: jax.Array
    drift: jax.Array
    saturation: jax.Array
    share: jax.Array

    def weights(self, log_precision: jax.Array, prior: FieldPrior) -> jax.Array:
        """(2, fields) the multiples of the drifts that make up m(t) − m(1)."""
        excess = jnp.expm1(self.log_precision - log_precision)[prior.group]
        return jnp.stack([excess, -(excess**2) / (1 + self.saturation * excess)])

    def fluctuation(
        self, values: jax.Array, log_precision: jax.Array, prior: FieldPrior
    ) -> jax.Array:
        """The values less m(t)."""
        return values - self.mean - _combine(self.weights(log_precision, prior), self.drift)


class Fields(NamedTuple):
    """(fields, voxels) values, their (precisions,) log λ, and the guide."""

    values: jax.Array
    log_precision: jax.Array
    guide: Guide


def build_field_prior(
    design: Design, statistics: Statistics, prior: Prior, lattice: Lattice
) -> FieldPrior:
    """The prior of those of a design's coefficients that are smooth in space."""
    chosen = ~design.independent
    hyperprior, group = build_hyperprior(design, statistics, prior, chosen)
    anchored = design.role[chosen] != Role.LEVEL
    return FieldPrior(
        lattice,
        build_blocks(lattice),
        hyperprior,
        group,
        design.penalty[chosen],
        anchored if np.any(anchored) else None,
    )


def start_fields(key: jax.Array, prior: FieldPrior) -> Fields:
    """Dispersed precisions, and a guide under which λ is drawn from its full conditional."""
    zero = jnp.zeros((len(prior.group), prior.lattice.size))
    log_precision = prior.hyperprior.start(key)
    guide = Guide(log_precision, zero, jnp.stack([zero, zero]), zero[:, 0], zero[:, 0])
    return Fields(zero, log_precision, guide)


def score(
    values: jax.Array,
    stiffness: jax.Array,
    evidence: Evidence,
    prior: FieldPrior,
    key: jax.Array | None = None,
) -> jax.Array:
    """The gradient of the fields' log conditional; with a key, plus N(0, P) noise."""
    pull = stiffness[:, None] * prior.times(values)
    if key is None:
        return evidence.score(values) - pull
    data_key, prior_key = _random.split(key)
    noise = jnp.sqrt(stiffness)[:, None] * prior.noise(prior_key)
    perturbed = evidence.score(values, data_key) - pull + noise
    return perturbed if prior.real is None else perturbed * prior.real


def draw_values(
    key: jax.Array, fields: Fields, evidence: Evidence, prior: FieldPrior
) -> tuple[Fields, jax.Array]:
    """Draw all values jointly: the mode of a randomly perturbed conditional is a draw from it."""
    stiffness = prior.stiffness(fields.log_precision)
    perturbed = score(fields.values, stiffness, evidence, prior, key)
    step, iterations = prior.system(evidence, stiffness).solve(perturbed)
    return fields._replace(values=fields.values + step), iterations


def draw_precisions(
    key: jax.Array, fields: Fields, evidence: Evidence, prior: FieldPrior
) -> Fields:
    """Draw λ given the guide's ξ, so that the values move with it."""
    log_density, values_at = precision_path(fields, evidence, prior)
    drawn = slice_sample(key, log_density, fields.log_precision)
    return Fields(values_at(drawn), drawn, fields.guide)


def precision_path(
    fields: Fields, evidence: Evidence, prior: FieldPrior
) -> tuple[Callable[[jax.Array], jax.Array], Callable[[jax.Array], jax.Array]]:
    """As functions of log λ with ξ fixed: its log density up to a constant, and the values.

    The values stay in the span of themselves, the drifts and the fluctuation. So the density is a
    small quadratic form, and evaluating it costs nothing in voxels.
    """
    values, current, guide = fields

    def weights(log_precision: jax.Array) -> jax.Array:
        stretch = jnp.expm1(guide.share * (current - log_precision)[prior.group] / 2)
        return jnp.vstack(
            [guide.weights(log_precision, prior) - guide.weights(current, prior), stretch]
        )

    fluctuation = _penalised_part(guide.fluctuation(values, current, prior), prior)
    directions = jnp.concatenate([guide.drift, fluctuation[None]])
    slope = jnp.sum(directions * evidence.score(values), axis=-1).ravel()
    curvature = evidence.curvature(directions)
    span = jnp.concatenate([values[None], directions])
    roughness = jnp.einsum("ajv,bjv->abj", span, prior.times(span), precision="highest")

    def log_density(log_precision: jax.Array) -> jax.Array:
        move = weights(log_precision)
        mixture = jnp.vstack([jnp.ones_like(move[0]), move])
        penalty = jnp.sum(mixture[:, None] * roughness * mixture, axis=(0, 1))
        # The prior's normaliser, less the Jacobian of the stretch
        volume = prior.rank * (1 - guide.share) * log_precision[prior.group]
        fit = product(slope - product(curvature, move.ravel()) / 2, move.ravel())
        field_prior = jnp.sum(volume - prior.stiffness(log_precision) * penalty) / 2
        return fit + field_prior + prior.hyperprior.log_density(log_precision)

    return log_density, lambda log_precision: values + _combine(weights(log_precision), directions)


def learn_guide(fields: Fields, evidence: Evidence, prior: FieldPrior, sweep: ArrayLike) -> Fields:
    """Move the guide with λ for the first warm-up sweeps, then to the mean of log λ since."""
    values, current, guide = fields
    gain = 1 / jnp.maximum(jnp.asarray(sweep) + 1 - _SETTLING_SWEEPS, 1)
    centre = guide.log_precision + gain * (current - guide.log_precision)
    stiffness = prior.stiffness(centre)
    system = prior.system(evidence, stiffness)

    tolerance = _GUIDE_TOLERANCE * prior.size

    # m, then m′ = P⁻¹ΛQ m, then P⁻¹A m′: a loop, so that the solver is compiled once
    def solve(right: jax.Array, item: tuple) -> tuple[jax.Array, jax.Array]:
        is_mean, last = item
        left = evidence.times(last) + stiffness[:, None] * prior.times(last)
        found = last + system.solve(right - left, tolerance)[0]
        from_prior = stiffness[:, None] * prior.times(found)
        return jnp.where(is_mean, from_prior, evidence.times(found)), found

    before = np.arange(3) == 0, jnp.concatenate([guide.mean[None], guide.drift])
    found = jax.lax.scan(solve, evidence.score(jnp.zeros_like(values)), before)[1]
    from_prior, from_data = _energies(found[2], stiffness, evidence, prior)
    saturation = jnp.clip(from_data / jnp.maximum(from_prior + from_data, 1e-30), 0, 1)
    guide = Guide(centre, found[0], found[1:], saturation, guide.share)
    fluctuation = guide.fluctuation(values, current, prior)
    share = prior_share(fluctuation, prior.stiffness(current), evidence, prior)
    return fields._replace(guide=guide._replace(share=share))


def prior_share(
    fluctuation: jax.Array, stiffness: jax.Array, evidence: Evidence, prior: FieldPrior
) -> jax.Array:
    """(fields,) tr(ΛQP⁻¹) / rank, estimated from one N(0, P⁻¹) draw."""
    from_prior, from_data = _energies(fluctuation, stiffness, evidence, prior)
    from_data -= prior.size - prior.rank
    return jnp.clip(from_prior / jnp.maximum(from_prior + from_data, 1e-30), 0, 1)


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
        return values + transform(covariance, gradient), covariance.astype(jnp.float32)

    strength, rotation = diagonalise(product(evidence.design.T, evidence.design), stiffness)
    variance = 1 / (strength[:, None] * evidence.weight + links)
    mean = values + product(rotation, variance * product(rotation.T, gradient))
    pairs = (rotation[:, None] * rotation).astype(jnp.float32)
    return mean, product(pairs, variance.astype(jnp.float32))


def _energies(
    values: jax.Array, stiffness: jax.Array, evidence: Evidence, prior: FieldPrior
) -> tuple[jax.Array, jax.Array]:
    """Each field's xᵀΛQx and xᵀAx."""
    from_prior = stiffness * jnp.sum(values * prior.times(values), axis=-1)
    return from_prior, jnp.sum(values * evidence.times(values), axis=-1)


def _penalised_part(values: jax.Array, prior: FieldPrior) -> jax.Array:
    """The values without the piece means that their prior leaves free."""
    free = 1 if prior.anchored is None else ~prior.anchored[:, None]
    return values - free * prior.lattice.piece_mean(values)


def _combine(weights: jax.Array, directions: jax.Array) -> jax.Array:
    """The sum of (fields, voxels) directions, each times its (fields,) weights."""
    terms = [weight[:, None] * part for weight, part in zip(weights, directions, strict=True)]
    return sum(terms[1:], terms[0])
