"""The result of a fit, whatever the model."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from ..study import InputError
from ._contrasts import SCORES, Answer, answer, require_estimable
from ._explorable import Explorable
from ._expressions import Contrast, contrast_weights, spelt_out
from ._providers import provider

_REFITTED = ("spike-slab", "spatial", "group")
_NEEDS_REFIT = (
    "An earlier version of boldjax stored this fit, and its contrasts can select differences that "
    "are not there. A contrast needs a refit to be trusted: run the fit again."
)


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class Result(Explorable):
    """Maps, posterior summaries and the record of how they were made.

    Attributes:
        model: The model's name, such as ``"spike-slab"``.
        space: Where each voxel or region is.
        maps: Every map. :meth:`map` and :meth:`values` look one up.
        groups: The groups of ``posterior.nc``; ``"posterior"`` holds the chains, if any.
        tables: Tables by name; each is saved as ``<name>.tsv``.
        conditions: Condition names as the user spelt them.
        contrasts: Each contrast's expression, by name.
        settings: The settings of the model and of the method.
        inputs: What was read, and how.
        seed: The seed of every random draw.
        fdr: The Bayesian false discovery rate of the ``"active"`` maps.
        units: The effects' units, in words.
        warnings: What the user should know, in plain words.
        diagnostics: Convergence figures; see :func:`diagnose`.
        entities: BIDS entities for the maps' file names, such as ``"sub-01_task-faces"``.
        versions: The versions of boldjax and of the libraries that made the fit.
    """

    def contrast(self, expression: Contrast, name: str | None = None) -> dict[str, Any]:
        """Add a contrast's maps to this result, without refitting, and return them.

        Args:
            expression: A weighted sum of conditions, such as ``"faces - houses"`` or
                ``{"faces": 1, "houses": -1}``. Several, in a list or joined by ``;``, ask whether
                any of them differs from zero.
            name: What to call it; by default the expression, or ``"faces > 0"`` for a lone
                condition. An earlier contrast of this name is replaced.

        Returns:
            What :meth:`map` gives for each of the contrast's stats. For one sum these include
            ``"probability"``, which is P(contrast > 0), ``"active"``, ``"sign"``, ``"effect"``
            and ``"effect_sd"``.
        """
        text = spelt_out(expression)
        if name is None:
            name = f"{text} > 0" if text in self.conditions else text
        self._require_free(name)
        own_way = provider(self.model)
        found = (own_way and own_way(self, text, name)) or self._answer(text, name)
        replaced = {name, *(one.name for one in found.maps)}
        self.maps = (*(one for one in self.maps if one.name not in replaced), *found.maps)
        self.contrasts[name] = text
        self.warnings = tuple(dict.fromkeys((*self.warnings, *found.warnings)))
        for key, value in (found.record or {}).items():
            self.settings.setdefault("prior", {}).setdefault(key, {})[name] = value
        own = [one for one in found.maps if one.name == name and one.subject is None]
        return {one.stat: self.map(one.stat, name) for one in own}

    def _answer(self, expression: str, name: str) -> Answer:
        if "effects" not in self.groups or self.fdr is None:
            raise InputError(f"A {self.model} result holds no effects to make contrasts from.")
        weights = contrast_weights(expression, self.conditions)
        if "gram" in self.groups.get("design", ()):
            require_estimable(self.groups["design"], weights, expression)
        found = answer(self.groups["effects"], weights, name, self.fdr)
        if self.model in _REFITTED and SCORES not in self.groups["effects"]:
            return found._replace(warnings=(_NEEDS_REFIT,))
        return found

    def _require_free(self, name: str) -> None:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A contrast's name must be some text, not {name!r}.")
        taken = {*self.conditions, *(one.name for one in self.maps)} - self.contrasts.keys()
        if name in taken:
            raise InputError(
                f"{name!r} already names a condition or its maps. Give the contrast another name."
            )

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, report: bool = True
    ) -> Path:
        """Write the result, whole or not at all, and return the folder.

        Args:
            folder: A new or empty folder, or with ``overwrite`` one that holds a result.
            overwrite: Replace an earlier result. Other files in its folder are kept.
            report: Whether to write ``report.html`` too.
        """
        from ._storage import save

        return save(self, Path(folder).expanduser(), overwrite=overwrite, report=report)


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a folder that :meth:`Result.save` or a command wrote, in this or any earlier version.

    Raises:
        InputError: The folder is not a result, is damaged, or comes from a newer boldjax.
    """
    from ._storage import read

    return read(Path(folder).expanduser(), Result)
