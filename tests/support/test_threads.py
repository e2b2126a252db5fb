import os
import subprocess
import sys
import threading

import pytest
import torch
from builders import ROOT

from lid.support.threads import keep_to_one_core, sparing_a_core

FORKING = """
import os, signal, sys, torch, lid
torch.set_num_threads(2)
model = lid.load("ready.ckpt", encoder="whisper", device="cpu")
expected = model.identify("clip.flac").log_likelihoods
torch.ones(1 << 20).exp()
if not os.fork():
    signal.alarm(60)
    torch.ones(1 << 20).exp()
    found = model.identify("clip.flac").log_likelihoods
    os._exit(max(abs(found[name] - expected[name]) for name in expected) > 1e-3)
status = os.wait()[1]
sys.exit(bool(status) or model.identify("clip.flac").log_likelihoods != expected)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_that_is_forked_after_its_parent_has_identified_goes_on():
    subprocess.run([sys.executable, "-c", FORKING], cwd=ROOT / "tests" / "fixtures", check=True)


def in_a_thread(work):
    thread = threading.Thread(target=work)
    thread.start()
    thread.join()


def test_a_thread_that_keeps_to_one_core_leaves_the_others_theirs():
    before = torch.get_num_threads()
    counts = []
    torch.set_num_threads(4)
    try:
        in_a_thread(lambda: (keep_to_one_core(), counts.append(torch.get_num_threads())))
        in_a_thread(lambda: counts.append(torch.get_num_threads()))
        assert [*counts, torch.get_num_threads()] == [1, 4, 4]
    finally:
        torch.set_num_threads(before)


@pytest.mark.skipif(sys.platform != "linux", reason="counts GNU OpenMP's threads")
def test_ended_helpers_are_gone():
    script = """
import os, time, torch
from lid.support.threads import end_helpers
torch.set_num_threads(4)
count = lambda: len(os.listdir("/proc/self/task"))
torch.ones(1 << 20).exp()
helped = count()
end_helpers()
deadline = time.monotonic() + 20
while count() > helped - 3:
    assert time.monotonic() < deadline
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_overlapping_calls_lose_no_threads():
    before = torch.get_num_threads()
    counts = []

    def second_caller():
        with sparing_a_core():
            counts.append(torch.get_num_threads())
        counts.append(torch.get_num_threads())

    torch.set_num_threads(4)
    try:
        with sparing_a_core():
            in_a_thread(second_caller)
            counts.append(torch.get_num_threads())
        in_a_thread(lambda: counts.append(torch.get_num_threads()))
        assert [*counts, torch.get_num_threads()] == [3, 4, 3, 4, 4]
    finally:
        torch.set_num_threads(before)
