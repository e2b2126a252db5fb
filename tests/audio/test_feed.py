"""Decoding in worker processes, and the sizes of batches."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError
from contextlib import closing

import numpy as np
import psutil
import pytest
import soundfile
from builders import bursts
from hypothesis import given
from hypothesis import strategies as st
from unruly import Unruly

from lid.audio.decode import Source
from lid.audio.feed.batching import BatchPolicy, bucket_length
from lid.audio.feed.pool import Feed
from lid.audio.feed.recordings import Clip
from lid.augment.waveforms import Augmentation
from lid.support.errors import LidError

RATE = 8000
posix = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")


@pytest.fixture
def clips(tmp_path):
    paths = [tmp_path / f"{number}.wav" for number in range(20)]
    for number, path in enumerate(paths):
        soundfile.write(path, bursts(0.2 + number / 20, seed=number), 16_000)
    return [Clip(Source(str(path))) for path in paths]


def children():
    return {child.pid for child in psutil.Process().children()}


def decoded(recordings, workers):
    with closing(Feed(workers)) as feed:
        return [(one.error, np.concatenate([*one.pieces()])) for one in feed.decoded(recordings, RATE)]


def test_workers_give_what_this_process_gives_in_order_and_end_with_the_feed(clips, tmp_path):
    (tmp_path / "3.wav").write_text("not audio")
    soundfile.write(tmp_path / "5.wav", np.tile(bursts(10, RATE), 73), RATE)  # seven pieces: two wait on disk
    clips[7] = Clip(clips[7].source, Augmentation(kinds=("reverb",)), seed=1)
    before = children()
    found = decoded(clips, workers=3)
    assert children() == before
    assert [number for number, (error, _) in enumerate(found) if error] == [3]
    assert len(found[5][1]) == 730 * RATE
    for clip, (error, samples) in zip(clips, found, strict=True):
        np.testing.assert_array_equal(samples, [] if error else np.concatenate([*clip.pieces(RATE)]))


@posix
def test_a_file_that_crashes_its_decoder_costs_only_itself(clips):
    found = decoded([*clips[:2], Unruly("crashes"), Unruly("prints"), *clips[2:]], workers=2)
    assert [error for error, _ in found if error] == ["crashes: crashes the decoder (Segmentation fault)"]
    assert [len(samples) > 0 for _, samples in found] == [number != 2 for number in range(22)]


@posix
def test_a_worker_that_is_killed_is_replaced_and_no_file_is_blamed(clips, tmp_path):
    found = decoded([*clips[:3], Unruly("is killed once", tmp_path / "mark"), *clips[3:]], workers=1)
    assert all(len(samples) and not error for error, samples in found)
    assert len(found) == 21
    with pytest.raises(LidError, match=r"ended twice \(Killed\).*trainer.workers"):
        decoded([Unruly("is killed")], workers=1)


def test_an_error_that_is_not_the_files_reaches_the_caller(clips):
    with closing(Feed(1)) as feed:
        with pytest.raises(ZeroDivisionError):
            list(feed.decoded([Unruly("raises"), *clips], RATE))
        assert [one.samples for one in feed.decoded(clips[:1], RATE)] == [len(next(clips[0].pieces(RATE)))]


@pytest.mark.parametrize("workers", [0, 1])
def test_a_long_recording_can_be_broken_off(workers):
    cancel = threading.Event()
    cancel.set()
    with closing(Feed(workers)) as feed, pytest.raises(CancelledError):
        next(feed.decoded([Unruly("never ends")], RATE, cancel))


UNGUARDED = """
import sys
from pathlib import Path
sys.path.append(sys.argv[1])
print("the script runs", flush=True)
from lid.audio.feed.pool import Feed
from unruly import Unruly
feed = Feed(1)
assert not next(feed.decoded([Unruly("checks for torch")], 8000)).error and "torch" not in sys.modules
next(feed.decoded([Unruly("hangs", Path(sys.argv[2]))], 8000))
"""


@posix
def test_a_script_needs_no_guard_and_its_workers_end_when_it_is_killed(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    mark = tmp_path / "mark"
    command = [sys.executable, tmp_path / "script.py", os.path.dirname(sys.modules["unruly"].__file__), mark]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as script:
        while not mark.exists() and script.poll() is None:
            time.sleep(0.05)
        (worker,) = psutil.Process(script.pid).children()
        worker.send_signal(signal.SIGUSR1)  # a scheduler's warning, which is for the parent
        time.sleep(0.1)
        assert worker.status() != psutil.STATUS_ZOMBIE
        script.kill()
        # The worker shares this pipe, so it ends only when both have.
        assert script.communicate(timeout=60)[0] == "the script runs\n"


@given(st.integers(0, 10**7))
def test_a_bucket_is_at_most_half_as_long_again(steps):
    lengths = sorted(base << power for base in (1, 3) for power in range(25))
    assert bucket_length(steps) == next(length for length in lengths if length >= steps)


@given(st.lists(st.integers(0, 12_000), max_size=300), st.integers(1, 600), st.booleans())
def test_batches_hold_every_item_once_within_their_budget(sizes, seconds, fixed_shapes):
    policy = BatchPolicy(seconds, 64, fixed_shapes)
    groups = policy.groups(sizes, 100)
    assert sorted(item for group in groups for item in dict.fromkeys(group)) == list(range(len(sizes)))
    for group in groups:
        assert len(group) <= 64
        assert (
            len(group) == 1 or len(group) * policy.padded(max(sizes[item] for item in group)) <= 100 * seconds
        )
        assert group[: len(set(group))] == list(dict.fromkeys(group))  # the copies come last


def test_a_gpu_meets_few_shapes_in_a_large_corpus():
    random = np.random.default_rng(0)
    shapes = {}
    for fixed_shapes in (True, False):
        policy = BatchPolicy(720, fixed_shapes=fixed_shapes)
        shapes[fixed_shapes] = set()
        for _ in range(200):  # shards, of clips like those of a corpus of speech
            sizes = (16_000 * random.lognormal(1.8, 0.5, random.integers(20, 300))).astype(int).tolist()
            for group in policy.groups(sizes, 16_000):
                shapes[fixed_shapes].add((len(group), policy.padded(max(sizes[item] for item in group))))
    assert len(shapes[True]) < 50 < 400 < len(shapes[False])
