"""How much memory one call may use, and what becomes of work that would need more."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from pplx._errors import PplxError

T = TypeVar("T")

_SETTING = "PPLX_MEMORY_LIMIT"
_CONTAINER = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_GIB = 2**30
# Work of less than this is never refused, so that small calls read no files.
NEGLIGIBLE = 2**24


class MemoryExceeded(PplxError):
    """Work was refused before it began, as it needs `excess` times the memory that there is."""

    excess = 1.0


def _limits() -> dict[str, float]:
    found: dict[str, float] = {}
    with contextlib.suppress(AttributeError, ValueError, OSError):
        found["this machine's memory"] = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in _CONTAINER:
        with contextlib.suppress(OSError, ValueError):
            found["this container's memory"] = int(Path(name).read_text())
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource

        pages = Path("/proc/self/statm").read_text().split()
        for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                left = max(cap - int(pages[column]) * resource.getpagesize(), 0)
                name = "what this process's cap leaves"
                found[name] = min(left, found.get(name, left))
    return found


def limit() -> tuple[float, str]:
    """The bytes that a call may use, and where that limit comes from."""
    if (setting := os.environ.get(_SETTING)) is None:
        limits = _limits() or {"assumed, as the machine's is unknown": 16 * _GIB}
        return min((size, name) for name, size in limits.items())
    with contextlib.suppress(ValueError):
        if float(setting) > 0:
            return float(setting) * _GIB, _SETTING
    raise PplxError(f"{_SETTING} is a number of GiB, such as 8; got {setting!r}.")


def device_limit() -> tuple[float, str]:
    """`limit`, for the arrays on one device."""
    import jax

    own = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if not own:
        size, source = limit()
        return size / jax.local_device_count(), source
    return min([(own, "a device's memory"), *([limit()] if _SETTING in os.environ else [])])


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the host, a device or pplx's own check found too little memory."""
    text = str(error).lower() if isinstance(error, RuntimeError | ValueError) else ""
    failed = "resource_exhausted" in text or "out of memory" in text
    return failed or isinstance(error, MemoryError | MemoryExceeded)


def halving(work: Callable[[int], T], width: int) -> tuple[T, int]:
    """`work(width)`, and that width, which is halved for as long as the memory runs out."""
    while True:
        try:
            return work(width), width
        except Exception as error:
            if width == 1 or not is_out_of_memory(error):
                raise
            # Each width compiles anew, so those that are known to be too large are skipped.
            excess = error.excess if isinstance(error, MemoryExceeded) else 1.0
        width = -(-width >> max(math.ceil(math.log2(excess)), 1))


def require(size: float, what: str, remedy: str, most: tuple[float, str] | None = None) -> None:
    """Refuse work that needs so many bytes, if that is past the limit."""
    if size < NEGLIGIBLE:
        return
    allowed, source = most or limit()
    if size > allowed:
        need = f"{what} would need about {size / _GIB:,.3g} GiB of memory"
        cause = f"{need}, and the limit is {allowed / _GIB:.3g} GiB ({source})."
        error = MemoryExceeded(f"{cause} {remedy}")
        error.excess = size / max(allowed, 1)
        raise error


def affordable(name: str, count: int, each: float) -> int:
    """The argument `name`, if so many things of `each` bytes fit the memory."""
    if (size := count * float(each)) >= NEGLIGIBLE:
        require(size, f"{name}={count:,}", f"There is room for about {int(limit()[0] / each):,}.")
    return count
