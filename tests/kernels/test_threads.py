"""The threads that share the kernel's work."""

import os
import threading

import numpy as np
import pytest
from helpers import python

from risbf_torch.kernels import threads

SOLVE = """
import torch
import risbf_torch as rb

torch.set_num_threads(2)
channels = rb.scenarios.preset("rayleigh").draw(64)
expected = rb.solve(channels, -20.0).rate.tolist()

def is_solved_again():
    return rb.solve(channels, -20.0).rate.tolist() == expected
"""


def share(work, count=40, n_threads=3, slow=False):
    threads.share(work, (slice(i, i + 1) for i in range(count)), n_threads, np.zeros(1, bool), slow)


@pytest.mark.parametrize("slow", [False, True])
def test_every_chunk_is_done_once_and_slow_ones_off_the_callers_thread(slow):
    done = []
    share(lambda _, chunks: done.extend((chunk.start, threading.get_ident()) for chunk in chunks), slow=slow)
    assert sorted(number for number, _ in done) == list(range(40))
    assert not slow or threading.get_ident() not in {thread for _, thread in done}


def test_an_error_on_another_thread_reaches_the_caller():
    begun = threading.Event()

    def work(thread, chunks):
        if thread:
            begun.set()
            raise MemoryError
        begun.wait(60)

    with pytest.raises(MemoryError):
        share(work)


@pytest.mark.skipif(threads._current_core is None, reason="needs Linux")
def test_a_thread_leaves_a_taken_core_and_is_not_pinned():
    allowed = os.sched_getaffinity(0)
    for cores in ({0: threads._current_core()}, dict(enumerate(allowed))):  # one taken, then all
        threads._keep_apart(cores, -1)
        assert cores[-1] in allowed
        assert os.sched_getaffinity(0) == allowed


@pytest.mark.skipif(threads._current_core is None, reason="needs Linux")
@pytest.mark.parametrize(("others_core", "asked"), [(1, [{0, 2}, {0, 1, 2}]), (2, [])])
def test_a_thread_asks_to_move_only_if_its_core_is_taken(others_core, asked, monkeypatch):
    """A real scheduler may move a thread at any time, so this one stays on core 1 of 3."""
    masks = []
    monkeypatch.setattr(threads, "_current_core", lambda: 1)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2})
    monkeypatch.setattr(os, "sched_setaffinity", lambda _, mask: masks.append(mask))
    threads._keep_apart({0: others_core}, 1)
    assert masks == asked


def test_a_batch_is_solved_while_python_exits():
    script = SOLVE + "import atexit\natexit.register(lambda: print(is_solved_again()))"
    assert python("-c", script).stdout.strip() == "True"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_gets_threads_of_its_own():
    script = SOLVE + (
        "import os, threading\n"
        "if not os.fork():\n"
        "    print(is_solved_again(), threading.active_count(), flush=True)\n"
        "    os._exit(0)\n"
        "os.wait()"
    )
    assert python("-c", script).stdout.split() == ["True", "2"]
