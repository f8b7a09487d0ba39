"""The memory in which small time slots are held."""

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from paracal_common.inputs.visibilities.held_rows import Shelf


@dataclass
class Rows:
    nbytes: int = 1


def test_a_slot_is_read_once_and_earlier_ones_make_room():
    shelf, reads = Shelf(60), []

    def ask(key, nbytes):
        shelf.held(key, lambda: reads.append(key) or {0: Rows(nbytes)})

    for key, nbytes in [("a", 1), ("b", 1), ("a", 1), ("c", 2**27), ("c", 2**27), ("d", 1)]:
        ask(key, nbytes)
    ask("c", 2**27)
    assert reads == ["a", "b", "c", "d", "c"]


def test_a_slow_file_does_not_hold_up_another():
    shelf, started, other_done = Shelf(60), threading.Event(), threading.Event()

    def slow():
        started.set()
        assert other_done.wait(30)
        return {0: Rows()}

    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(shelf.held, "slow", slow)
        assert started.wait(30)
        shelf.held("quick", lambda: {0: Rows()})
        other_done.set()
        assert waiting.result() == {0: Rows()}


def test_an_idle_slot_is_freed():
    shelf, freed = Shelf(0.02), threading.Event()
    weakref.finalize(shelf.held("a", lambda: {0: Rows()})[0], freed.set)
    assert freed.wait(30)
