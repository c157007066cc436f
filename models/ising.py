"""The Ising prior on activation, p(γ) ∝ exp(d Σᵢ γᵢ + e Σᵢ₋ⱼ γᵢγⱼ), each edge counted once."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

__all__ = ["ising_log_density", "phase_transition", "propp_wilson"]


def neighbour_sum(values: jax.Array, neighbours: jax.Array, padded: bool = False) -> jax.Array:
    """Sum each voxel's neighbours' values.

    Args:
        values: (..., voxels).
        neighbours: (degree, n) indices, padded with the number of voxels.
        padded: Whether ``values`` already end in a zero for that index, which saves a copy.

    Returns:
        (..., n).
    """
    if not padded:
        values = jnp.concatenate([values, jnp.zeros_like(values[..., :1])], axis=-1)
    total = jnp.zeros((*values.shape[:-1], neighbours.shape[1]), values.dtype)
    for side in jnp.asarray(neighbours):
        total += values.at[..., side].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return total


def ising_log_density(
    active: ArrayLike, neighbours: jax.Array, sparsity: ArrayLike, coupling: ArrayLike
) -> jax.Array:
    """The log prior without its normaliser (Zhang et al. 2014, equation 9).

    Args:
        active: (..., voxels) indicators γ, or independent probabilities for the expectation.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        sparsity: d, the log odds of a voxel with no active neighbour; a scalar or (...,).
        coupling: e, what each active neighbour adds to them; a scalar or (...,).

    Returns:
        (...,).
    """
    active = jnp.asarray(active)
    active = active.astype(jnp.result_type(active, float))
    pairs = jnp.sum(active * neighbour_sum(active, neighbours), axis=-1) / 2
    return sparsity * jnp.sum(active, axis=-1) + coupling * pairs


def propp_wilson(
    key: jax.Array,
    neighbours: jax.Array,
    colours: jax.Array,
    sparsity: ArrayLike,
    coupling: ArrayLike,
    max_sweeps: int = 4096,
) -> tuple[jax.Array, jax.Array]:
    """Draw exactly from the prior, by coupling from the past (Propp and Wilson, 1996).

    Two Gibbs chains, from all off and all on, share their random numbers and so bracket every
    other. They start ever further back until they agree at time zero.

    Args:
        key: Random key.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        colours: (voxels,) integers from 0 that differ between any two neighbours.
        sparsity: d, a scalar or (voxels,).
        coupling: e, which must not be negative.
        max_sweeps: How far back to go. Past the phase transition the chains may never meet.

    Returns:
        The lower and the upper chain, each (voxels,) booleans. If equal, they are an exact draw.
    """
    colours = jnp.asarray(colours)
    extremes = jnp.stack([jnp.zeros(colours.shape), jnp.ones(colours.shape)])

    def sweep(ago: jax.Array, bounds: jax.Array) -> jax.Array:
        threshold = jax.random.logistic(jax.random.fold_in(key, -ago), colours.shape)

        def visit(colour: jax.Array, bounds: jax.Array) -> jax.Array:
            on = threshold < sparsity + coupling * neighbour_sum(bounds, neighbours)
            return jnp.where(colours == colour, on, bounds)

        return jax.lax.fori_loop(0, colours.max() + 1, visit, bounds)

    _, bounds = jax.lax.while_loop(
        lambda run: jnp.any(run[1][0] != run[1][1]) & (run[0] <= max_sweeps),
        lambda run: (2 * run[0], jax.lax.fori_loop(-run[0], 0, sweep, extremes)),
        (4, extremes),
    )
    return bounds[0] > 0, bounds[1] > 0


def phase_transition(
    neighbours: ArrayLike, colours: ArrayLike, sparsity: float, seed: int = 0
) -> float:
    """Find the coupling e at which the prior turns from mostly inactive to mostly active.

    It is found by bisection on Propp–Wilson draws, as Zhang et al. (2014) suggest. Chains that
    have not met within 256 sweeps are judged by the upper one: the active phase then persists.

    Args:
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        colours: (voxels,) integers from 0 that differ between any two neighbours.
        sparsity: d.
        seed: Seed of the draws.

    Returns:
        e to about 1%; 0 if d is not negative, and infinity for a graph without edges.
    """
    neighbours, colours = jnp.asarray(neighbours), jnp.asarray(colours)
    degree = float(jnp.sum(neighbours < len(colours))) / len(colours)
    if sparsity >= 0 or degree == 0:
        return 0.0 if sparsity >= 0 else float("inf")
    draw = jax.jit(propp_wilson)
    low, high = 0.0, -4 * sparsity / degree
    for _ in range(8):
        middle = (low + high) / 2
        _, upper = draw(jax.random.key(seed), neighbours, colours, sparsity, middle, 256)
        low, high = (low, middle) if jnp.mean(upper) > 0.5 else (middle, high)
    return (low + high) / 2
