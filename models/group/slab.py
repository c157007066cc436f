"""The hierarchical Dirichlet process slab, as a part for any NumPyro program."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy import special
from jax.typing import ArrayLike

__all__ = ["GappedNormal", "hdp_slab"]


class GappedNormal(dist.Distribution):
    """N(0, scale²) with the values nearer to zero than ``gap`` taken out."""

    arg_constraints = {  # noqa: RUF012
        "scale": dist.constraints.positive,
        "gap": dist.constraints.nonnegative,
    }
    support = dist.constraints.real

    def __init__(self, scale: ArrayLike, gap: ArrayLike = 0.0) -> None:
        self.scale, self.gap = jnp.broadcast_arrays(scale, gap)
        super().__init__(self.scale.shape)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw (*sample_shape, *batch_shape) values."""
        if key is None:
            raise ValueError("Sampling needs a random key.")
        signed = jax.random.uniform(key, (*sample_shape, *self.batch_shape), minval=-1.0)
        share = jnp.maximum(jnp.abs(signed), jnp.finfo(signed.dtype).eps)
        size = -special.ndtri(share * special.ndtr(-self.gap / self.scale))
        return jnp.copysign(jnp.maximum(self.scale * size, self.gap), signed)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> jax.Array:
        """The log density, −∞ inside the gap."""
        log_mass = jnp.log(2.0) + special.log_ndtr(-self.gap / self.scale)
        density = dist.Normal(0.0, self.scale).log_prob(value) - log_mass
        return jnp.where(jnp.abs(value) >= self.gap, density, -jnp.inf)


def hdp_slab(
    base: dist.Distribution,
    subjects: int,
    voxels: int,
    *,
    subject_concentration: ArrayLike = 1.0,
    group_concentration: ArrayLike = 1.0,
    atoms: int = 15,
    components: int = 20,
) -> jax.Array:
    """Draw values that share atoms within and between subjects.

    These are equations 3.1 and 3.2 of Zhang et al. (2016), truncated. The sites are ``atom`` (φ),
    ``atom_stick`` (ξ′), ``assignment`` (s), ``component_stick`` (π′) and ``component`` (c). Use
    ``numpyro.handlers.scope`` for several slabs in one program.

    Args:
        base: P₀, over scalars.
        subjects: Number of subjects.
        voxels: Values per subject.
        subject_concentration: η₁.
        group_concentration: η₂.
        atoms: The truncation across subjects.
        components: The truncation within a subject.

    Returns:
        (subjects, voxels).
    """

    def sample(name: str, distribution: dist.Distribution, *shape: int) -> jax.Array:
        # NumPyro's discrete samplers need their sites to have batch axes only.
        events = 0 if distribution.has_enumerate_support else len(shape)
        return jnp.asarray(numpyro.sample(name, distribution.expand(shape).to_event(events)))

    atom = sample("atom", base, atoms)
    atom_weights = _break(sample("atom_stick", dist.Beta(1.0, group_concentration), atoms - 1))
    assignment = sample("assignment", dist.Categorical(atom_weights), subjects, components)
    sticks = dist.Beta(1.0, subject_concentration)
    weights = _break(sample("component_stick", sticks, subjects, components - 1))
    component = sample("component", dist.Categorical(weights[:, None]), subjects, voxels)
    return atom[jnp.take_along_axis(assignment, component, axis=1)]


def _break(sticks: jax.Array) -> jax.Array:
    """Weights from the share taken at each break; the last is whatever remains."""
    one = jnp.ones((*sticks.shape[:-1], 1))
    remaining = jnp.cumprod(jnp.concatenate([one, 1 - sticks], axis=-1), axis=-1)
    return remaining * jnp.concatenate([sticks, one], axis=-1)
