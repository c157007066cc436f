"""Progress on standard error: a bar where someone watches, and a few plain lines in a log."""

import sys
import time
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_SECONDS_TO_SECOND_LINE = 10.0
_MOST_SECONDS_BETWEEN_LINES = 600.0
_COUNTED_LINE = "{desc}: {n_fmt} of {total_fmt} [{elapsed}, {remaining} to go]"


def progress_bar(iterable: Iterable[Any] | None = None, desc: str = "", **options: Any) -> tqdm:
    """Stand in for ``tqdm``, with the same arguments."""
    is_watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    return (tqdm if is_watched else _Lines)(iterable, desc, **options)


class _Lines(tqdm):
    """A line at the start, a line at the end, and between them lines at doubling intervals."""

    def __init__(self, iterable: Iterable[Any] | None, desc: str, **options: Any) -> None:
        self._due, self._interval = 0.0, _SECONDS_TO_SECOND_LINE
        super().__init__(iterable, desc, **options)

    def display(self, *_: Any, **__: Any) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + self._interval
            self._interval = min(2 * self._interval, _MOST_SECONDS_BETWEEN_LINES)
            self._print()

    def close(self) -> None:
        if not getattr(self, "disable", True):
            self.disable = True
            self._decr_instances(self)
            self._print()

    def _print(self) -> None:
        layout = _COUNTED_LINE if self.total else "{desc}: {n_fmt} [{elapsed}]"
        line = self.format_meter(**{**self.format_dict, "bar_format": layout})
        print(line, file=sys.stderr, flush=True)
