"""Pieces of work on the job's threads."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
import torch
from threadpoolctl import threadpool_info

from relion_solvar.threads import MOST_AT_ONCE, in_threads, numpy_in_threads


@pytest.fixture(autouse=True)
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_pieces_run_side_by_side_with_one_thread_each_and_come_in_order():
    together = Barrier(3, timeout=60)

    def work(piece):
        together.wait()
        return piece, torch.get_num_threads()

    assert list(in_threads(work, range(6))) == [(piece, 1) for piece in range(6)]
    with ThreadPoolExecutor(1) as later:
        assert torch.get_num_threads() == later.submit(torch.get_num_threads).result() == 3


@pytest.mark.parametrize(("threads", "ahead"), [(3, 3), (20, MOST_AT_ONCE)])
def test_few_pieces_are_begun_ahead(threads, ahead):
    torch.set_num_threads(threads)
    pieces = iter(range(100))
    assert next(in_threads(str, pieces)) == "0"
    assert next(pieces) == 1 + ahead


def test_a_piece_may_have_pieces_and_its_error_reaches_the_caller():
    assert list(in_threads(lambda count: sum(in_threads(abs, range(count))), [3, 4, 5, 6])) == [3, 6, 10, 15]
    with pytest.raises(ZeroDivisionError):
        list(in_threads(lambda piece: 1 / piece, [2, 1, 0]))


def test_numpy_shares_the_threads_and_gets_its_own_back():
    def of_numpy():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    before = of_numpy()
    assert numpy_in_threads(lambda _: of_numpy(), range(3)) == [{1}] * 3
    assert of_numpy() == before
