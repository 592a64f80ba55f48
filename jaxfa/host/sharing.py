"""Running the points of a scan side by side, so that the number that run at once changes no result."""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def teachers(fields: Sequence[float]) -> list[int | None]:
    """For each field, the one whose learned control it starts from, which lies between it and 0.

    Clearing the last bit of its rank gives every other field its neighbour, and no chain longer than log₂ of them all.
    """
    sides = [sorted({s for s in fields if (s < 0) == negative}, key=abs) for negative in (False, True)]
    ranks = [sides[s < 0].index(s) for s in fields]
    return [fields.index(sides[s < 0][n & (n - 1)]) if n else None for s, n in zip(fields, ranks, strict=True)]


@contextlib.contextmanager
def side_by_side(
    work: Callable[[int, Any, Any, Callable[[Any], None]], T],
    taught_by: Sequence[int | None],
    first: Any,
    places: Sequence[Any],
    cancel: Callable[[], None],
) -> Iterator[Iterator[tuple[int, T]]]:
    """Each number in turn with `work(number, place, lesson, teach)`, from a thread for each of the `places`.

    The lesson is what an earlier task gave to `teach`, or else `first`. If one fails, those that overtook it still
    come out, and then `cancel` must stop the rest. JAX releases Python's lock while a device works.
    """
    lessons, free, numbers = [Future() for _ in taught_by], collections.deque(places[::-1]), range(len(taught_by))
    results: dict[int, T] = {}
    # JAX keeps these for each thread, so the caller's would be lost.
    contexts = {each: each.value for each in (jax.enable_x64, jax.default_matmul_precision, jax.numpy_rank_promotion)}

    def task(number: int) -> None:
        place, teacher = free.pop(), taught_by[number]
        try:
            lesson = first if teacher is None else lessons[teacher].result()
            with contextlib.ExitStack() as stack:
                for context, value in contexts.items():
                    stack.enter_context(context(value))
                results[number] = work(number, place, lesson, lessons[number].set_result)
        except BaseException as failure:
            if not lessons[number].done():
                lessons[number].set_exception(failure)
            raise
        finally:
            free.append(place)

    def finished(tasks: Iterator[None]) -> Iterator[tuple[int, T]]:
        try:
            for number, _ in enumerate(tasks):
                yield number, results.pop(number)
        except (Exception, KeyboardInterrupt):
            yield from sorted(results.copy().items())
            raise

    if min(len(places), len(numbers)) <= 1:
        yield finished(map(task, numbers))
        return
    pool = ThreadPoolExecutor(len(places))
    try:
        yield finished(pool.map(task, numbers))
    except BaseException:
        cancel()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
