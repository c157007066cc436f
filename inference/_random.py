"""Random numbers that cost a few instructions each, and fuse into the code that uses them.

On a CPU, JAX's Threefry is slow both to run and to compile. Here a JAX key,
fresh for every sweep, seeds a counter-based generator: two keyed rounds of Wellons' ``lowbias32``
integer hash. It is good enough for Monte Carlo, not for secrets. Keys may be JAX's or the
raw pairs that :func:`split` returns.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

_GAMMA_CANDIDATES = 8  # each is accepted with probability over 0.95


def _hash(word: jax.Array) -> jax.Array:
    word = lax.mul(lax.bitwise_xor(word, word >> 16), np.uint32(0x7FEB352D))
    word = lax.mul(lax.bitwise_xor(word, word >> 15), np.uint32(0x846CA68B))
    return lax.bitwise_xor(word, word >> 16)


@jax.jit(static_argnums=1)
def _bits(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    words = key if key.dtype == jnp.uint32 else jax.random.key_data(key)
    counter = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    return _hash(_hash(counter + words[0]) ^ words[1])


def split(key: jax.Array, count: int = 2) -> jax.Array:
    """(count, 2) independent keys."""
    return _bits(key, (count, 2))


def uniform(key: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
    """Uniform float32 draws, never 0 or 1."""
    return ((_bits(key, shape) >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def logistic(key: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
    """Standard logistic draws; ``logistic < logit`` is a Bernoulli draw."""
    draw = uniform(key, shape)
    return jnp.log(draw / (1 - draw))


def gumbel(key: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
    """Standard Gumbel draws; the largest of ``logits + gumbel`` is a categorical draw."""
    return -jnp.log(-jnp.log(uniform(key, shape)))


def normal(key: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
    """Standard normal float32 draws."""
    return math.sqrt(2) * lax.erf_inv(2 * uniform(key, shape) - 1)


def gamma(key: jax.Array, concentration: ArrayLike) -> jax.Array:
    """Gamma draws of rate 1, by Marsaglia and Tsang's method with candidates tried side by side."""
    concentration = jnp.asarray(concentration)
    shape = (_GAMMA_CANDIDATES, *concentration.shape)
    normal_key, accept_key, boost_key = split(key, 3)
    # Gamma(a) = Gamma(a + 1) U^(1/a) covers concentrations under 1, where the method fails.
    centre = concentration + 2 / 3
    step, accepted = _gamma_candidates(normal_key, accept_key, centre, shape)
    chosen = step[-1]
    for candidate in range(_GAMMA_CANDIDATES - 1):  # argmax and a gather would not vectorise
        chosen = jnp.where(accepted[candidate], step[candidate], chosen)
    boost = uniform(boost_key, concentration.shape) ** (1 / concentration)
    return centre * (1 + chosen) ** 3 * boost


def many_gammas(key: jax.Array, concentration: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
    """As :func:`gamma`, for one positive concentration. On a CPU it is far quicker for thousands.

    Candidates are tried in rounds, which vectorise, and of which two or three are usually enough.
    """
    concentration = jnp.asarray(concentration, jnp.float32)
    centre = concentration + 2 / 3

    def first_accepted(earlier: jax.Array, latest: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(earlier), latest, earlier)

    # The latest round is carried apart: merged in place, drawing it would not always vectorise.
    def try_round(carry: tuple) -> tuple:
        later_key, normal_key, accept_key = split(carry[0], 3)
        step, accepted = _gamma_candidates(normal_key, accept_key, centre, shape)
        return later_key, first_accepted(*carry[1:]), jnp.where(accepted, step, jnp.nan)

    def is_unfinished(carry: tuple) -> jax.Array:
        is_proper = (concentration > 0) & jnp.isfinite(centre)
        return jnp.isnan(first_accepted(*carry[1:])).any() & is_proper

    round_key, boost_key = split(key)
    none = jnp.full(shape, jnp.nan, jnp.float32)
    chosen = first_accepted(*lax.while_loop(is_unfinished, try_round, (round_key, none, none))[1:])
    boost = jnp.exp(jnp.log(uniform(boost_key, shape)) / concentration)  # pow is not vectorised
    return centre * (1 + chosen) ** 3 * boost


def _gamma_candidates(
    normal_key: jax.Array, accept_key: jax.Array, centre: jax.Array, shape: tuple[int, ...]
) -> tuple[jax.Array, jax.Array]:
    """Steps s that propose ``centre (1 + s)³``, and whether each is accepted."""
    step = normal(normal_key, shape) / jnp.sqrt(9 * centre)
    # log of the density ratio, arranged so that the large terms cancel before rounding
    log_ratio = 3 * centre * (jnp.log1p(step) - step + step**2 / 2 - step**3 / 3)
    return step, jnp.log(uniform(accept_key, shape)) < log_ratio


def choose(key: jax.Array, weights: jax.Array) -> jax.Array:
    """Draw an index along the first axis, in proportion to non-negative ``weights``."""
    options = weights.shape[0]
    # A triangular product is several times faster than cumsum on a CPU.
    running = jnp.tensordot(np.tri(options, dtype=weights.dtype), weights, 1, precision="highest")
    below = running[:-1] < uniform(key, weights.shape[1:]) * running[-1]
    return jnp.sum(below, axis=0, dtype=jnp.int32)


def categorical(key: jax.Array, logits: jax.Array) -> jax.Array:
    """Draw an index along the first axis, in proportion to ``exp(logits)``."""
    return choose(key, relative_weights(logits))


def relative_weights(logits: jax.Array) -> jax.Array:
    """``exp(logits)`` over its largest along the first axis, with no subnormals, which are slow."""
    logits -= jnp.max(logits, axis=0)
    return jnp.where(logits > -40, jnp.exp(jnp.maximum(logits, -40)), 0)
