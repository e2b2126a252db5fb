"""A media library: the sound tracks of files, and their language tags."""

import json

import av
import pytest
from recordings import add_sound, packets
from tones import RATE, spoken

from lid.cli.main import main
from lid.corpora.tables import read_table
from lid.support.languages import iso_639_2


def write_film(path, *tracks):
    """Each track is the language that is spoken, and its tag."""
    with av.open(str(path), "w", format="matroska") as container:
        streams = [add_sound(container, "flac", RATE) for _ in tracks]
        for stream, (_, tag) in zip(streams, tracks):
            stream.metadata["language"] = tag
        for stream, (language, _) in zip(streams, tracks):
            container.mux(packets(stream, spoken((language, 2))))
    return str(path)


@pytest.fixture
def identify(planted, monkeypatch, capsys):
    monkeypatch.setattr("lid.cli.identify.load", lambda *_: planted)

    def run(*arguments, status=0):
        assert main(["identify", *map(str, arguments)]) == status
        return capsys.readouterr().out.splitlines()

    return run


def test_a_track_has_its_tag_and_the_code_of_its_answer(identify, tmp_path):
    film = write_film(tmp_path / "a.mkv", ("de", "eng"), ("fr", "und"))

    def found(*flags):
        return [
            (line["track"], line["track_tag"], line["iso_639_2"])
            for line in map(json.loads, identify(film, "--json", *flags))
        ]

    assert found("--track", "each") == [(0, "eng", "ger"), (1, None, "fre")]
    assert found("--untagged") == found("--track", 1) == [(1, None, "fre")]
    assert identify(film, "--track", 0)[0].endswith("tagged eng, heard ger")
    header, row = identify(film, "--track", 0, "--format", "csv")
    assert (
        header.endswith(",track_tag,iso_639_2")
        and row.endswith(",eng,ger")
        and header.count(",") == row.count(",")
    )


def test_an_archive_gets_a_row_for_each_track_and_may_be_tagged_meanwhile(identify, tmp_path):
    films = tmp_path / "films"
    films.mkdir()
    write_film(films / "a.mkv", ("de", "eng"), ("fr", "und"))
    write_film(films / "b.mkv", ("de", "ger"))

    def labelled(name, *flags, status=0):
        identify("--manifest", films, "--output", tmp_path / name, *flags, status=status)
        rows = read_table(tmp_path / name / "results.tsv", {}, ("path",)).rows()
        return [
            " ".join([row["path"][-5:], row["audio_track"], row["track_tag"], row["iso_639_2"]])
            for row in rows
        ]

    assert labelled("each", "--track", "each") == ["a.mkv 0 eng ger", "a.mkv 1  fre", "b.mkv 0 ger ger"]
    assert labelled("untagged", "--untagged") == ["a.mkv 1  fre"]
    write_film(films / "a.mkv", ("de", "ger"), ("fr", "fre"))
    assert labelled("untagged", "--untagged") == ["a.mkv 1  fre"]
    identify("--manifest", films, "--output", tmp_path / "none", "--untagged")
    assert len((tmp_path / "none" / "results.tsv").read_text().splitlines()) == 1
    (films / "c.mkv").write_text("no film")
    assert labelled("broken", "--untagged", status=1) == ["c.mkv   "]


def test_the_codes_are_those_of_the_standard():
    codes = {
        "de": "ger",
        "nl": "dut",
        "zh": "chi",
        "yue": "chi",
        "jw": "jav",
        "en-us": "eng",
        "haw": "haw",
        "dialect 7": None,
    }
    assert {label: iso_639_2(label) for label in codes} == codes
