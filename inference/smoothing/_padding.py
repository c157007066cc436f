"""Round a target's shapes up, so that the next subject's mask reuses the compiled sampler.

Spare voxels have no neighbours, no walks and data of zero, and their fields are held at zero. So
they say nothing of any precision, and the real voxels' posterior is unchanged.
"""

from typing import Any

import jax
import numpy as np

from ...models.smoothing.lattice import Lattice
from .._colouring import padded_size
from ..runner import Chains
from . import spatial, spatiotemporal, temporal
from ._field_prior import FieldPrior
from ._solver import BUNDLE, Blocks

_BLOCKS_PER_STEP = 64
_FEWEST_VOXELS = 64


def padded_voxels(voxels: int) -> int:
    """How many there are with the spare ones."""
    return max(padded_size(voxels), _FEWEST_VOXELS)


def pad_target(target: Any) -> Any:
    """The same posterior, of any of the kernels' targets, with spare voxels at the end."""
    if isinstance(target, spatiotemporal.Target):
        return target._replace(walks=pad_target(target.walks), fields=_pad_fields(target.fields))
    statistics = target.statistics
    statistics = statistics._replace(
        coordinates=pad_voxels(statistics.coordinates, 0),
        residual=pad_voxels(statistics.residual),
        design=pad_voxels(statistics.design) if statistics.design.ndim > 2 else statistics.design,
    )
    target = target._replace(
        statistics=statistics,
        prior=target.prior._replace(scale=pad_voxels(target.prior.scale)),
        rough_variance=pad_voxels(target.rough_variance),
    )
    if isinstance(target, spatial.Target):
        return target._replace(fields=_pad_fields(target.fields))
    assert isinstance(target, temporal.Target)
    return target._replace(walks=target.walks._replace(scale=pad_voxels(target.walks.scale, 0)))


def pad_voxels(values: np.ndarray, fill: float | None = None) -> np.ndarray:
    """Lengthen the last axis, with a constant or else with copies of the last voxel."""
    extra = [(0, 0)] * (values.ndim - 1) + [(0, padded_voxels(values.shape[-1]) - values.shape[-1])]
    if fill is None:
        return np.pad(values, extra, "edge")
    return np.pad(values, extra, constant_values=fill)


def without_spare_voxels(chains: Chains, voxels: int) -> Chains:
    """Cut the means and the snapshots back to the real voxels. The states stay whole."""
    average = jax.tree.map(lambda values: values[..., :voxels], chains.average)
    snapshot = dict(chains.snapshot)
    if "noise_precision" in snapshot:
        snapshot["noise_precision"] = snapshot["noise_precision"][..., :voxels]
    return chains._replace(average=average, snapshot=snapshot)


def _pad_fields(prior: FieldPrior) -> FieldPrior:
    real = pad_voxels(np.ones(prior.lattice.size, np.float32), 0)
    return prior._replace(
        lattice=_pad_lattice(prior.lattice), blocks=_pad_blocks(prior.blocks), real=real
    )


def _pad_lattice(lattice: Lattice) -> Lattice:
    spare = np.arange(lattice.size, padded_voxels(lattice.size), dtype=np.int32)
    degree, edges = len(lattice.neighbours), lattice.ends.shape[1]
    most_edges = (lattice.size + len(spare)) * degree // 2 + 1
    return Lattice(
        np.hstack([lattice.neighbours, np.tile(spare, (degree, 1))]),
        pad_voxels(lattice.edge, 0),
        np.pad(lattice.ends, ((0, 0), (0, most_edges - edges))),
        np.concatenate([lattice.piece, spare - lattice.size + lattice.piece.max() + 1]),
        pad_voxels(lattice.anchor, 1),
    )


def _pad_blocks(blocks: Blocks) -> Blocks:
    count = len(blocks.modes)
    more_blocks, more_modes = (-size % _BLOCKS_PER_STEP for size in blocks.modes.shape)
    most_bundles = padded_voxels(len(blocks.label)) // BUNDLE + count + more_blocks
    spare = ((0, 0), (0, most_bundles - blocks.bundles.shape[1]))
    return Blocks(
        pad_voxels(blocks.label, count - 1),
        np.pad(blocks.modes, ((0, more_blocks), (0, more_modes))),
        np.pad(blocks.roughness, (0, more_modes), constant_values=1),
        np.pad(blocks.bundles, spare),
        np.pad(blocks.filled, spare),
    )
