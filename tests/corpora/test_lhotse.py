"""Objects as lhotse writes them. Where lhotse is installed, its own files and samples are the reference."""

import gzip
import json

import numpy as np
import pytest
import soundfile

from lid.audio.decode import Source, decode
from lid.corpora.manifest import read_corpus
from lid.support.errors import LidError

RECORDING = {
    "id": "r",
    "sources": [{"type": "file", "channels": [0, 1], "source": "/a.wav"}],
    "sampling_rate": 8000,
    "duration": 20.0,
}
SUPERVISION = {"id": "s", "recording_id": "r", "start": 1.0, "duration": 9.0, "channel": 1, "language": "de"}
CUT = {"id": "c", "start": 2.0, "duration": 5.0, "channel": 1, "type": "MonoCut"}
CUT |= {"supervisions": [SUPERVISION], "recording": RECORDING}


def written(path, *objects):
    path.write_bytes(gzip.compress("".join(json.dumps(one) + "\n" for one in objects).encode()))
    return path


def test_a_supervision_counts_from_its_cut_and_ends_with_it(tmp_path):
    corpus = read_corpus(written(tmp_path / "c.jsonl.gz", CUT))
    assert (corpus.sources(), corpus["id"], corpus["language"]) == (
        [Source("/a.wav", 3.0, 7.0, 1)],
        ["s"],
        ["de"],
    )


def test_supervisions_find_their_recordings(tmp_path):
    supervisions = written(tmp_path / "x_supervisions_dev.jsonl.gz", SUPERVISION)
    with pytest.raises(LidError, match="manifest of recordings"):
        read_corpus(supervisions)
    recordings = written(tmp_path / "x_recordings_dev.jsonl.gz", RECORDING)
    for location in (supervisions, recordings, tmp_path):
        assert read_corpus(location).sources() == [Source("/a.wav", 1.0, 10.0, 1)]
    assert read_corpus(tmp_path)["split"] == ["dev"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"transforms": [{"name": "Speed", "kwargs": {"factor": 1.1}}]}, "line 1: .*changed by Speed"),
        ({"sources": [{"type": "url", "channels": [1], "source": "a"}]}, "type 'url'"),
        ({"sources": [{"type": "command", "channels": [1], "source": "true"}]}, "allow_commands"),
        ({"sources": [{"type": "file", "channels": [0], "source": "a"}]}, "no channel 1"),
        ({"sources": [{"type": "file"}]}, "it has no 'channels'"),
    ],
)
def test_audio_that_is_not_a_stretch_of_a_file_is_refused(change, cause, tmp_path):
    with pytest.raises(LidError, match=cause):
        read_corpus(written(tmp_path / "c.jsonl.gz", CUT | {"recording": RECORDING | change}))


@pytest.fixture
def lhotse():
    return pytest.importorskip("lhotse")


@pytest.fixture
def cuts(lhotse, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).uniform(-0.5, 0.5, (80_000, 2)), 8000)
    recordings = lhotse.RecordingSet.from_recordings([lhotse.Recording.from_file(tmp_path / "a.wav")])
    supervisions = lhotse.SupervisionSet.from_segments(
        lhotse.SupervisionSegment(f"u{n}", "a", 0.5 + 3 * n, 2.25, n % 2, language=language, speaker=f"s{n}")
        for n, language in enumerate(("de", "fr", "de"))
    )
    recordings.to_file(tmp_path / "recordings.jsonl.gz")
    supervisions.to_file(tmp_path / "supervisions.jsonl.gz")
    return lhotse.CutSet.from_manifests(recordings, supervisions)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["supervisions.jsonl.gz", "whole.jsonl", "trimmed.json.gz", "padded.jsonl.gz"]
)
def test_lhotses_own_files_give_the_rows_of_the_plain_table(name, cuts, tmp_path):
    cuts.to_file(tmp_path / "whole.jsonl")
    trimmed = cuts.trim_to_supervisions().to_eager()
    trimmed.to_file(tmp_path / "trimmed.json.gz")
    trimmed.pad(duration=4, direction="both").to_file(tmp_path / "padded.jsonl.gz")
    (tmp_path / "plain.csv").write_text(
        "id,path,start,end,channel,language,speaker\n"
        "u0,a.wav,0.5,2.75,0,de,s0\nu1,a.wav,3.5,5.75,1,fr,s1\nu2,a.wav,6.5,8.75,0,de,s2\n"
    )
    assert read_corpus(tmp_path / name).columns == read_corpus(tmp_path / "plain.csv").columns


@pytest.mark.slow
def test_windows_give_the_samples_that_lhotse_loads(cuts, tmp_path):
    windows = cuts.trim_to_supervisions().cut_into_windows(1.0).to_eager()
    windows.to_file(tmp_path / "windows.jsonl")
    for cut, source in zip(windows, read_corpus(tmp_path / "windows.jsonl").sources(), strict=True):
        samples = np.concatenate([block for _, block in decode(source)])
        np.testing.assert_array_equal(samples.T, cut.load_audio())
