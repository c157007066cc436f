"""What a file's path and header say: whose map it is, and whether it holds effects at all."""

import re
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._images.reader import Image
from .participants import REPEATS, Origin

_STATISTIC = re.compile(
    r"spm[tf]_\d|(?<![a-z])(z?[tzf][-_]?(stat|map|score|val)|stat-[tzfp](?![a-z]))|_[tz]\.", re.I
)
_VARIANCE = re.compile(r"varcope|stat-(effect_?)?variance|effect_variance|resms", re.I)
_ERROR = re.compile(r"stat-(estimateSe|effectSd)")
_STATISTIC_INTENTS = {3, 4, 5, 22}  # NIfTI's codes for t, F, z and p
_OVERRIDE = "If it does hold effects, --set check_maps=false."


def origin_of(label: str, *hints: str) -> Origin:
    """Read BIDS entities from the first of a path and some other names that has a ``sub-``."""
    text = next((one for one in (label, *hints) if _entity("sub", one)), label)
    subject = _entity("sub", text)
    entities = {key: value for key in REPEATS if (value := _entity(key, text))}
    return Origin(label, subject and f"sub-{subject}", entities)


def require_effects(image: Image) -> None:
    """Refuse an image that says that it holds a test statistic or a variance."""
    name, header = Path(image.label).name, image._parts[0].header
    fields = getattr(header, "structarr", np.zeros(0)).dtype.names or ()
    says_so = ("intent_code" in fields and int(header["intent_code"]) in _STATISTIC_INTENTS) or (
        "descrip" in fields and header["descrip"].item().startswith((b"SPM{T", b"SPM{F"))
    )
    if says_so or _STATISTIC.search(name):
        raise InputError(
            f"{image.label} is a z, t, F or p map, by its name or header. Those mix an effect with "
            "its precision. Give effect maps: FSL's cope, SPM's con or nilearn's effect_size. "
            f"{_OVERRIDE}"
        )
    if _VARIANCE.search(name) or _ERROR.search(name):
        raise InputError(
            f"{image.label} holds variances or errors, by its name. Give effects with --maps and "
            f"their variances with --variances. {_OVERRIDE}"
        )


def holds_errors(image: Image) -> bool:
    """Whether an image is one of our own maps of standard errors, and not of variances."""
    return bool(_ERROR.search(Path(image.label).name))


def _entity(key: str, text: str) -> str | None:
    found = re.findall(rf"(?<![A-Za-z0-9]){key}-([A-Za-z0-9]+)", text)
    return found[-1] if found else None
