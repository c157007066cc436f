"""Signs that an activation model's fit should not be taken at face value."""

import numpy as np

from ..._methods import VB, Method
from ...study import Graph
from .settings import ActivationModel

_EDGE = 0.1  # of the range of delays
_PILED_UP = 0.75
_FEWEST_VOXELS = 10
_CORRELATED = 0.5
_ROUNDING = 1e-12  # of the largest regressor's energy


def delay_warnings(delay: np.ndarray, model: ActivationModel) -> list[str]:
    """Warn if the (n,) delays of clear, positive responses pile up at one end of their range."""
    span = model.max_delay - model.min_delay
    if span == 0 or model.delay_points == 1 or len(delay) < _FEWEST_VOXELS:
        return []
    position = (delay - model.min_delay) / span
    # The delays are the middles of equal cells, so a coarse grid keeps them far from the ends.
    edge = max(_EDGE, min(0.75 / model.delay_points, 0.4))
    ends = (
        (np.mean(position < edge), "short", "late", "min_delay"),
        (np.mean(position > 1 - edge), "long", "early", "max_delay"),
    )
    return [
        f"The delays of {share:.0%} of clearly active voxels pile up at the {end} edge of their "
        f"range, {model.min_delay:g} to {model.max_delay:g} s. The onsets may be several seconds "
        f"too {onsets}: check them, any scans dropped from the start, and --slice-time-ref. If "
        f"they are right, widen the range with --set {key}=SECONDS."
        for share, end, onsets, key in ends
        if share > _PILED_UP
    ]


def transition_warnings(model: ActivationModel, graph: Graph, coupling: float) -> list[str]:
    """Warn if a sparsity that the user fixed leaves the coupling past the phase transition.

    Under d = −e × degree / 2 there is nothing to simulate: by symmetry, most voxels are inactive.
    """
    if isinstance(model.sparsity, str):
        return []
    degree = np.count_nonzero(graph.neighbours < len(graph.colours), axis=0).max()
    if coupling * degree == 0 or model.sparsity + coupling * degree / 2 <= 0:
        return []
    from ...models.ising import phase_transition

    point = phase_transition(graph.neighbours, graph.colours, model.sparsity)
    if coupling < point:
        return []
    return [
        f"With sparsity {model.sparsity:g}, the Ising prior passes its phase transition at a "
        f"coupling of about {point:.2f}, and this fit's is {coupling:.2f}. Before seeing any data "
        "it takes most voxels to be active. Lower the coupling or the sparsity."
    ]


def correlation_warnings(gram: np.ndarray) -> list[str]:
    """Warn that a variational fit is overconfident if any subject's regressors are correlated.

    Args:
        gram: (..., conditions, conditions) each subject's XᵀX, without the nuisance terms.
    """
    energy = np.einsum("...cc->...c", gram)
    # All that is left of a condition which a subject lacks is rounding, correlated with anything.
    size = np.sqrt(np.where(energy > _ROUNDING * energy.max(-1, keepdims=True), energy, np.inf))
    largest = np.abs(np.triu(gram / size[..., None] / size[..., None, :], 1)).max()
    if largest < _CORRELATED:
        return []
    return [
        f"Some conditions' responses are correlated (up to {largest:.2f}). A variational fit "
        "treats their effects as independent, and is too sure which one is at work. Use --method "
        "mcmc for the final maps."
    ]


def elbo_warnings(converged: bool, method: Method) -> list[str]:
    """Warn of a variational fit that stopped too soon."""
    if converged:
        return []
    key = "iterations" if isinstance(method, VB) else "steps"
    return [f"The ELBO was still rising when the fit stopped. Raise --set {key}=N."]
