"""Add a unit to a group of neighbours, or take one away, and redraw the whole group.

Where bells overlap, a unit can come or go only if those around it make way at the same time. So the
changed group is first fitted to the map, and proposed from a Gaussian around that fit; the reverse
move is fitted likewise (Tjelmeland and Hegstad, 2001). Several draws are tried, and one is taken by
its importance weight (Liu, Liang and Wong, 2000). Most proposals are hopeless, and are turned down
before the reverse fit by delayed acceptance (Christen and Fox, 2005).

A group is the units nearest to a place that is chosen without regard to the state. Its first row
is the unit that comes or goes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...models.peaks.bells import Bells
from ...models.peaks.window import Array
from .. import _random
from . import _laplace
from ._edit import (
    Patch,
    cut_patch,
    is_allowed,
    only_if,
    paste,
    pick,
    put,
    read,
    render,
    squared_distances,
    where_largest,
)
from .target import State, Target

_MEMBERS = 5
_TRIES = 4
_JITTER = 0.8  # at most, of the middle around a favourite, in SDs of a typical bell
_CLOSE_CALL = 7.0  # bound on the size of the log acceptance ratio
_UNSCREENED = 12.0  # loss of log density up to which the reverse fit is always made


class Noise(NamedTuple):
    """The random numbers of one proposal."""

    middle: jax.Array  # of the group
    choices: jax.Array  # uniform: add or remove, the screening, the decision
    leaver: jax.Array  # Gumbel, per member
    normals: jax.Array  # (2, tries, members, dimensions + 2): forward, then reverse
    winner: jax.Array  # Gumbel, per try


class _Site(NamedTuple):
    """What a move and its reverse have in common."""

    middle: jax.Array
    squared_radius: jax.Array  # within which all members lie, and no other unit
    bare: Patch  # the residual without the group


class _Search(NamedTuple):
    """A proposal after none, one or both of its fits."""

    legs: jax.Array
    goes_on: jax.Array
    rows: jax.Array
    log_odds: jax.Array
    gain: jax.Array


def draw_noise(key: jax.Array, target: Target) -> Noise:
    """Draw them."""
    which, jitter, choices, leaver, normals, winner = _random.split(key, 6)
    dimensions, favourites = len(target.tile), jnp.asarray(target.favourites)
    among, spread = _random.uniform(which, (2,))
    anchor = favourites[pick(among, len(favourites))]
    return Noise(
        anchor + spread * _JITTER * target.prior.typical_sd * _random.normal(jitter, (dimensions,)),
        _random.uniform(choices, (3,)),
        _random.gumbel(leaver, (_MEMBERS,)),
        _random.normal(normals, (2, _TRIES, _MEMBERS, dimensions + 2)),
        _random.gumbel(winner, (_TRIES,)),
    )


def regroup(
    state: State, noise: Noise, target: Target, sure_gain: Array | float = jnp.inf
) -> tuple[State, jax.Array, jax.Array]:
    """One proposal; also returns whether it was accepted, and whether that was a close call.

    A removal that raises the log density by over ``sure_gain`` is taken outright. That is no
    longer exact, but frees a bell that has been split in two, to which no fit leads back.
    """
    adds, capacity = noise.choices[0] < 0.5, len(state.used)
    slots, is_old, squared_radius = _gather(state, adds, noise, target)
    old, is_new = state.bells.take(slots), is_old.at[0].set(adds)
    patch = cut_patch(state, noise.middle, target.wide, target.wide_patch, target)
    bare = patch.plus(render(patch, old, 1.0 * is_old, target))
    site = _Site(noise.middle, squared_radius, bare)
    possible = jnp.where(adds, state.count < capacity, is_old[0])
    new, log_odds, gain = _propose(old, is_old, is_new, possible, site, noise, target)
    log_odds = jnp.where(~adds & (gain > sure_gain), jnp.inf, log_odds)

    def is_clear() -> jax.Array:
        allowed = is_allowed(new.centre, state, jnp.where(is_old, slots, -1), target)
        return jnp.all(allowed, where=is_new)

    def carry_out(state: State) -> State:
        def write(row: jax.Array, state: State) -> State:
            return only_if(is_new[row], lambda now: put(now, slots[row], new.take(row)), state)

        state = paste(state, bare.plus(render(bare, new, -1.0 * is_new, target)))
        state = jax.lax.fori_loop(0, _MEMBERS, write, state)
        (last,) = read(state, state.count - 1 + adds)
        return put(state, slots[0], last)._replace(count=state.count + jnp.where(adds, 1, -1))

    passes = jnp.log(noise.choices[2]) < log_odds
    accepted = jax.lax.cond(passes, is_clear, lambda: jnp.array(False))
    state = only_if(accepted, carry_out, state)
    return state, accepted, jnp.abs(log_odds) < _CLOSE_CALL


def _gather(
    state: State, adds: jax.Array, noise: Noise, target: Target
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The group's slots, which of them hold a member, and the square of the site's radius."""

    def take_nearest(left: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        slot = where_largest(-left)
        return left.at[slot].set(jnp.inf), (slot, left[slot])

    # Several times faster on a CPU than top_k, which sorts.
    everyone = jnp.where(state.used, squared_distances(state.bells.centre, noise.middle), jnp.inf)
    _, (nearest, squared) = jax.lax.scan(take_nearest, everyone, length=_MEMBERS + 1)
    squared_radius = jnp.minimum(squared[_MEMBERS - adds], target.wide**2)
    present = squared[:-1] < squared_radius
    leaver = where_largest(_leaver_logits(squared[:-1], present, target) + noise.leaver)
    order = (jnp.arange(_MEMBERS) + jnp.where(adds, _MEMBERS - 1, leaver)) % _MEMBERS
    slots = nearest[order].at[0].set(jnp.where(adds, state.count, nearest[leaver]))
    return slots, present[order], squared_radius


def _propose(
    old: Bells,
    is_old: jax.Array,
    is_new: jax.Array,
    possible: jax.Array,
    site: _Site,
    noise: Noise,
    target: Target,
) -> tuple[Bells, jax.Array, jax.Array]:
    """The new group, its log acceptance ratio if clear of all other units, and its gain."""
    prior = target.prior
    marks = jnp.array([prior.commonest_height / 2, (prior.size_low * prior.size_high) ** 0.5])
    seed = _laplace.to_rows(Bells(site.middle, *marks), prior)
    current = jnp.where(is_old[:, None], _laplace.to_rows(old, prior), seed)

    old_density = _log_target(current, is_old, site, target)

    def leg(search: _Search) -> _Search:
        """The forward fit and its draws, or the reverse ones."""
        is_reverse = search.legs == 1
        present = jnp.where(is_reverse, is_old, is_new)
        start = jnp.where(present.at[0].set(False)[:, None], search.rows, seed)
        fit = _laplace.approximate(start, present, site.bare, target)
        tries = fit.draw(noise.normals[search.legs])
        tries = tries.at[0].set(jnp.where(is_reverse, current, tries[0]))
        densities = jax.vmap(lambda rows: _log_target(rows, present, site, target))(tries)
        log_weights = densities - jax.vmap(fit.log_density)(tries)
        winner, total = where_largest(log_weights + noise.winner), jax.nn.logsumexp(log_weights)
        # The reverse move's screening ratio is the inverse of this one, as it must be.
        gain = densities[winner] - old_density
        screening = gain - jnp.clip(gain, -_UNSCREENED, _UNSCREENED)
        return _Search(
            search.legs + 1,
            ~is_reverse & (jnp.log(noise.choices[1]) < screening),
            jnp.where(is_reverse, search.rows, tries[winner]),
            search.log_odds + jnp.where(is_reverse, -total, total - screening),
            jnp.where(is_reverse, search.gain, gain),
        )

    # A loop, so that the fit is compiled once.
    zero = jnp.zeros((), current.dtype)
    start = _Search(jnp.int32(0), possible, current, zero, zero - jnp.inf)
    end = jax.lax.while_loop(lambda search: search.goes_on, leg, start)
    is_complete = (end.legs == 2) & jnp.isfinite(end.log_odds)
    log_odds = jnp.where(is_complete, end.log_odds, -jnp.inf)
    return _laplace.to_bells(end.rows, prior), log_odds, end.gain


def _log_target(rows: jax.Array, present: jax.Array, site: _Site, target: Target) -> jax.Array:
    """The group's density, times the chance that its first row, if present, is picked to leave."""
    squared = jnp.sum((rows[:, :-2] - site.middle) ** 2, axis=1)
    fits = jnp.all(squared < site.squared_radius, where=present)
    fits &= jnp.all(_laplace.distances(rows, present) >= target.prior.hard_core)
    log_leaver = jax.nn.log_softmax(_leaver_logits(squared, present, target))[0]
    log_density = _laplace.log_density(rows, present, site.bare, target)
    return jnp.where(fits, log_density + jnp.where(present[0], log_leaver, 0), -jnp.inf)


def _leaver_logits(squared_distance: jax.Array, present: jax.Array, target: Target) -> jax.Array:
    """A newcomer starts from the middle, so the units near it are the likeliest to return."""
    return jnp.where(present, -squared_distance / (2 * target.prior.largest_sd**2), -jnp.inf)
