"""Redraw one unit's centre, and then its height and size, from their posterior on small grids.

Each grid is laid so that the unit is at a random one of its points. It is then as likely to be laid
from any other, so a draw from the posterior on the grid is a Gibbs step. Bells are products of one
profile per axis, which makes a whole grid hardly dearer than one proposal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...models.peaks.bells import SIZE_PER_VARIANCE, Bells, log_unit_density, profile
from ...models.peaks.window import Array
from .. import _random
from ._edit import (
    Patch,
    choose,
    contract_grid,
    cut_patch,
    is_allowed,
    log_gain,
    paste,
    pick,
    put,
    read,
    render,
    stack,
    where_largest,
)
from .target import State, Target

_PLACES = 5  # along each axis
_MARKS = (8, 8)  # norms and sizes
# Ranges of the grids' steps in posterior SDs: for centres, log norms and log sizes. The last is
# wide because a size that is pressed against a bound varies far less than its information says.
_FINEST, _COARSEST = np.array([[0.8, 0.5, 0.12], [1.4, 1.0, 1.2]], np.float32)
_BLUR = 0.5  # SD of the noise on the log norm from which the marks' steps are set
# Information, in squared signal-to-noise units, that the prior alone gives about a bell's marks.
_PRIOR_INFORMATION = 8.0


class Noise(NamedTuple):
    """The random numbers of one visit."""

    which: jax.Array
    places: jax.Array  # (dimensions, places) the grid's offsets from the unit, in steps
    marks: tuple[jax.Array, jax.Array]  # the same for log norms and log sizes
    steps: jax.Array  # (3,) in posterior SDs
    blur: jax.Array  # normal
    place_race: jax.Array  # Gumbel, per point of the grid
    mark_race: jax.Array


def draw_noise(key: jax.Array, dimensions: int) -> Noise:
    """Draw them."""
    which, places, marks, steps, blur, place_race, mark_race = _random.split(key, 7)
    norm, size = _random.uniform(marks, (2,))

    def offsets(uniform: jax.Array, points: int) -> jax.Array:
        return (jnp.arange(points) - pick(uniform, points)).astype(jnp.float32)

    return Noise(
        _random.uniform(which),
        offsets(_random.uniform(places, (dimensions, 1)), _PLACES),
        (offsets(norm, _MARKS[0]), offsets(size, _MARKS[1])),
        _FINEST * (_COARSEST / _FINEST) ** _random.uniform(steps, (3,)),
        _random.normal(blur),
        _random.gumbel(place_race, (_PLACES**dimensions,)),
        _random.gumbel(mark_race, (_MARKS[0] * _MARKS[1],)),
    )


def shift(state: State, noise: Noise, target: Target) -> tuple[State, jax.Array]:
    """Visit a random unit; also returns whether its centre moved."""
    slot, present = pick(noise.which, state.count), state.count > 0
    (old,), sign = read(state, slot), 1.0 * present[None]
    sd = jnp.sqrt(2 * old.size / SIZE_PER_VARIANCE / _information(old.height, old.size, target))
    step = jnp.minimum(noise.steps[0] * sd, 2 * target.near / (_PLACES - 1))
    grid = old.centre[:, None] + step[:, None] * noise.places
    patch = cut_patch(state, grid[:, _PLACES // 2], target.near, target.small_patch, target)
    patch = patch.plus(render(patch, stack(old), sign, target))

    # The draw ignores the window and the hard core. It is reversible, so they may veto it.
    centre = _draw_centre(grid, old, patch, noise, target)
    moved = present & is_allowed(centre, state, slot[None], target) & jnp.any(centre != old.centre)
    new = old._replace(centre=jnp.where(moved, centre, old.centre))
    new = _draw_marks(new, patch, noise, target)

    state = paste(state, patch.plus(render(patch, stack(new), -sign, target)))
    return put(state, slot, choose(present, new, old)), moved


def _draw_centre(grid: Array, bell: Bells, bare: Patch, noise: Noise, target: Target) -> jax.Array:
    """One of the centres whose (dimensions, places) coordinates are given."""
    profiles = [
        profile(places, along, bell.size, target.prior)
        for places, along in zip(bare.places, grid, strict=True)
    ]
    overlap = contract_grid(bare.residual, profiles)
    squared_norm = contract_grid(bare.observed, [one**2 for one in profiles])
    gain = target.weight * bell.height * (overlap - bell.height * squared_norm / 2)
    winner = where_largest(gain.ravel() / target.temperature + noise.place_race)
    index = winner // _PLACES ** np.arange(len(grid), dtype=np.int32)[::-1] % _PLACES
    return jnp.sum(grid, axis=1, where=np.arange(_PLACES) == index[:, None])


def _draw_marks(bell: Bells, bare: Patch, noise: Noise, target: Target) -> Bells:
    """On a grid of log size and log norm, log(height × size^(dimensions/4)), which are unrelated.

    The steps should suit the norm, but must not depend on what is drawn. So they are set from a
    blurred copy of it, which is an auxiliary variable whose density joins the posterior.
    """
    dimensions, blur = len(target.tile), _BLUR * noise.blur
    sd = jax.lax.rsqrt(_information(bell.height * jnp.exp(blur), bell.size, target))
    log_norm = (noise.marks[0] * noise.steps[1] * sd)[:, None]
    log_size = noise.marks[1] * noise.steps[2] * sd * (8 / dimensions) ** 0.5
    log_height = log_norm - dimensions / 4 * log_size
    height, size = bell.height * jnp.exp(log_height), bell.size * jnp.exp(log_size)
    logits = log_gain(bare, bell.centre, size, target)(height)
    logits = (logits + log_unit_density(height, size, target.prior)) / target.temperature
    logits += log_height + log_size - ((log_norm - blur) / _BLUR) ** 2 / 2
    winner = where_largest(logits.ravel() + noise.mark_race)
    return Bells(bell.centre, height.ravel()[winner], size[winner % _MARKS[1]])


def _information(height: Array, size: Array, target: Target) -> jax.Array:
    """The tempered Fisher information about a lone bell's log norm, a function of that norm."""
    squared_norm = height**2 * jnp.sqrt(jnp.pi * size / SIZE_PER_VARIANCE) ** len(target.tile)
    information = target.weight * squared_norm / target.spacing.prod() + _PRIOR_INFORMATION
    return information / target.temperature
