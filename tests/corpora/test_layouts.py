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

from lid.corpora.archives import index_archive, read_matrix
from lid.corpora.manifest import read_corpus
from lid.corpora.splits import with_splits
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


def test_a_command_runs_only_with_the_flag(tmp_path):
    lay_out(tmp_path, {"wav.scp": f"u touch {tmp_path / 'ran'} |\n", "utt2lang": "u de\n"})
    with pytest.raises(LidError, match="allow_commands"):
        read_corpus(tmp_path)
    assert not (tmp_path / "ran").exists()
    read_corpus(tmp_path, allow_commands=tmp_path / "output")
    assert (tmp_path / "ran").exists()


def test_kaldi_takes_the_first_channel_unless_the_pipe_mixes_or_picks(tmp_path):
    entries = ["a.wav", "sox a.wav -t wav - |", "sox a.wav -c 1 -t wav - |", "sox a.wav -t wav - remix 2 |"]
    scp = "".join(f"r{number} {entry}\n" for number, entry in enumerate(entries))
    lay_out(tmp_path, {"a.wav": "", "wav.scp": scp})
    assert read_corpus(tmp_path, labelled=False)["channel"] == ["0", "0", "", "1"]
    lay_out(tmp_path, {"segments": "u r0 0 1 1\nv r3 0 -1 0\n"})
    assert read_corpus(tmp_path, labelled=False)["channel"] == ["1", "1"]


def test_lre22_names_its_files_in_file_name(tmp_path):
    metadata = "file_name\tlanguage_code\tsession_id\tduration_sec\nlre22_dev_a\tafr-afr\t77\t12.5\n"
    lay_out(tmp_path, {"metadata/lre22_dev_metadata.tsv": metadata, "data/dev/lre22_dev_a.sph": ""})
    expected = [("lre22_dev_a", "afr-afr", "dev", "77", "")]
    assert rows(tmp_path, "id", "language", "split", "speaker", "end") == expected
    lay_out(tmp_path, {"docs/lre22_dev_key.tsv": "segmentid\tlanguage_code\nlre22_dev_a.sph\tafr-afr\n"})
    assert rows(tmp_path, "id", "language", "split", "speaker", "end") == expected


def test_a_voxlingua_video_stays_in_one_split(tmp_path):
    clips = [
        f"{language}/-{language}__video{video}__U__S{clip}---00{clip}0.000-00{clip}9.000.wav"
        for language in ("de", "fr")
        for video in range(5)
        for clip in range(4)
    ]
    corpus = with_splits(read_corpus(lay_out(tmp_path, dict.fromkeys(clips, ""))), 0, 0.15, 0.15)
    assert corpus["speaker"][0] == "-de__video0"
    assert len(set(zip(corpus["speaker"], corpus["split"]))) == 10
    lay_out(tmp_path, {"dev/de/abcdefghijk__U__S0---0000.000-0009.000.wav": ""})
    assert set(rows(tmp_path, "language", "split")) == {("de", "train"), ("fr", "train"), ("de", "test")}


@pytest.mark.parametrize("pattern", ["{0}/{1}/1.wav", "{1}/{0}/1.wav", "data/{0}/{1}/1.wav"])
def test_splits_above_or_below_the_languages(pattern, tmp_path):
    lay_out(tmp_path, {pattern.format("train", "de"): "", pattern.format("validation", "fr"): ""})
    assert rows(tmp_path, "language", "split", "speaker") == [("de", "train", ""), ("fr", "dev", "")]


def test_audiofolder(tmp_path, capsys):
    files = {
        "data/train/metadata.csv": "file_name,label,client_id\naudio/1.wav,de,ann\n",
        "data/test/metadata.jsonl": '{"file_name": "2.wav", "language": "fr"}\n',
    }
    lay_out(tmp_path, files | dict.fromkeys(["data/train/audio/1.wav", "data/test/2.wav", "data/3.wav"], ""))
    assert rows(tmp_path, "language", "split", "speaker") == [("de", "train", "ann"), ("fr", "test", "")]
    assert "left out 1 recordings" in capsys.readouterr().err


@pytest.mark.parametrize("metadata", ["file_name,text\nde/1.wav,ja\nfr/2.wav,oui\n", "1|ja|ja\n2|oui|oui\n"])
def test_folders_give_the_labels_that_metadata_lacks(metadata, tmp_path):
    lay_out(tmp_path, {"metadata.csv": metadata, "de/1.wav": "", "fr/2.wav": ""})
    assert rows(tmp_path, "id", "language") == [("1", "de"), ("2", "fr")]


def test_loose_recordings_are_not_dropped_in_silence(tmp_path, capsys):
    lay_out(tmp_path, dict.fromkeys(["de/1.wav", "2.wav"], ""))
    assert len(read_corpus(tmp_path, labelled=False)) == 2
    assert len(read_corpus(tmp_path)) == 1
    assert "left out 1 recordings" in capsys.readouterr().err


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
