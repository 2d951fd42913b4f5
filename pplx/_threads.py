"""Independent jobs on all of a CPU's cores. Compiled code releases Python's lock."""

import contextlib
import contextvars
import os
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import cached_property
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# The host's share of the work holds the lock, so more threads gain nothing.
_MOST_THREADS = 16
_STOP = contextvars.ContextVar[threading.Event | None]("stop", default=None)


def thread_count() -> int:
    """One for each core, unless devices already work in parallel or this is such a thread."""
    if jax.default_backend() != "cpu" or jax.local_device_count() > 1 or _STOP.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def stop_if_abandoned() -> None:
    """End a job whose result is no longer wanted, as after Ctrl-C."""
    if (stop := _STOP.get()) and stop.is_set():
        raise CancelledError


def in_threads(jobs: Iterable[Callable[[], T]]) -> Iterator[T]:
    """The results in order. Later jobs are made while earlier ones run."""
    if (count := thread_count()) == 1:
        yield from (job() for job in jobs)
        return
    executor, stop, running = ThreadPoolExecutor(count), threading.Event(), deque[Future[T]]()
    # Libraries that change the filters for a moment could otherwise leave them changed.
    with warnings.catch_warnings():
        try:
            for job in jobs:
                context = contextvars.copy_context()
                context.run(_STOP.set, stop)
                running.append(executor.submit(context.run, job))
                while running and (running[0].done() or len(running) > 16 * count):
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            stop.set()
            executor.shutdown(wait=False, cancel_futures=True)


class _SingleThreadedBLAS(contextlib.ContextDecorator):
    """Keeps BLAS to one thread while any caller is inside, and then restores its setting.

    On small matrices the threads of NumPy's and SciPy's copies mostly wait for each other.
    """

    def __init__(self) -> None:
        self.lock, self.callers, self.stack = threading.Lock(), 0, contextlib.ExitStack()

    @cached_property
    def controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self.lock:
            if not self.callers:
                self.stack.enter_context(self.controller.limit(limits=1, user_api="blas"))
            self.callers += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.callers -= 1
            if not self.callers:
                self.stack.close()


single_threaded_blas = _SingleThreadedBLAS()
