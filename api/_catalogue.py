"""The single-subject models: adding one to ``boldjax fit`` means adding a row here."""

from typing import NamedTuple

from ._analyses.smoothing.settings import NonAdditive, Spatial, SpatioTemporal, Temporal
from ._analyses.spike_slab.settings import SpikeSlab
from ._analyses.time_series import TimeSeriesModel


class Entry(NamedTuple):
    """One model.

    Attributes:
        settings: Its settings class.
        methods: The names of the methods that can fit it.
        module: Where ``fit_study(study, model, method, contrasts, job) -> Result`` is. It is
            imported only when needed, since it imports JAX.
        in_chunks: Whether it only ever takes ``series[:, voxels]``, so that runs can stay on disk.
    """

    settings: type[TimeSeriesModel]
    methods: tuple[str, ...]
    module: str
    in_chunks: bool = False


MODELS = {
    entry.settings.name: entry
    for entry in (
        Entry(SpikeSlab, ("mcmc", "vb", "svi"), "._analyses.spike_slab.fitting", in_chunks=True),
        Entry(Spatial, ("mcmc", "svi"), "._analyses.smoothing.fitting"),
        Entry(Temporal, ("mcmc",), "._analyses.smoothing.fitting"),
        Entry(SpatioTemporal, ("mcmc",), "._analyses.smoothing.fitting"),
        Entry(NonAdditive, ("mcmc",), "._analyses.smoothing.fitting"),
    )
}
