"""Calling a function for many items: here, in other processes, or on the user's executor."""

import concurrent.futures
import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import TypeVar

from moga_jax.backend import Function

T = TypeVar("T")


def count(parallel: bool | int | Executor) -> int:
    """How many workers `Problem.parallel` stands for. An executor does not say."""
    if parallel is True or isinstance(parallel, Executor):
        import loky

        return int(loky.cpu_count())
    return max(int(parallel), 1)


@contextlib.contextmanager
def _pool(parallel: bool | int | Executor) -> Iterator[Executor]:
    if isinstance(parallel, Executor):
        yield parallel
        return
    # loky starts new interpreters, where a fork would copy JAX's threads, and it pickles lambdas.
    import loky

    pool = loky.get_reusable_executor(count(parallel), timeout=300)
    try:
        yield pool
    except BaseException:
        pool.shutdown(wait=False, kill_workers=True)  # or they would work on, and delay the exit
        raise


def apply(
    function: Callable[[T], object], items: Sequence[T], parallel: bool | int | Executor
) -> Iterable[object]:
    """`map`. The first exception ends it."""
    if parallel is False:
        return map(function, items)
    with _pool(parallel) as pool:
        if not isinstance(parallel, Executor):
            chunk = math.ceil(len(items) / (4 * count(parallel)))
            return list(pool.map(function, items, chunksize=chunk))
        with _submitted(pool, function, items) as futures:
            for future in concurrent.futures.as_completed(futures):
                future.result()
            return [future.result() for future in futures]


def attempt(
    function: Callable[[T], object], items: Sequence[T], parallel: bool | int | Executor
) -> list[object]:
    """`map`, with its exception in place of each item that raised one or killed its worker."""
    if parallel is False:
        return [_outcome(function, item) for item in items]
    found = _attempt_together(function, items, parallel)
    lost = [i for i, outcome in enumerate(found) if isinstance(outcome, BrokenExecutor)]
    if lost and isinstance(parallel, Executor):
        error = next(outcome for outcome in found if isinstance(outcome, BrokenExecutor))
        error.add_note("Your executor is broken. parallel=True would replace its workers.")
        raise error
    while lost:
        # A dead worker takes down the whole pool. The items that were under way run alone, so
        # that only the one at fault fails.
        suspects, others = lost[: count(parallel)], lost[count(parallel) :]
        for group in [*([i] for i in suspects), others]:
            outcomes = _attempt_together(function, [items[i] for i in group], parallel)
            for i, outcome in zip(group, outcomes, strict=True):
                found[i] = outcome
        lost = [i for i in others if isinstance(found[i], BrokenExecutor)]
    return found


def _attempt_together(
    function: Callable[[T], object], items: Sequence[T], parallel: bool | int | Executor
) -> list[object]:
    with _pool(parallel) as pool, _submitted(pool, function, items) as futures:
        return [_outcome(future.result) for future in futures]


def _outcome(function: Function, *args: object) -> object:
    try:
        return function(*args)
    except Exception as error:
        return error


@contextlib.contextmanager
def _submitted(
    pool: Executor, function: Callable[[T], object], items: Sequence[T]
) -> Iterator[list[Future[object]]]:
    futures: list[Future[object]] = []
    try:
        for item in items:
            try:
                futures.append(pool.submit(function, item))
            except BrokenExecutor as error:
                futures.append(Future())
                futures[-1].set_exception(error)
        yield futures
    finally:
        for future in futures:
            future.cancel()
