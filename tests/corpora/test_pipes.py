import io
import shutil
import subprocess

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from lid.audio.decode import decode
from lid.corpora.manifest import read_corpus
from lid.corpora.pipes import understand
from lid.data.view import View
from lid.support.digest import digest


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("flac -cds a", {}),
        ("sox a -t wav -r 8000 -", {"resample_to": "8000"}),
        ("sox -V1 a -t wav - rate -v 8k | sox -t wav - -r16000 -t wav -", {"resample_to": "8000"}),
        ("sox 'a' -t wav - remix 1", {"channel": "0"}),
        ("sox a -c 1 -t wav - remix 2", {"channel": "1"}),
        ("sox a -t wav - remix -", {"channel": ""}),
        ("sox -t raw -r 8000 -e signed-integer -b 16 -B -c 2 a -t wav -", {"raw_format": "s16be:8000:2"}),
        ("cat a | sox -t ul - -t wav -", {"raw_format": "mulaw:8000:1"}),
        ("ffmpeg -f alaw -ar 8000 -i a -f wav -", {"raw_format": "alaw:8000:1"}),
        (
            "ffmpeg -v 8 -i a -f wav -acodec pcm_s16le -ar 16000 -ac 1 -",
            {"resample_to": "16000", "channel": ""},
        ),
        ("sph2pipe -f wav -t 1:2 a | sox - -t wav -", {"start": "1.0", "end": "2.0"}),
    ],
)
def test_usual_pipes_are_understood(command, expected):
    assert understand(command) == {"path": "a"} | expected


@pytest.mark.parametrize(
    "command",
    [
        "sox a.wav -t wav - speed 1.1",
        "sox a.wav -t wav - remix 1 2",
        "sox a.wav b.wav -t wav -",
        "sox a.wav -t gsm - | sox -t gsm - -t wav -",
        "sox a.wav -e u-law -t wav - | sox - -b 16 -t wav -",
        "sox -t raw a.raw -t wav -",
        "sph2pipe -f raw a.sph | sox -t sw -r 16000 - -t wav -",
        "ffmpeg -ss 5 -i a.wav -f wav -",
        "ffmpeg -i a.wav -f mp3 - | ffmpeg -i - -f wav -",
        "sox a.wav -t wav - | tee copy",
        "cat $(echo a)",
    ],
)
def test_other_pipes_are_not_guessed(command):
    assert understand(command) is None


def test_a_rate_stated_for_the_input_must_be_the_files_own(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.zeros(10), 8000)
    assert understand(f"sox -r 8000 {tmp_path}/a.wav -t wav -") == {"path": f"{tmp_path}/a.wav"}
    assert understand(f"sox -r 16000 {tmp_path}/a.wav -t wav -") is None


WORDS = "sox sph2pipe ffmpeg cat -c -t -r -f raw ul inf 1 1: a - | ' remix rate -i --rate= -e"


@given(st.lists(st.sampled_from(WORDS.split()), max_size=10))
def test_any_pipe_gives_a_file_or_nothing(words):
    found = understand(" ".join(words))
    assert found is None or "path" in found


@pytest.mark.skipif(not shutil.which("sox"), reason="sox is not installed")
@pytest.mark.parametrize(
    "command",
    [
        "sox a.wav -t wav -",
        "sox a.wav -t wav -r 8000 -",
        "sox a.wav -t wav -c 1 -",
        "sox a.wav -t wav - remix 2 rate 8k",
        "sox -t raw -r 16000 -e signed -b 16 -c 2 a.raw -t wav -",
        "sox -t raw -r 16000 -e signed -b 16 -c 2 -B a.raw -t wav -",
        "sox -t raw -r 8000 -e a-law -b 8 a.raw -e signed -b 16 -t wav -",
    ],
)
def test_a_pipe_gives_the_samples_that_kaldi_would_get_from_sox(command, tmp_path):
    times = np.arange(16_000)[:, None] / 16_000
    stereo = 0.3 * np.sin(2 * np.pi * times * [440, 700]) + 0.3 * np.sin(2 * np.pi * times * 6000)
    soundfile.write(tmp_path / "a.wav", stereo, 16_000)
    soundfile.write(tmp_path / "a.raw", stereo, 16_000, "PCM_16")
    (tmp_path / "wav.scp").write_text(f"u {command} |\n")
    output = subprocess.run(command.split(), cwd=tmp_path, capture_output=True, check=True).stdout
    expected, rate = soundfile.read(io.BytesIO(output), always_2d=True)
    blocks = list(decode(read_corpus(tmp_path, labelled=False).sources()[0]))
    samples = np.concatenate([block for _, block in blocks]).mean(1)
    assert (blocks[0][0], len(samples)) == (rate, len(expected))
    np.testing.assert_allclose(samples[200:-200], expected[200:-200, 0], atol=0.005)


def test_only_rows_that_are_decoded_differently_have_other_cache_keys(tmp_path):
    def key(cell):
        (tmp_path / "m.csv").write_text(f"path,resample_to\n/none/a.wav,{cell}\n")
        return View("", read_corpus(tmp_path / "m.csv", labelled=False)).shard_keys[0]

    assert key("") == digest([(("/none/a.wav", -1, -1), 0.0, None, None)], None)
    assert key("") != key("8000") != key("16000")
