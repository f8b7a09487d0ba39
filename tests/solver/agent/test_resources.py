"""The threads that an agent's solves share."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from paracal_agent.resources import Resources


def test_a_lone_solve_gets_all_threads():
    all_there = threading.Barrier(3, timeout=60)
    with closing(Resources(3)) as resources:
        assert sorted(resources.map(lambda _: all_there.wait(), range(3))) == [0, 1, 2]


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_many_solves_keep_to_the_threads_and_their_order(threads):
    places = threading.Semaphore(threads)

    def square(number):
        assert places.acquire(blocking=False)
        threading.Event().wait(0.001)
        places.release()
        return number**2

    with closing(Resources(threads)) as resources, ThreadPoolExecutor(4) as solves:
        found = list(solves.map(lambda _: resources.map(square, range(9)), range(8)))
    assert found == [[number**2 for number in range(9)]] * 8


@pytest.mark.parametrize("faulty", range(2))
def test_an_error_in_any_thread_reaches_the_solve(faulty):
    both_there = threading.Barrier(2, timeout=60)

    def work(item):
        both_there.wait()
        return 1 / (item - faulty)

    with closing(Resources(2)) as resources, pytest.raises(ZeroDivisionError):
        resources.map(work, range(2))
