"""How much memory one call may use, and the refusal of work that would need more."""

import contextlib
import os
from pathlib import Path

from pplx._errors import PplxError

_SETTING = "PPLX_MEMORY_LIMIT"
_CONTAINER = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_GIB = 2**30
# Work of less than this is never refused, so that small calls read no files.
NEGLIGIBLE = 2**24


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


def require(size: float, what: str, remedy: str, most: tuple[float, str] | None = None) -> None:
    """Refuse work that needs so many bytes, if that is past the limit."""
    if size < NEGLIGIBLE:
        return
    allowed, source = most or limit()
    if size > allowed:
        need = f"{what} would need about {size / _GIB:,.3g} GiB of memory"
        raise PplxError(f"{need}, and the limit is {allowed / _GIB:.3g} GiB ({source}). {remedy}")


def affordable(name: str, count: int, each: float) -> int:
    """The argument `name`, if so many things of `each` bytes fit the memory."""
    if (size := count * float(each)) >= NEGLIGIBLE:
        require(size, f"{name}={count:,}", f"There is room for about {int(limit()[0] / each):,}.")
    return count
