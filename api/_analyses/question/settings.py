"""What decides a question's answer, beside its scores."""

import dataclasses
import json
from typing import Self

from ..._methods import METHODS, Method
from ..activation.settings import Learnt


@dataclasses.dataclass(frozen=True, kw_only=True)
class Asking:
    """How every question of one fit is put. The prior's fields are those of ``SpikeSlab``."""

    method: Method
    seed: int
    on_grid: bool
    sparsity: Learnt = "learn"
    coupling: Learnt = "learn"
    slab_variance: Learnt = "learn"
    likelihood_weight: float = 0.7

    def to_json(self) -> str:
        """Text to store with the scores."""
        return json.dumps({**vars(self), "method": self.method._describe()})

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Undo :meth:`to_json`."""
        fields = json.loads(text)
        method = fields.pop("method")
        return cls(method=METHODS[method.pop("name")](**method), **fields)
