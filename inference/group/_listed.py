"""Subjects in a list, each in arrays of its own, so that threads can update them in place."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...models._threads import side_by_side
from .._precision import at_this_precision


def for_each(program: Callable[..., Any], own: list[tuple[Any, ...]]) -> list[Any]:
    """A compiled program's outcome for each subject's arguments, side by side."""
    finish = at_this_precision(lambda arguments: jax.block_until_ready(program(*arguments)))
    return side_by_side(finish, own)


def listed(subjects: Any) -> list[Any]:
    """Arrays with subjects on their first axis as a list of subjects, if they are not one yet."""
    if isinstance(subjects, list):
        return subjects
    leaves, layout = jax.tree.flatten(jax.device_get(subjects))
    return [jax.tree.unflatten(layout, own) for own in zip(*leaves, strict=True)]


def stacked(subjects: Any, part: Callable[[Any], Any] = lambda whole: whole) -> Any:
    """The inverse of :func:`listed`, for some part of each subject."""
    if isinstance(subjects, list):
        return jax.tree.map(lambda *each: np.stack(each), *map(part, subjects))
    return part(subjects)
