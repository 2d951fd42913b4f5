"""Progress bars for long work."""

import functools
import sys
import warnings
from typing import Any


@functools.cache
def _tqdm() -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets, tqdm warns and falls back to a text bar, which is fine.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    return tqdm


def progress_bar(description: str, total: int | None, progress: bool | None) -> Any:
    """A tqdm bar on standard error; `None` shows it in terminals and notebooks, not in pipes."""
    delay = 0.0
    if progress is None:
        progress = sys.stderr.isatty() or "ipykernel" in sys.modules
        delay = 0.5
    return _tqdm()(desc=description, total=total, disable=not progress, leave=False, delay=delay)
