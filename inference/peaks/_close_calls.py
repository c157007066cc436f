"""Places where, during warm-up, a regrouping was neither plainly right nor plainly wrong.

Few of a map's units are in doubt, and proposals anywhere else are wasted. The list is closed before
warm-up ends, so the kernel that makes the draws is fixed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...models.peaks.window import Array

_ROOM = 256


class CloseCalls(NamedTuple):
    """The latest (room, dimensions) places, and how many there have been in all."""

    places: jax.Array
    seen: jax.Array

    @classmethod
    def none(cls, dimensions: int) -> "CloseCalls":
        """An empty list."""
        return cls(jnp.zeros((_ROOM, dimensions), jnp.float32), jnp.int32(0))

    def add(self, places: jax.Array) -> "CloseCalls":
        """Remember those of (n, dimensions) places that are not NaN."""

        def add_one(calls: CloseCalls, place: jax.Array) -> tuple[CloseCalls, None]:
            is_new, slot = ~jnp.isnan(place[0]), calls.seen % _ROOM
            kept = jnp.where(is_new, place, calls.places[slot])
            places = jax.lax.dynamic_update_index_in_dim(calls.places, kept, slot, 0)
            return CloseCalls(places, calls.seen + is_new), None

        return jax.lax.scan(add_one, self, jnp.asarray(places, jnp.float32))[0]

    def mix_into(self, favourites: Array) -> jax.Array:
        """Replace three in four of (n, dimensions) favourites by a remembered place."""
        index = jnp.arange(len(favourites))
        remembered = self.places[(index - index // 4) % jnp.clip(self.seen, 1, _ROOM)]
        return jnp.where(((index % 4 < 3) & (self.seen > 0))[:, None], remembered, favourites)
