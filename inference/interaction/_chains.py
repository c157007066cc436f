"""Run either sampler through the chain runner, with as much room as the simulations need."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from ...models.interaction import simulator
from ...models.interaction.prior import Prior
from ...models.interaction.process import Process
from ..peaks._growth import run_until_roomy
from ..runner import Chains, Record, Sampler
from . import auxiliary, exchange
from .pilot import prepare
from .posterior import Info, Posterior, disperse


def _record(state: Any, info: Info, posterior: Posterior) -> Record:
    weights = posterior.weights(state.position)
    trace = {
        "gamma": jnp.exp(weights.region),
        "log_beta": weights.level,
        "acceptance_rate": info.acceptance_rate,
        "filled": info.filled,
    }
    return Record(trace, {}, {})


def _start(init: Callable[..., Any]) -> Callable[..., Any]:
    return lambda key, posterior: init(disperse(key, posterior), posterior)


SAMPLERS = {
    "exchange": Sampler(
        _start(exchange.init),
        exchange.build_kernel(),
        _record,
        lambda state, info, sweep, _: exchange.adapt(state, info, sweep),
    ),
    "auxiliary": Sampler(_start(auxiliary.init), auxiliary.build_kernel(), _record),
}


def sample(
    position: np.ndarray,
    subject: np.ndarray,
    process: Process,
    prior: Prior,
    *,
    seed: int,
    sampler: Literal["exchange", "auxiliary"] = "exchange",
    joint: bool = True,
    inner_sweeps: int | None = None,
    layout: simulator.Layout | None = None,
    checkpoint: Path | None = None,
    **options: Any,
) -> tuple[Chains, Posterior]:
    """Sample ``gamma`` (regions,) and ``log_beta`` (levels,), which the chains' traces hold.

    ``inner_sweeps`` replaces the pilot's choice. The other arguments are those of
    :func:`~boldjax.inference.interaction.pilot.prepare` and of the runner's ``run_chains``.
    """
    sizes = layout or simulator.plan_layout(position, process)

    def set_up(growth: int) -> Posterior:
        grown = sizes.enlarged(growth)
        posterior = prepare(position, subject, process, prior, seed=seed, joint=joint, layout=grown)
        return posterior._replace(inner_sweeps=inner_sweeps or posterior.inner_sweeps)

    return run_until_roomy(
        lambda growth: (SAMPLERS[sampler], set_up(growth)), checkpoint, seed=seed, **options
    )
