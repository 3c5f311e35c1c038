"""Independent pieces of work on the job's threads, one piece to a thread.

That is faster than spreading each small operation over all threads, which then mostly wait for each other.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import islice
from threading import Barrier
from typing import TypeVar

Piece = TypeVar("Piece")
Result = TypeVar("Result")

MOST_AT_ONCE = 8  # pieces, however many threads there are. Each takes up to about 100 MB that no plan allows for


def in_threads(work: Callable[[Piece], Result], pieces: Iterable[Piece]) -> Iterator[Result]:
    """The results in order. At most one piece for each thread is begun ahead of the caller."""
    import torch

    threads = torch.get_num_threads()
    if threads == 1:  # as within a piece
        return map(work, pieces)
    return run_ahead(pool(threads), work, pieces, min(threads, MOST_AT_ONCE))


def run_ahead(
    executor: ThreadPoolExecutor, work: Callable[[Piece], Result], pieces: Iterable[Piece], count: int
) -> Iterator[Result]:
    """The results in order, while the `executor` works on the next `count` pieces."""
    begin = (executor.submit(work, piece) for piece in pieces)
    begun = deque(islice(begin, count))
    while begun:
        result = begun.popleft().result()
        begun.extend(islice(begin, 1))
        yield result


def numpy_in_threads(work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """`in_threads` for work with numpy's matrices, whose library has threads of its own. The pieces share those."""
    import torch
    from threadpoolctl import threadpool_limits

    if len(pieces) < 2 or torch.get_num_threads() == 1:
        return list(map(work, pieces))
    with threadpool_limits(max(torch.get_num_threads() // min(len(pieces), MOST_AT_ONCE), 1), "blas"):
        return list(in_threads(work, pieces))


@cache
def pool(threads: int) -> ThreadPoolExecutor:
    """So many threads, in each of which torch uses that thread alone."""
    import torch

    executor, all_started, own = ThreadPoolExecutor(threads), Barrier(threads), torch.get_num_threads()

    def limit(_: int) -> None:
        torch.get_num_threads()  # a thread's first call sets its count to the one that was last set anywhere
        torch.set_num_threads(1)
        all_started.wait()

    list(executor.map(limit, range(threads)))
    torch.set_num_threads(own)
    return executor
