import contextlib
import gzip
import json
import random
import zipfile

import pytest
from builders import shared
from hypothesis import given
from hypothesis import strategies as st

from lid.corpora import manifest, text
from lid.corpora.labels import respelled
from lid.corpora.manifest import read_corpus, stream_rows
from lid.corpora.splits import with_splits
from lid.corpora.times import as_seconds
from lid.support.errors import LidError

TURNS = [(0.0, 5.208, "de"), (5.208, 65.5, "fr")]


def turns(path, labelled=True):
    corpus = read_corpus(path, labelled)
    assert {source.path.rpartition("/")[2] for source in corpus.sources()} <= {"a.wav", "a b.wav"}
    return [(source.start, source.end, label) for source, label in zip(corpus.sources(), corpus["language"])]


def written(folder, content, name="m.csv"):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("offset;duration", "0;5.208", "5.208;60.292"),
        ("start;duration", ";5,208", "5,208;60,292"),
        ("start;stop", "0;5.208", "5.208;65.5"),
        ("start_time;end_time", "0;5.208", "5.208;65.5"),
        ("Start Time (s);EndTime", "0;5.208", "5.208;65.5"),
        ("onset;offset", "0;5.208", "5.208;65.5"),
        ("tmin;tmax", "0;5.208", "5.208;65.5"),
        ("start_ms;duration_ms", "0;5208", "5208;60292"),
        ("start;end", "00:00:00.000;00:00:05,208", "0:05.208;1:05.5"),
        ("begin;end", "0s;5208 ms", "5.208 s;1m5.5s"),
        ("start;end;duration", "0;5.208;99", "5.208;65.5;99"),
        ("start;offset;stop", "0;0:00;5.208", "5.208;0:05.208;65.5"),
        ("offset;dur;start_date;end_user", "0;5.208;2024-01-02;ann", "5.208;60.292;2024-01-02;bo"),
    ],
)
def test_every_way_to_give_segments(header, first, second, tmp_path):
    content = f"wav;{header};label\na.wav;{first};de\na.wav;{second};fr\n"
    assert turns(written(tmp_path, content)) == TURNS


@pytest.mark.parametrize(
    ("header", "cells", "cause"),
    [
        ("start_sample,end_sample", "0,48000", "'start_sample' looks like a time"),
        ("start,end_frame", "0,480", "'end_frame' looks like a time"),
        ("start,duration_samples", "0,480", "'duration_samples' looks like a time"),
        ("time", "0:05-0:08", "'time' looks like a time"),
        ("start,offset,duration", "1,2,3", "both look like the start"),
        ("start,stop,duration", "0,48000,3.0", "cannot be seconds"),
        ("start_time,end_time", "soon,later", "line 2: 'start_time' is 'soon'"),
        ("start,end", "00:00:01:12,00:00:02:00", "not a finite number or a time"),
        ("start,end", "0:61,2:00", "not a finite number or a time"),
        ("offset,duration", "3,0", "not after start"),
        ("raw_format", "s17le:8000:1", "raw_format is"),
        ("resample_to", "8", "resample_to is"),
    ],
)
def test_times_are_never_ignored_or_guessed(header, cells, cause, tmp_path):
    with pytest.raises(LidError, match=f"m.csv.*{cause}"):
        read_corpus(written(tmp_path, f"path,language,{header}\na.wav,de,{cells}\n"))


def test_columns_about_other_things_leave_a_row_whole(tmp_path):
    content = (
        "path,lang,duration,speech_duration,timestamp,upload_time,track\na.wav,de,3,3,1700000000,9:30,7\n"
    )
    assert turns(written(tmp_path, content)) == [(0.0, None, "de")]
    assert read_corpus(tmp_path / "m.csv").sources()[0].track is None


@given(st.integers(0, 48 * 3600 * 1000))
def test_clock_times_match_their_seconds(milliseconds):
    minutes, rest = divmod(milliseconds, 60_000)
    for clock in (f"{minutes // 60}:{minutes % 60:02}:{rest / 1000:06.3f}", f"{minutes}:{rest / 1000:06.3f}"):
        assert as_seconds(clock) == milliseconds / 1000


def test_the_reference_manifests_give_the_same_segments():
    names = ("one-file.csv", "offset-duration.csv", "start-stop.csv", "clock.csv", "nemo.jsonl")
    corpora = [read_corpus(shared("faults", name)) for name in names]
    assert len(corpora[0]) == 24
    for corpus in corpora:
        assert corpus["language"] == corpora[0]["language"]
        for column in ("start", "end"):
            assert [*map(float, corpus[column])] == pytest.approx([*map(float, corpora[0][column])], abs=2e-3)


def test_one_long_file_is_split_in_stretches(tmp_path):
    order = random.Random(0).sample(range(200), 200)
    lines = [f"a.wav,{second},{second + 1},{('de', 'fr')[second % 2]}\n" for second in order]
    corpus = with_splits(
        read_corpus(written(tmp_path, "path,start,end,language\n" + "".join(lines))), 0, 0.2, 0.2
    )
    assert len(set(zip(corpus["language"], corpus["split"]))) == 6
    stretches = {(second % 2, second // 20, split) for second, split in zip(order, corpus["split"])}
    assert len(stretches) == 20


def test_enough_recordings_are_never_divided(tmp_path):
    lines = [f"{file}.wav,{second},{second + 1},de\n" for file in range(3) for second in range(5)]
    corpus = read_corpus(written(tmp_path, "path,start,end,language\n" + "".join(lines)))
    assert len(set(corpus.groups())) == 3


NEMO = [
    {"audio_filepath": "a.wav", "duration": 5.208, "label": "de", "text": None},
    {"audio_filepath": "a.wav", "offset": 5.208, "duration": 60.292, "label": "fr", "words": [1, 2]},
]
LINES = "".join(json.dumps(row) + "\n\n" for row in NEMO)


@pytest.mark.parametrize(
    "content",
    [LINES, LINES.encode("utf-16"), gzip.compress(LINES.encode()), json.dumps(NEMO, indent=1)],
    ids=["lines", "utf-16", "gzip", "list"],
)
def test_json(content, tmp_path):
    assert turns(written(tmp_path, content, "m.json")) == TURNS


def test_json_paths_may_start_from_the_recipe(tmp_path):
    written(tmp_path, "", "a.wav")
    assert read_corpus(written(tmp_path, LINES, "data/m.json"))["path"][0] == str(tmp_path / "a.wav")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (LINES + '{"audio_filepath": "b', "line 5: not valid JSON"),
        (LINES + "[1]", "line 5: not a JSON object"),
        (LINES + '{"label": "de"}', "line 5: 'path' is empty"),
        ('{"a": ' + "[" * 100_000, "nested too deeply"),
        ('{"wav": "a.wav"}', "no 'language' column"),
        ("[]", "no rows"),
        (gzip.compress(LINES.encode())[:-9], "damaged or cut short"),
        (b"\xd0\xcf\x11\xe0 and more", "Save it as plain .xlsx"),
        (b"PK\3\4 and more", "not a readable workbook"),
    ],
    ids=range(9),
)
def test_bad_files_name_the_cause(content, cause, tmp_path):
    with pytest.raises(LidError, match=f"m.csv.*{cause}"):
        read_corpus(written(tmp_path, content))


def test_the_limit_counts_unpacked_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_TABLE_BYTES", 1 << 20)
    members = gzip.compress(b"path,language\n") + gzip.compress(b"a,de\n" * 100_000) * 3
    for path in (written(tmp_path, members), workbook(tmp_path, [["path", "x" * (1 << 20)]])):
        with pytest.raises(LidError, match="unpacks to something larger than the limit"):
            read_corpus(path)


@pytest.mark.parametrize("name", ["m.csv", "m.jsonl", "files.txt"])
def test_parts_hold_the_rows_of_the_whole(name, tmp_path, monkeypatch):
    monkeypatch.setattr(manifest, "_PART_ROWS", 700)
    monkeypatch.setattr(text, "_BLOCK", 999)
    numbers = range(2500)
    content = {
        "m.csv": "File,Note\r\n" + "".join(f'{n}.wav,"ü\r\n{n}"\r\n' for n in numbers),
        "m.jsonl": "".join(
            json.dumps({"File": f"{n}.wav"} | ({"Note": n} if n > 2000 else {})) + "\n" for n in numbers
        ),
        "files.txt": "".join(f"audio {n}.wav\n" for n in numbers),
    }
    path = written(tmp_path, content[name], name)
    whole = read_corpus(path, labelled=False)
    parts = list(stream_rows(path))
    assert [len(sources) for _, sources in parts] == [700, 700, 700, 400]
    assert [source for _, sources in parts for source in sources] == whole.sources()
    assert {tuple(own) for own, _ in parts} == {("path",) if name == "files.txt" else ("File", "Note")}
    if name == "m.csv":
        assert whole["Note"] == [f"ü\n{n}" for n in numbers]


def test_a_table_of_one_column(tmp_path):
    corpus = read_corpus(written(tmp_path, "path\naudio 1.wav\nb.wav\n"), labelled=False)
    assert corpus["id"] == ["audio 1", "b"]


def workbook(folder, rows, extra=""):
    """The least that Excel opens. A cell that starts with ``<`` is its own XML; style 1 is a clock."""

    def cell(place, value):
        if not isinstance(value, str):
            return f'<c r="{place}" s="{int(0 < value < 0.01)}"><v>{value}</v></c>'
        if value.startswith("<"):
            return f'<c r="{place}">{value}</c>'
        return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'

    cells = ""
    for number, row in enumerate(rows, start=2):
        filled = "".join(cell(f"{column}{number}", value) for column, value in zip("BCDEF", row))
        cells += f'<row r="{number}">{filled}</row>'
    sheets = '<sheets><sheet name="S" r:id="r"/></sheets>'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    links = '<Relationships><Relationship Id="r" Type="{}" Target="{}"/></Relationships>'
    members = {
        "_rels/.rels": links.format(f"{kinds}/officeDocument", "xl/workbook.xml"),
        "xl/workbook.xml": f'<workbook xmlns:r="{kinds}">{sheets}</workbook>',
        "xl/_rels/workbook.xml.rels": links.format(f"{kinds}/worksheet", "worksheets/s.xml"),
        "xl/styles.xml": '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="46"/></cellXfs></styleSheet>',
        "xl/worksheets/s.xml": f"<worksheet><sheetData>{cells}{extra}</sheetData></worksheet>",
    }
    with zipfile.ZipFile(folder / "m.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return folder / "m.xlsx"


SHEET = [["Our corpus"], ["ID", "File", "Start", "End", "Language"], [7, "a.wav", 0, 5.208, "de"]]


def test_a_workbook_with_a_clock_and_a_saved_formula(tmp_path):
    path = workbook(tmp_path, [*SHEET, [8, "a.wav", "<f>1+1</f><v>5.208</v>", 65.5 / 86_400, "fr"]])
    assert turns(path) == TURNS
    assert read_corpus(path)["id"] == ["7", "8"]


def test_a_formula_is_not_evaluated(tmp_path):
    with pytest.raises(LidError, match="line 5: 'start' is a formula with no saved value"):
        read_corpus(workbook(tmp_path, [*SHEET, [8, "a.wav", "<f>1+1</f><v/>", 9, "fr"]]))


def test_a_stray_cell_far_away_is_refused(tmp_path):
    with pytest.raises(LidError, match="Delete stray cells"):
        read_corpus(workbook(tmp_path, SHEET, '<row r="60000"><c r="ZZZ60000"><v>1</v></c></row>'))


RTTM = "SPEAKER a_b 1 0 5.208 <NA> <NA> de <NA> <NA>\nSPEAKER a_b 1 5.208 60.292 <NA> <NA> fr <NA> <NA>\n"
AUDACITY = "0,000\t5,208\tde\n\\\t100\t4000\n5.208\t65.5\tfr\n70\t70\tcough\n71\t72\tunknown\n73\t74\t\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [("all.rttm", RTTM), ("a b.txt", AUDACITY), ("a b-labels.txt", "0,5.208,de\n5.208,65.5,fr\n")],
)
def test_timelines_beside_their_audio(name, content, tmp_path):
    written(tmp_path, "Notes", "README.txt")
    path = written(tmp_path, content, name)
    with pytest.raises(LidError, match="no audio named"):
        read_corpus(path)
    written(tmp_path, "", "a b.wav")
    assert turns(path) == turns(tmp_path) == TURNS
    written(tmp_path, "", "a b.mp3")
    with pytest.raises(LidError, match="Keep one"):
        read_corpus(path)


def test_rttm_channels_and_tracks(tmp_path):
    written(tmp_path, "", "audio/a.wav")
    places = ("a 1", "a 2", "a-track1 1")
    written(tmp_path, "".join(f"SPEAKER {place} 0 1 <NA> <NA> de\n" for place in places), "rttm/a.rttm")
    sources = read_corpus(tmp_path).sources()
    assert [(source.channel, source.track) for source in sources] == [(0, None), (1, None), (None, 1)]


def test_speakers_turns_do_not_replace_the_folders_labels(tmp_path, capsys):
    for language in ("de", "fr"):
        written(tmp_path, "", f"{language}/a.wav")
        written(tmp_path, "SPEAKER a 1 0 1 <NA> <NA> ann <NA> <NA>\n", f"{language}/a.rttm")
    assert turns(tmp_path) == [(0.0, None, "de"), (0.0, None, "fr")]
    assert "the folders give the labels" in capsys.readouterr().err


def test_a_stray_timeline_does_not_replace_the_folders(tmp_path):
    for name in ("de/a.wav", "de/b.wav", "fr/c.wav"):
        written(tmp_path, "", name)
    written(tmp_path, "0\t1\tnl\n", "de/a.txt")
    assert read_corpus(tmp_path)["language"] == ["de", "de", "fr"]


def test_labels_are_merged_and_said_unless_turned_off(tmp_path, capsys):
    labels = ["German", "German", "de", "deu", "en-us", "en-uk", "fra", "French", "French"]
    path = written(
        tmp_path, "path,language\n" + "".join(f"{n}.wav,{label}\n" for n, label in enumerate(labels))
    )
    assert read_corpus(path)["language"] == ["de"] * 4 + ["en-us", "en-uk"] + ["French"] * 3
    assert "German and deu as de, fra as French" in capsys.readouterr().err
    assert read_corpus(path, merge_labels=False)["language"] == labels
    assert respelled(["French", "de", "nl"], ["de", "fr"], "key") == ["fr", "de", "nl"]
    assert "French as fr" in capsys.readouterr().err


@pytest.mark.parametrize("place", [("speech", "world.tsv"), ("accents", "accents.tsv")])
def test_the_benchmarks_keep_their_labels(place):
    path = shared(*place)
    written_labels = [line.split("\t")[2] for line in path.read_text("utf-8").rstrip("\n").split("\n")[1:]]
    assert read_corpus(path)["language"] == written_labels


VALUES = st.recursive(
    st.sampled_from([None, "", "a.wav", "file", "MonoCut", "MixedCut", 0, 1.5, -1, 1e400, True]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["path", "cut", "id"]), inner)
    ),
    max_leaves=3,
)
KEYS = "id type path label start offset duration channel recording recording_id supervisions tracks custom"


@given(
    st.lists(st.fixed_dictionaries({}, optional=dict.fromkeys(KEYS.split(), VALUES)), min_size=1, max_size=2)
)
def test_any_json_gives_rows_or_a_message(tmp_path_factory, objects):
    path = written(tmp_path_factory.getbasetemp(), "\n".join(map(json.dumps, objects)), "fuzz/m.jsonl")
    with contextlib.suppress(LidError):
        assert read_corpus(path, labelled=False).sources()
