"""Corpora as they are downloaded."""

import json
import zipfile
from pathlib import Path

import pyarrow
import pyarrow.parquet
import pytest
from packing import write_parquet, write_tar

from lid.audio.decode import opened
from lid.corpora.labels import respelled
from lid.corpora.manifest import read_corpus
from lid.support.errors import LidError

VIDEO = "{}__U__S1---0001.000-0009.500.wav"


def clips(*names):
    """A clip's bytes are its file's name."""
    return [(name, Path(name).name.encode()) for name in names]


def rows(location, *columns):
    """Each clip's bytes, with its cells."""
    corpus = read_corpus(location)
    found = {}
    for source, *cells in zip(corpus.sources(), *(corpus[name] for name in columns)):
        with opened(source) as content:
            found[content.read(0, 99).decode()] = " ".join(cells)
    assert len(found) == len(corpus)
    return found


def write_zip(path, *names):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in clips(*names):
            archive.writestr(name, data)


def test_parquet_with_class_numbers_and_splits_in_its_names(tmp_path):
    write_parquet(
        tmp_path / "data/train-00000-of-00001.parquet", clips("a.wav", "b.wav"), label=["de", "fr"], id=[7, 7]
    )
    write_parquet(tmp_path / "data/validation-00000-of-00001.parquet", clips("c.wav"), label=["fr"], id=[8])
    (tmp_path / "sample.wav").touch()
    expected = {"a.wav": "a de train", "b.wav": "b fr train", "c.wav": "c fr dev"}
    assert rows(tmp_path, "id", "language", "split") == expected
    assert rows(tmp_path / "data/validation-00000-of-00001.parquet", "language", "split") == {
        "c.wav": "fr dev"
    }


def test_parquet_in_a_folder_for_each_language_and_split(tmp_path, capsys):
    for place, name in {"deu_Latn/train": "a", "deu_Latn/other": "b", "fra_Latn/test": "c"}.items():
        write_parquet(tmp_path / place / "0000.parquet", [(None, name.encode())], path=["/home/x/clip.mp3"])
    assert rows(tmp_path, "language", "split") == {"a": "deu_Latn train", "c": "fra_Latn test"}
    assert "beside the splits" in capsys.readouterr().err


def test_parquet_that_only_lists_files_is_a_table(tmp_path):
    (tmp_path / "a.wav").write_bytes(b"a")
    pyarrow.parquet.write_table(
        pyarrow.table({"file_name": ["a.wav"], "Lang": ["de"]}), tmp_path / "metadata.parquet"
    )
    assert rows(tmp_path, "language") == rows(tmp_path / "metadata.parquet", "language") == {"a": "de"}


@pytest.mark.parametrize(
    "note",
    [
        (".json", '{"lang": "%s", "start": 752.6, "more": [1]}'),
        (".txt", "%s\n"),
        (".cls", "%s"),
        (".language_id", "%s"),
    ],
)
def test_webdataset_with_a_label_beside_each_clip(note, tmp_path):
    labels = {"a": "de", "b": "de", "c.1": "fr", "d": "fr"}
    notes = [(name + note[0], (note[1] % label).encode()) for name, label in labels.items()]
    write_tar(tmp_path / "train/shard-000000.tar", [*clips("a.wav", "b.audio.flac", "c.1.wav"), *notes[:3]])
    write_tar(tmp_path / "dev/shard-000000.tar", [notes[3], *clips("d.mp3")])
    expected = {"a.wav": "de train ", "b.audio.flac": "de train ", "c.1.wav": "fr train ", "d.mp3": "fr dev "}
    assert rows(tmp_path, "language", "split", "start") == expected


def test_webdataset_with_languages_for_folders_and_transcripts_for_notes(tmp_path):
    for language, text in (("de", "ja"), ("fr", "oui")):
        write_tar(
            tmp_path / "train" / language / "000000.tar",
            [*clips(f"{language}.wav"), (f"{language}.txt", text.encode())],
        )
    assert rows(tmp_path, "language", "split", "text") == {"de.wav": "de train ja", "fr.wav": "fr train oui"}


def test_voxlingua_as_its_zip_files(tmp_path):
    first, second, third = (VIDEO.format(letter * 11) for letter in "abc")
    write_zip(tmp_path / "de.zip", f"de/{first}")
    write_zip(tmp_path / "fr.zip", second)
    write_zip(tmp_path / "dev.zip", f"fr/{third}")
    expected = {first: f"de train {'a' * 11}", second: f"fr train {'b' * 11}", third: f"fr test {'c' * 11}"}
    assert rows(tmp_path, "language", "split", "speaker") == expected


def test_one_zip_file_of_a_whole_folder(tmp_path):
    write_zip(tmp_path / "talks.zip", "my talks/de/anna/a.wav", "my talks/fr/luc/b.wav", "my talks/notes.pdf")
    assert rows(tmp_path / "talks.zip", "language", "speaker") == {
        "a.wav": "de de/anna",
        "b.wav": "fr fr/luc",
    }


def test_a_table_may_name_members(tmp_path):
    write_zip(tmp_path / "a.zip", "x/a.wav")
    (tmp_path / "list.csv").write_text("path,language\na.zip/x/a.wav,de\n")
    assert rows(tmp_path / "list.csv", "language") == {"a.wav": "de"}


def test_fleurs_with_its_audio_in_gzipped_tars(tmp_path, capsys):
    folder = tmp_path / "data" / "de_de"
    write_tar(folder / "audio/train.tar.gz", clips("train/2.wav", "train/1.wav"), "w:gz")
    (folder / "train.tsv").write_text("".join(f"9\t{n}.wav\tJa.\tja {n}\n" for n in (1, 2, 3)))
    found = rows(tmp_path, "language", "split", "text")
    assert list(found.items()) == [("2.wav", "de_de train ja 2"), ("1.wav", "de_de train ja 1")]
    assert "left out 1 listed" in capsys.readouterr().err


def test_common_voice_from_the_hub_and_from_mozilla(tmp_path):
    header = "client_id\tpath\tsentence\n"
    tables = {
        f"{split}.tsv": f"{header}s-{split}\t{split}.mp3\tja\n"
        for split in ("train", "dev", "test", "validated")
    }
    for name, text in tables.items():
        (tmp_path / "hub/transcript/de").mkdir(parents=True, exist_ok=True)
        (tmp_path / "hub/transcript/de" / name).write_text(text)
        split = name[:-4]
        write_tar(tmp_path / f"hub/audio/de/{split}/de_{split}_0.tar", clips(f"de_{split}_0/{split}.mp3"))
    inside = [(f"cv-corpus-17/de/{name}", text.encode()) for name, text in tables.items()]
    inside += clips(*(f"cv-corpus-17/de/clips/{name[:-4]}.mp3" for name in tables))
    write_tar(tmp_path / "cv-corpus-17-de.tar.gz", inside, "w:gz")
    expected = {f"{split}.mp3": f"de {split} s-{split}" for split in ("train", "dev", "test")}
    for name in ("hub", "cv-corpus-17-de.tar.gz"):
        assert rows(tmp_path / name, "language", "split", "speaker") == expected


def test_espnets_parent_of_kaldi_folders(tmp_path):
    for folder, names in {"train_all": "ab", "dev_x": "b", "local": "c"}.items():
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "wav.scp").write_text("".join(f"{name} {tmp_path / name}\n" for name in names))
        (tmp_path / folder / "utt2lang").write_text("".join(f"{name} deu\n" for name in names))
        for name in names:
            (tmp_path / name).write_text(name)
    assert rows(tmp_path, "split") == {"a": "train", "b": "dev"}


def test_a_damaged_shard_is_named_and_the_others_are_read(tmp_path, capsys):
    write_zip(tmp_path / "de.zip", "a.wav")
    write_parquet(tmp_path / "fr.parquet", clips("b.wav"))
    for name in ("de.zip", "fr.parquet"):
        (tmp_path / f"cut-{name}").write_bytes((tmp_path / name).read_bytes()[:-9])
    assert rows(tmp_path, "language") == {"a.wav": "de", "b.wav": "fr"}
    warnings = capsys.readouterr().err
    assert "cut-de.zip" in warnings and "cut-fr.parquet" in warnings
    with pytest.raises(LidError, match=r"cut-de\.zip: .*Fetch it again"):
        read_corpus(tmp_path / "cut-de.zip")


def test_what_cannot_be_read_in_place_is_refused_with_the_remedy(tmp_path):
    with pytest.raises(LidError, match=r"a\.tar\.xz: .*Decompress it"):
        read_corpus(write_tar(tmp_path / "a.tar.xz", clips("a.wav"), "w:xz"))
    with pytest.raises(LidError, match="none of its members is named as audio"):
        read_corpus(write_tar(tmp_path / "b.tar", clips("a.audio.pth")))


def test_labels_with_a_script_or_a_name_are_ordinary(tmp_path):
    assert respelled(["deu_Latn", "fr: French", "srp_Latn", "cmn_Hans"], ["de", "fr", "sr", "zh"], "") == [
        "de",
        "fr",
        "sr",
        "zh",
    ]
    write_parquet(tmp_path / "a.parquet", clips("a", "b", "c"), label=["deu_Latn", "de: German", "de"])
    assert set(read_corpus(tmp_path)["language"]) == {"de"}


def test_a_labelling_folder_keeps_the_sure_answers_of_the_commoner_languages(tmp_path, capsys):
    answers = [("de", 0.9)] * 10 + [("de", 0.89), ("fr", 0.99), ("", "")]
    lines = [
        f"clips/{n}.wav\ten\t{said}\t{probability}\t\t8.0\n" for n, (said, probability) in enumerate(answers)
    ]
    (tmp_path / "results.tsv").write_text(
        "path\tlanguage\tidentified\tprobability\treason\tduration\n" + "".join(lines)
    )
    plan = {
        "rows": {"manifest": "/crawl/files.tsv", "columns": ["path", "language"]},
        "flags": {"channel": 1},
    }
    (tmp_path / "labelling.json").write_text(json.dumps(plan))
    corpus = read_corpus(tmp_path)
    assert corpus["path"] == [f"/crawl/clips/{n}.wav" for n in range(10)]
    assert {*corpus["language"], *corpus["channel"]} == {"de", "1"}
    assert (
        "1 with no language, 1 under data.min_probability=0.9, and 1 in languages" in capsys.readouterr().err
    )


def test_an_unreadable_pack_beside_loose_recordings_is_passed_over(tmp_path, capsys):
    for name in ("de/a.wav", "fr/b.wav"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_bytes(Path(name).name.encode())
    (tmp_path / "backup.zip").write_text("not a zip file")
    assert rows(tmp_path, "language") == {"a.wav": "de", "b.wav": "fr"}
    assert "backup.zip" in capsys.readouterr().err
