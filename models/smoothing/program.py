"""The four models as NumPyro programs. These are the definitions that the kernels must match.

Every program takes a :class:`~.design.Design`, a :class:`~.prior.Prior` and, if it is spatial, a
:class:`~.lattice.Lattice`. ``series`` is (scans, voxels); leave it out to simulate. ``filter``,
from :func:`~.statistics.filter_matrix`, whitens the series and removes nuisance terms.

The sites are ``precision`` (λ), ``noise_precision`` (1/σ²), ``level`` and ``variation`` (the
coefficients of the constant and the time-varying part), and ``series``. ``coefficients`` joins the
two parts in the design's order.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Gamma, Normal

from .design import Design, Role
from .distributions import IntrinsicGMRF
from .lattice import Lattice
from .prior import Prior

__all__ = ["nonadditive", "spatial", "spatiotemporal", "temporal"]

Series = np.ndarray | jax.Array | None


def spatial(
    design: Design, prior: Prior, lattice: Lattice, series: Series = None, filter: Series = None
) -> None:
    """Section 2.1: each effect is constant in time, and an intrinsic GMRF in space."""
    precision = _precisions(prior)
    _observe(design, prior, _levels(design, precision, lattice), None, series, filter)


def temporal(design: Design, prior: Prior, series: Series = None, filter: Series = None) -> None:
    """Section 2.2: each effect in each voxel is a second-order random walk."""
    precision = _precisions(prior)
    _observe(design, prior, None, _separate_walks(design, precision, prior), series, filter)


def spatiotemporal(
    design: Design, prior: Prior, lattice: Lattice, series: Series = None, filter: Series = None
) -> None:
    """Section 2.3: an intrinsic GMRF, plus in each voxel a walk that sums to zero."""
    precision = _precisions(prior)
    level = _levels(design, precision, lattice)
    _observe(design, prior, level, _separate_walks(design, precision, prior), series, filter)


def nonadditive(
    design: Design, prior: Prior, lattice: Lattice, series: Series = None, filter: Series = None
) -> None:
    """Section 6: an intrinsic GMRF, plus a centred part of precision Q_space ⊗ Q_time.

    In the eigenvectors of Q_time, that part is one independent GMRF per mode.
    """
    precision = _precisions(prior)
    level = _levels(design, precision, lattice)
    own = design.role != Role.LEVEL
    fields = IntrinsicGMRF(precision[design.group[own]] * design.penalty[own], lattice, True)
    _observe(design, prior, level, numpyro.sample("variation", fields.to_event(1)), series, filter)


def _precisions(prior: Prior) -> jax.Array:
    return jnp.asarray(numpyro.sample("precision", Gamma(prior.shape, prior.rate).to_event(1)))


def _levels(design: Design, precision: jax.Array, lattice: Lattice) -> Series:
    fields = IntrinsicGMRF(precision[design.group[design.role == Role.LEVEL]], lattice)
    return jnp.asarray(numpyro.sample("level", fields.to_event(1)))


def _separate_walks(design: Design, precision: jax.Array, prior: Prior) -> Series:
    walk_sd = (precision[design.group] * design.penalty) ** -0.5
    sd = jnp.where(design.role == Role.DIFFUSE, prior.diffuse_sd, walk_sd)[design.independent]
    return jnp.asarray(
        numpyro.sample("variation", Normal(0, sd[:, None] * prior.scale).to_event(2))
    )


def _observe(
    design: Design, prior: Prior, level: Series, variation: Series, series: Series, filter: Series
) -> None:
    """Equations (2) and (4): the series are the design times the coefficients, plus white noise."""
    stacked = jnp.concatenate([part for part in (level, variation) if part is not None])
    place = np.argsort(np.argsort(design.role != Role.LEVEL, kind="stable"))
    coefficients = numpyro.deterministic("coefficients", stacked[place])
    noise = Gamma(prior.noise_shape, prior.noise_rate).expand(prior.scale.shape).to_event(1)
    noise_precision = numpyro.sample("noise_precision", noise)

    mean = jnp.matmul(design.columns, coefficients, precision="highest")
    if filter is not None:
        product = "nt,tv->nv" if filter.ndim == 2 else "ntv,tv->nv"
        mean = jnp.einsum(product, filter, mean, precision="highest")
        if series is not None:
            series = jnp.einsum(product, filter, series, precision="highest")
    numpyro.sample("series", Normal(mean, noise_precision**-0.5).to_event(2), obs=series)
