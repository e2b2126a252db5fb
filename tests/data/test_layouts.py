import contextlib
import pickle
import shutil
from pathlib import Path

import kaldiio
import numpy as np
import pytest
from builders import shared
from hypothesis import given
from hypothesis import strategies as st

from lid.data.archives import index_archive, read_matrix
from lid.data.kaldi import understand
from lid.data.manifest import read_corpus
from lid.support.errors import LidError


def lay_out(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content)
    return root


def rows(root, *columns):
    corpus = read_corpus(root)
    assert all(Path(path).is_file() for path in corpus["path"])
    return sorted(zip(*(corpus[name] for name in columns)))


def test_folders(tmp_path):
    lay_out(
        tmp_path,
        dict.fromkeys(["train/de/ann/1.WAV", "train/de/._1.wav", "test/nl/1.mp3", "test/nl/notes.txt"], ""),
    )
    assert rows(tmp_path, "language", "split", "speaker") == [("de", "train", "de/ann"), ("nl", "test", "")]
    assert rows(tmp_path / "test", "language", "split") == [("nl", "")]


def test_common_voice(tmp_path):
    table = 'client_id\tpath\tsentence\ns{0}\t{0}.mp3\t"Hi\n'
    for number, split in enumerate(("train", "dev", "test")):
        lay_out(tmp_path / "cv" / "cy", {f"{split}.tsv": table.format(number), f"clips/{number}.mp3": ""})
    assert rows(tmp_path, "speaker", "split", "language", "text")[1] == ("s1", "dev", "cy", '"Hi')


def test_a_real_common_voice_table(tmp_path):
    source = shared("formats", "commonvoice-validated.tsv")
    lay_out(tmp_path, {f"clips/{line.split()[1]}": "" for line in source.read_text().splitlines()[1:]})
    shutil.copy(source, tmp_path / "validated.tsv")
    assert ("speaker2", "de") in rows(tmp_path, "speaker", "language")
    assert rows(tmp_path / "validated.tsv", "speaker", "language") == rows(tmp_path, "speaker", "language")


def test_fleurs(tmp_path):
    lay_out(
        tmp_path,
        {"sv_se/dev.tsv": "7\t12.wav\tHej!\thej\th e j |\t16000\tMALE\n", "sv_se/audio/dev/12.wav": ""},
    )
    assert rows(tmp_path, "language", "split", "text") == [("sv_se", "dev", "hej")]


def test_nist(tmp_path):
    key = "segmentid\tlanguage_code\tdata_source\nlre17_a.sph\tara-acm\tmls14\n"
    lay_out(
        tmp_path, {"docs/lre17_dev_segments.tsv": key, "docs/README.txt": "Notes", "data/dev/lre17_a.sph": ""}
    )
    assert rows(tmp_path, "language", "split", "data_source") == [("ara-acm", "dev", "mls14")]


def test_kaldi(tmp_path):
    files = {
        "a.sph": "",
        "wav.scp": "r /opt/sph2pipe -f wav -p -c 2 a.sph |\n",
        "segments": "u r 1 2.5\n",
        "utt2lang": "u de\n",
        "utt2spk": "u s\n",
    }
    assert rows(lay_out(tmp_path, files), "id", "channel", "start", "end", "language", "speaker") == [
        ("u", "1", "1.0", "2.5", "de", "s")
    ]


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("sox a.flac -t wav -r 8000 -", {"path": "a.flac"}),
        ("sox 'a b.wav' -t wav - remix 1", {"path": "a b.wav", "channel": "0"}),
        ("ffmpeg -v 8 -i a.m4a -f wav -acodec pcm_s16le -ar 16000 -", {"path": "a.m4a"}),
        (
            "sph2pipe -f wav -t 1:2 a.sph | sox - -t wav -r 16000 -",
            {"path": "a.sph", "start": "1.0", "end": "2.0"},
        ),
        ("sox a.wav -t wav - speed 1.1", None),
        ("ffmpeg -ss 5 -i a.wav -f wav -", None),
        ("sox a.wav -t wav - | tee copy", None),
        ("cat $(echo a)", None),
    ],
)
def test_usual_pipes_are_understood_and_others_are_not_guessed(command, expected):
    assert understand(command) == expected


def test_a_command_runs_only_with_the_flag(tmp_path):
    lay_out(tmp_path, {"wav.scp": f"u touch {tmp_path / 'ran'} |\n", "utt2lang": "u de\n"})
    with pytest.raises(LidError, match="allow_commands"):
        read_corpus(tmp_path)
    assert not (tmp_path / "ran").exists()
    read_corpus(tmp_path, allow_commands=tmp_path / "output")
    assert (tmp_path / "ran").exists()


@given(
    st.lists(
        st.sampled_from(
            ["sox", "sph2pipe", "ffmpeg", "-c", "-t", "1", "1:", "a", "-", "|", "'", "remix", "-i", " "]
        ),
        max_size=8,
    )
)
def test_any_pipe_gives_a_file_or_nothing(words):
    found = understand(" ".join(words))
    assert found is None or "path" in found


@pytest.mark.parametrize("compression", [None, 2])
def test_archives_match_kaldiio(compression, tmp_path):
    matrices = {
        name: np.random.default_rng(0).random((20, 3), np.float32) + at for at, name in enumerate("ab")
    }
    kaldiio.save_ark(
        str(tmp_path / "p.ark"), matrices, str(tmp_path / "p.scp"), compression_method=compression
    )
    for name in ("p.ark", "p.scp"):
        np.testing.assert_allclose(
            read_matrix(*index_archive(tmp_path / name)["b"]), matrices["b"], atol=0.02
        )


def test_archives_run_nothing(tmp_path):
    (tmp_path / "p.ark").write_bytes(b"a PKL" + pickle.dumps([1]))
    (tmp_path / "p.scp").write_text("a cat p.ark |\n")
    for name, cause in (("p.ark", "not a Kaldi matrix"), ("p.scp", "commands are not run")):
        with pytest.raises(LidError, match=cause):
            index_archive(tmp_path / name)


@given(st.sampled_from([b"", b"a \0BFM \4", b"a \0BCM ", b"a \0BCM2 "]), st.binary(max_size=40))
def test_any_archive_gives_an_index_or_a_message(tmp_path_factory, head, body):
    path = tmp_path_factory.getbasetemp() / "fuzz.ark"
    path.write_bytes(head + body)
    with contextlib.suppress(LidError):
        assert all(read_matrix(*place).ndim == 2 for place in index_archive(path).values())
