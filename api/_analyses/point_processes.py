"""What both point-process fits do about their settings and the length of their chains."""

from typing import Any

from .._job import Job
from .._methods import MCMC, require_method
from .._settings import Settings
from ..study import InputError


def require_settings(model: object, model_class: type[Settings], method: object) -> None:
    """Refuse another model's settings, and any method but MCMC."""
    if not isinstance(model, model_class):
        raise InputError(f"model must be boldjax.{model_class.__name__}(), not {model!r}.")
    require_method(model_class.name, method, ("mcmc",))


def chain_options(method: MCMC, job: Job, *, warmup: int, draws: int, most: int) -> dict[str, Any]:
    """The runner's options: the user's lengths, else a model's, which may grow to ``most``."""
    return {
        "seed": job.seed,
        "chains": method.chains,
        "warmup": warmup if method.warmup is None else method.warmup,
        "draws": method.draws or draws,
        "max_draws": method.draws or most,
        "progress": job.progress,
        "checkpoint": job.checkpoint,
    }
