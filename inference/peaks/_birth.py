"""Births and deaths with the paper's data-driven proposals, within one tile at a time.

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
    fold_units,
    is_allowed,
    log_gain,
    log_ratio,
    only_if,
    paste,
    pick,
    put,
    read,
    render,
    stack,
    where_largest,
)
from .target import State, Target

_NEWBORN = 0.5  # its weight in the choice of who comes or goes, where each unit in the tile has 1
_FAVOURED = 0.75  # share of tiles that are drawn from the target's favourites
_MARK_BINS = (24, 8)  # of log height and log size
_BLIND = 0.1  # share of uniform proposals, which lets any unit be undone


class _Histogram(NamedTuple):
    """A density that is constant on the cells of a regular grid from ``low`` to ``high``."""

    probability: jax.Array
    low: jax.Array
    high: jax.Array

    @classmethod
    def from_logits(cls, logits: Array, low: jax.Array, high: jax.Array) -> "_Histogram":
        informed = jax.nn.softmax(logits.ravel()).reshape(logits.shape)
        return cls((1 - _BLIND) * informed + _BLIND / logits.size, low, high)

    def draw(self, key: jax.Array) -> jax.Array:
        """One axis after another, each from its margin given the cells chosen so far."""
        shape = np.array(self.probability.shape)
        which, within = _random.uniform(key, (2, len(shape)))
        rest, index = self.probability, []
        for uniform in which:
            margin = rest.reshape(len(rest), -1).sum(axis=1)
            running = jnp.sum(np.tri(len(rest), dtype=np.float32).T * margin[:, None], axis=0)
            index.append(jnp.sum(running[:-1] < uniform * running[-1]))
            rest = rest[index[-1]]
        return self.low + (jnp.stack(index) + within) / shape * (self.high - self.low)

    def log_density(self, point: jax.Array) -> jax.Array:
        index = jnp.floor(
            (point - self.low) / (self.high - self.low) * np.array(self.probability.shape)
        )
        probability = self.probability.at[tuple(index.astype(jnp.int32))].get(
            mode="fill", fill_value=0, wrap_negative_indices=False
        )
        return jnp.log(probability * self.probability.size / jnp.prod(self.high - self.low))


def birth_or_death(
    key: jax.Array, state: State, target: Target
) -> tuple[State, jax.Array, jax.Array]:
    """One proposal; also returns whether it was accepted, and whether it lacked a slot."""
    own_key, unit_key, place_key, mark_key = _random.split(key, 4)
    among, which, who, chance = _random.uniform(own_key, (4,))
    anywhere, favoured = (
        jnp.asarray(anchors)[pick(which, len(anchors))]
        for anchors in (target.anchors, target.favourites)
    )
    middle = jnp.where(among < _FAVOURED, favoured, anywhere)
    present, slot = _choose_unit(unit_key, state, middle, target)
    adds = who * (present + _NEWBORN) >= present
    others = present - 1 + adds
    old, last = read(state, slot, state.count - 1)
    # Of being picked to leave, against a birth being picked.
    log_choice = jnp.log((others + _NEWBORN) / (_NEWBORN * (others + 1 + _NEWBORN)))

    def bare_patch(middle: Array) -> Patch:
        patch = cut_patch(state, middle, target.near, target.small_patch, target)
        return patch.plus(render(patch, stack(old), 1.0 - adds[None], target))

    def log_worth(unit: Bells, bare: Patch) -> jax.Array:
        """A birth's log acceptance ratio, but for the density of its centre and log marks."""
        gain = log_gain(bare, unit.centre, unit.size, target)(unit.height)
        log_posterior = log_ratio(gain, stack(unit), jnp.ones(1), target)
        return log_posterior + jnp.log(unit.height * unit.size) + log_choice

    def has_a_chance() -> jax.Array:
        """Whether a death could pass, even if its unit were certain to be proposed again."""
        return jnp.log(chance) < _log_densest(target) - log_worth(old, bare_patch(old.centre))

    def decide() -> tuple[Bells, jax.Array]:
        places = _place_proposal(bare_patch(middle), middle, target)
        centre = jnp.where(adds, places.draw(place_key), old.centre)
        bare = bare_patch(centre)
        marks = _mark_proposal(bare, centre, target)
        unit = choose(adds, Bells(centre, *jnp.exp(marks.draw(mark_key))), old)
        log_marks = jnp.log(jnp.stack([unit.height, unit.size]))
        log_odds = log_worth(unit, bare) - places.log_density(centre) - marks.log_density(log_marks)
        # Rounding can put a newborn just outside its tile, where its density is 0.
        may_be_born = jnp.isfinite(log_odds) & is_allowed(centre, state, jnp.zeros(0), target)
        return unit, (~adds | may_be_born) & (
            jnp.log(chance) < jnp.where(adds, log_odds, -log_odds)
        )

    is_full = adds & (state.count == len(state.used))
    is_open = jax.lax.cond(adds, lambda: ~is_full, has_a_chance)
    unit, accepted = jax.lax.cond(is_open, decide, lambda: (old, jnp.array(False)))

    def carry_out(state: State) -> State:
        change = jnp.where(adds, 1, -1)
        patch = cut_patch(state, unit.centre, target.near, target.small_patch, target)
        state = paste(state, patch.plus(render(patch, stack(unit), -1.0 * change[None], target)))
        state = put(state, jnp.where(adds, state.count, slot), choose(adds, unit, last))
        return state._replace(count=state.count + change)

    return only_if(accepted, carry_out, state), accepted, is_full


def _choose_unit(
    key: jax.Array, state: State, middle: jax.Array, target: Target
) -> tuple[jax.Array, jax.Array]:
    """How many units are in the tile, and the slot of a random one."""

    def draw_lots(carry: tuple, slots: jax.Array, centres: Array, in_tile: jax.Array) -> tuple:
        key, present, highest, slot = carry
        key, own = _random.split(key)
        for axis, along in enumerate(middle):
            in_tile &= jnp.abs(centres[:, axis] - along) < target.far[axis]
        lots = in_tile * _random.uniform(own, in_tile.shape)
        slot = jnp.where(lots.max() > highest, slots[0] + where_largest(lots), slot)
        present += in_tile.sum(dtype=present.dtype)
        return key, present, jnp.maximum(highest, lots.max()), slot.astype(present.dtype)

    zero = jnp.zeros_like(state.count)
    _, present, _, slot = fold_units(state, draw_lots, (key, zero, jnp.float32(0), zero))
    return present, slot


def _place_proposal(patch: Patch, middle: jax.Array, target: Target) -> _Histogram:
    """Centres in the tile, by the residual filtered with a typical bell (equation 8).

    The patch may cut the outer bells short, which only blunts the proposal.
    """
    prior, profiles = target.prior, []
    size = SIZE_PER_VARIANCE * prior.typical_sd**2
    for axis, cells in enumerate(target.tile):
        centres = middle[axis] + (np.arange(cells) - cells // 2) * target.spacing[axis]
        profiles.append(profile(patch.places[axis], centres, size, prior))
    logits = target.weight * prior.commonest_height * contract_grid(patch.residual, profiles)
    return _Histogram.from_logits(logits, middle - target.far, middle + target.far)


def _mark_proposal(patch: Patch, centre: jax.Array, target: Target) -> _Histogram:
    """The conditional posterior of log height and log size (equations 9 to 11)."""
    prior, (low, high) = target.prior, _log_mark_bounds(target)
    height, size = (
        jnp.exp(low[axis] + (np.arange(bins) + 0.5) / bins * (high - low)[axis])
        for axis, bins in enumerate(_MARK_BINS)
    )
    log_prior = log_unit_density(height[:, None], size, prior) + jnp.log(height[:, None] * size)
    gain = log_gain(patch, centre, size, target)(height[:, None])
    return _Histogram.from_logits(gain + log_prior, low, high)


def _log_mark_bounds(target: Target) -> tuple[jax.Array, jax.Array]:
    prior = target.prior
    low = jnp.log(jnp.array([prior.commonest_height / 4, prior.size_low]))
    return low, jnp.log(jnp.array([prior.height_high, prior.size_high]))


def _log_densest(target: Target) -> jax.Array:
    """The log density of a proposal that is all in one cell of centres and one of log marks."""
    low, high = _log_mark_bounds(target)
    return -jnp.log(target.spacing.prod() * jnp.prod(high - low) / math.prod(_MARK_BINS))
