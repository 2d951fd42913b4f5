"""The folder in which the command line keeps compiled code between runs."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from pplx._errors import PplxError

_SETTING, _DEFAULT = "PPLX_CACHE_LIMIT", "0.25"


def _limit() -> float:
    setting = os.environ.get(_SETTING) or _DEFAULT
    with contextlib.suppress(ValueError):
        if float(setting) >= 0:
            return float(setting) * 2**30
    raise PplxError(f"{_SETTING} is a number of GiB, or 0 for no cache; got {setting!r}.")


def _folder() -> Path | None:
    try:
        chosen = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(chosen or Path.home() / ".cache") / "pplx"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def prune(folder: Path, limit: float) -> None:
    """Delete the programs that were used longest ago, until the rest take `limit` bytes at most."""
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another run may be pruning too
            about = path.stat()
            entries.append((max(about.st_atime, about.st_mtime), about.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()


@contextlib.contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """Keep what is compiled within the block. A folder that the user gave JAX is left to them."""
    import jax

    limit, folder = _limit() if wanted else 0.0, None
    if not limit:
        jax.config.update("jax_enable_compilation_cache", False)
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        yield
    finally:
        if folder:
            prune(folder, limit)
