"""Births, deaths and moves with the paper's data-driven proposals, within one tile at a time.

The tile is chosen without regard to the state. A newborn is proposed from the residual that is
left once any leaving unit is gone, so one residual gives the forward and the reverse density.
"""

import math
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
    log_ratio,
    paste,
    pick,
    put,
    read,
    render,
    stack,
    where_largest,
    zoom,
)
from .target import State, Target

_BIRTH_OR_DEATH = 0.4  # each; the rest are moves
_FAVOURED = 0.75  # share of tiles that are drawn from the target's favourites
_MARK_BINS = (24, 8)  # of log height and log size
_BLIND = 0.1  # share of uniform proposals, which lets any unit be undone


class _Race(NamedTuple):
    """Random numbers for a draw from a histogram: inverse exponentials per cell, and a place."""

    speeds: jax.Array
    within: jax.Array


class _Histogram(NamedTuple):
    """A density that is constant on the cells of a regular grid from ``low`` to ``high``."""

    probability: jax.Array
    low: jax.Array
    high: jax.Array

    @classmethod
    def from_logits(cls, logits: Array, low: jax.Array, high: jax.Array) -> "_Histogram":
        informed = jax.nn.softmax(logits.ravel()).reshape(logits.shape)
        return cls((1 - _BLIND) * informed + _BLIND / logits.size, low, high)

    def draw(self, noise: _Race) -> jax.Array:
        shape = np.array(self.probability.shape)
        cell = where_largest(self.probability.ravel() * noise.speeds)
        index = jnp.asarray(np.argwhere(np.ones(shape)), jnp.float32)[cell]
        return self.low + (index + noise.within) / shape * (self.high - self.low)

    def log_density(self, point: jax.Array) -> jax.Array:
        index = jnp.floor(
            (point - self.low) / (self.high - self.low) * np.array(self.probability.shape)
        )
        probability = self.probability.at[tuple(index.astype(jnp.int32))].get(
            mode="fill", fill_value=0, wrap_negative_indices=False
        )
        return jnp.log(probability * self.probability.size / jnp.prod(self.high - self.low))


class Noise(NamedTuple):
    """The random numbers of one proposal."""

    middle: jax.Array  # of the tile
    choices: jax.Array  # uniform: the kind of proposal, the decision
    leaver: jax.Array  # a key; it ranks the slots, and the first in the tile is the one to leave
    place: _Race
    marks: _Race


def draw_noise(key: jax.Array, target: Target) -> Noise:
    """Draw them."""

    def race(key: jax.Array, shape: tuple[int, ...]) -> _Race:
        uniform = _random.uniform(key, (len(shape) + math.prod(shape),))
        return _Race(-1 / jnp.log(uniform[len(shape) :]), uniform[: len(shape)])

    tile, choices, leaver, place, marks = _random.split(key, 5)
    among, which = _random.uniform(tile, (2,))
    anywhere, favoured = (
        jnp.asarray(anchors)[pick(which, len(anchors))]
        for anchors in (target.anchors, target.favourites)
    )
    return Noise(
        jnp.where(among < _FAVOURED, favoured, anywhere),
        _random.uniform(choices, (2,)),
        leaver,
        race(place, target.tile),
        race(marks, _MARK_BINS),
    )


def birth_death_move(
    state: State, noise: Noise, target: Target
) -> tuple[State, jax.Array, jax.Array]:
    """One proposal; also returns whether it was accepted, and whether it lacked a slot."""
    middle, kind, chance = noise.middle, *noise.choices
    adds, removes = kind < 1 - _BIRTH_OR_DEATH, kind >= _BIRTH_OR_DEATH
    in_tile = state.used & jnp.all(jnp.abs(state.bells.centre - middle) < target.far, axis=-1)
    present = in_tile.sum()
    slot = where_largest(in_tile * _random.uniform(noise.leaver, in_tile.shape))
    old, last = read(state, slot, state.count - 1)
    patch = cut_patch(state, middle, target.far, target.large_patch, target)
    patch = patch.plus(render(patch, stack(old), 1.0 * removes[None], target))

    places = _place_proposal(patch, middle, target)
    centres = jnp.stack([old.centre, places.draw(noise.place)])
    marks = _mark_proposals(patch, centres, target)
    drawn = jax.tree.map(lambda part: part[1], marks).draw(noise.marks)
    new = Bells(centres[1], *jnp.exp(drawn))
    both, sign = stack(old, new), jnp.array([-1.0 * removes, 1.0 * adds])

    log_marks = jnp.log(jnp.column_stack([both.height, both.size]))
    log_birth = jax.vmap(places.log_density)(centres) - log_marks.sum(axis=1)
    log_birth += jax.vmap(_Histogram.log_density)(marks, log_marks)
    # A leaving unit is one of those present; a newborn would be one of those left, and itself.
    log_death = -jnp.log(present - removes + 1)
    log_proposal = jnp.sum(sign * (log_death - log_birth), where=sign != 0)
    gain = jnp.sum(sign * log_gain(patch, centres, both.size, target)(both.height), where=sign != 0)

    is_full = ~removes & (state.count == len(in_tile))
    staying = state.used & ~(removes & (jnp.arange(len(in_tile)) == slot))
    accepted = ~is_full & (~removes | (present > 0))
    accepted &= ~adds | is_allowed(new.centre, state, staying, target)
    accepted &= jnp.log(chance) < log_ratio(gain, both, sign, target) + log_proposal

    stays, any_stays = choose(accepted, new, old), jnp.where(accepted, adds, removes)
    state = paste(state, patch.plus(render(patch, stack(stays), -1.0 * any_stays[None], target)))
    written = choose(adds, new, last)
    state = put(state, jnp.where(removes, slot, state.count), written, accepted)
    count = state.count + accepted * sign.sum().astype(jnp.int32)
    return state._replace(count=count), accepted, is_full


def _place_proposal(patch: Patch, middle: jax.Array, target: Target) -> _Histogram:
    """Centres in the tile, by the residual filtered with a typical bell (equation 8)."""
    prior, profiles = target.prior, []
    size = SIZE_PER_VARIANCE * prior.typical_sd**2
    for axis, cells in enumerate(target.tile):
        centres = middle[axis] + (np.arange(cells) - cells // 2) * target.spacing[axis]
        profiles.append(profile(patch.places[axis], centres, size, prior))
    filtered = contract_grid(patch.residual, profiles)
    logits = target.weight * prior.commonest_height * filtered
    return _Histogram.from_logits(logits, middle - target.far, middle + target.far)


def _mark_proposals(patch: Patch, centres: jax.Array, target: Target) -> _Histogram:
    """For each centre, the conditional posterior of log height and log size (equations 9 to 11)."""
    prior = target.prior
    low = jnp.log(jnp.array([prior.commonest_height / 4, prior.size_low]))
    high = jnp.log(jnp.array([prior.height_high, prior.size_high]))
    height, size = (
        jnp.exp(low[axis] + (np.arange(bins) + 0.5) / bins * (high - low)[axis])
        for axis, bins in enumerate(_MARK_BINS)
    )
    log_prior = log_unit_density(height[:, None], size, prior) + jnp.log(height[:, None] * size)
    gain = jax.lax.map(
        lambda centre: log_gain(zoom(patch, centre, target), centre, size, target)(height[:, None]),
        centres,
    )
    return jax.vmap(lambda logits: _Histogram.from_logits(logits, low, high))(gain + log_prior)
