"""What decides a question's answer, beside its scores."""

import dataclasses
import json
from typing import Self

from ..._methods import METHODS, Method
from ...models.spike_slab._learning import LEAN_TO_INACTIVE, STRONGEST_PULL
from ..activation.settings import Learnt


@dataclasses.dataclass(frozen=True, kw_only=True)
class Asking:
    """How every question of one fit is put.

    The prior's fields are those of ``SpikeSlab``. ``pull`` and ``lean`` are the log odds from which
    e and d are learnt; they are stored, so that a later contrast is what this fit would have made.
    """

    method: Method
    seed: int
    on_grid: bool
    sparsity: Learnt = "learn"
    coupling: Learnt = "learn"
    slab_variance: Learnt = "learn"
    likelihood_weight: float = 0.7
    pull: float = STRONGEST_PULL
    lean: float = LEAN_TO_INACTIVE

    def to_json(self) -> str:
        """Text to store with the scores."""
        return json.dumps({**vars(self), "method": self.method._describe()})

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Undo :meth:`to_json`."""
        fields = json.loads(text)
        method = fields.pop("method")
        return cls(method=METHODS[method.pop("name")](**method), **fields)
