"""Progress bars for long work."""

import functools
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol


class ProgressBar(Protocol):
    """The methods of a tqdm bar that pplx uses."""

    disable: bool

    def update(self, n: float = 1) -> object: ...
    def reset(self, total: float | None = None) -> None: ...
    def set_postfix_str(self, s: str, refresh: bool = True) -> None: ...


@functools.cache
def _tqdm() -> Callable[..., AbstractContextManager[ProgressBar]]:
    # Without ipywidgets, tqdm warns and falls back to a text bar, which is fine.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm
    return tqdm


def progress_bar(
    description: str, total: int | None, progress: bool | None
) -> AbstractContextManager[ProgressBar]:
    """A tqdm bar on standard error; `None` shows it in terminals and notebooks, not in pipes."""
    delay = 0.5 if progress is None else 0.0
    if progress is None:
        progress = sys.stderr.isatty() or "ipykernel" in sys.modules
    return _tqdm()(desc=description, total=total, disable=not progress, leave=False, delay=delay)
