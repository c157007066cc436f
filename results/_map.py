"""One statistic at every voxel or region."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Map:
    """One statistic at every voxel or region.

    Attributes:
        stat: What the values are, such as ``"probability"`` or ``"effect"``.
        values: (voxels,) or (voxels, scans); held as float32, as they are stored.
        name: The condition or contrast as the user spelt it, if the map belongs to one.
        subject: ``None`` for single-subject and group-level maps.
    """

    stat: str
    values: np.ndarray = dataclasses.field(repr=False)
    name: str | None = None
    subject: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.asarray(self.values, np.float32))

    @property
    def title(self) -> str:
        """The subject, name and stat in one phrase, which viewers show for a surface map."""
        words = ", ".join(filter(None, (self.subject, self.name, self.stat)))
        return "".join(letter if letter.isprintable() else " " for letter in words)
