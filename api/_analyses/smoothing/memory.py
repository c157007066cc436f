"""The memory that a fit will need, worked out before any of it is used."""

from ..._methods import MCMC, Method
from ...study import Study, require_memory
from .settings import NonAdditive, SmoothingModel, Temporal, TimeVaryingModel

_FIXED = 0.5e9  # JAX and its compiled programs
_WORKING_MAPS = 4  # temporaries while one contrast's maps are made or written


def require_room(study: Study, model: SmoothingModel, method: Method, contrasts: int) -> None:
    """Refuse a fit whose maps, or whose sampler, cannot fit in memory."""
    voxels, conditions = study.space.size, len(study.conditions)
    scans = sum(len(run.frame_times) for run in study.runs)
    chains = method.chains if isinstance(method, MCMC) else 1
    names = conditions + contrasts
    maps = names * (5 + (model.threshold is not None)) + conditions + conditions**2
    shown = f"{voxels:,} voxels, {scans:,} scans and {names} conditions and contrasts"
    remedy = "Use a smaller --mask, or fewer conditions or contrasts"

    output = 4.0 * voxels * (maps + _WORKING_MAPS)
    coefficients = fields = conditions
    tables = 0.0
    if isinstance(model, TimeVaryingModel):
        output *= scans
        modes = min(scans, (model.modes or scans) + 1)
        coefficients = (conditions + model.baseline_walk) * modes
        fields = coefficients if isinstance(model, NonAdditive) else conditions
        fields *= not isinstance(model, Temporal)
        # The walk's covariance, and 32 draws' directions as matrices and as curves in time
        tables = 24.0 * scans**2
        if not isinstance(model, NonAdditive):
            tables += 32.0 * coefficients * (32 * coefficients + 2 * scans * (conditions + 2) ** 2)
        remedy += ", fewer runs, or --model spatial, whose maps have no time axis"
    # Per chain: a few covariance arrays per voxel, and a few dozen copies of the coefficients
    per_voxel = chains * (48 * fields**2 + 200 * coefficients)
    sampler = voxels * per_voxel + tables
    if sampler > output:
        remedy += "; fewer --chains" + (" or --set modes=N" if tables else "") + " helps most"
    require_memory(
        _FIXED + 4.0 * voxels * scans + output + sampler,
        f"The {model.name} model of {shown}",
        remedy + ".",
    )
