import threading
import time

import numpy as np
import pytest
import soundfile
from tones import RATE, spoken

from lid.recognise import preloading as module
from lid.recognise.inputs import recordings
from lid.recognise.preloading import preloading


def opened(*paths):
    return [recording for path in paths for recording in recordings(path, None, None, None)]


def decode_ahead(found):
    with preloading(found):
        while any(thread.name == "lid-preloading" for thread in threading.enumerate()):
            time.sleep(0.01)


@pytest.fixture
def files(tmp_path):
    paths = [tmp_path / f"{name}.wav" for name in ("de", "fr")]
    for path in paths:
        soundfile.write(path, spoken((path.stem, 2)), RATE)
    paths[1].write_bytes(paths[1].read_bytes()[:-4000])
    return paths


def test_the_audio_and_its_warnings_are_those_of_a_later_reading(files, tmp_path):
    (tmp_path / "text.wav").write_text("no audio")
    later = opened(*files)
    expected = [list(recording.pieces(RATE)) for recording in later]
    _, *early = found = opened(tmp_path / "text.wav", *files)
    decode_ahead(found)
    for path in files:
        path.unlink()
    for _ in range(2):  # as a timeline reads them
        np.testing.assert_equal([list(recording.pieces(RATE)) for recording in early], expected)
    assert [recording.warnings for recording in early] == [[], later[1].warnings] != [[], []]


def test_a_file_that_does_not_fit_is_read_when_its_turn_comes(files, monkeypatch):
    monkeypatch.setattr(module, "_ROOM_BYTES", 3 * RATE * 4)
    found = opened(*files)
    decode_ahead(found)
    for path in files:
        soundfile.write(path, spoken(("it", 1)), RATE)
    assert [len(next(recording.pieces(RATE))) / RATE for recording in found] == [2, 1]
