import contextlib
import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lid.corpora.manifest import read_corpus
from lid.corpora.tables import read_table, write_table
from lid.evaluation.score_files import Scores
from lid.support.errors import LidError

ROWS = [
    ["id", "path", "language", "start", "text"],
    ["007", "a/ü.wav", "no", "1.5", "café"],
    ["1e3", "b.wav", "nan", "0", ""],
    ["x", "c.wav", "NA", "", "hi"],
]


def text(rows=ROWS, separator="\t", end="\n"):
    return "".join(separator.join(row) + end for row in rows)


VARIANTS = {
    "comma": text(separator=",").encode(),
    "semicolon, decimal comma": text(separator=";").replace("1.5", "1,5").encode(),
    "quoted": text([[f'"{cell}"' for cell in row] for row in ROWS], ",").encode(),
    "bom, crlf": text(end="\r\n").encode("utf-8-sig"),
    "utf-16": text().encode("utf-16"),
    "utf-16 with no mark": text().encode("utf-16-be"),
    "windows-1252": text().encode("cp1252"),
    "utf-8 with a stray byte": text().encode().replace("é".encode(), b"\xe9"),
    "header case": text([[f" {name.upper()}" for name in ROWS[0]], *ROWS[1:]]).encode(),
    "title and blank rows": ("Our corpus, path and language\n\n" + text(end="\n\t\t\t\t\n\n")).encode(),
    "markdown fence": f"```tsv\n{text()}```\n".encode(),
    "full-width digits": text().replace("1.5", "１．５").encode(),
    "backslashes": text().replace("/", "\\").encode(),
    "empty columns": text(end="\t\t\n").encode(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_spreadsheet_variants_read_as_the_clean_file(name, tmp_path):
    (tmp_path / "m.csv").write_bytes(VARIANTS[name])
    assert read_corpus(tmp_path / "m.csv").columns == {
        "id": ["007", "1e3", "x"],
        "path": [str(tmp_path / path) for path in ("a/ü.wav", "b.wav", "c.wav")],
        "language": ["no", "nan", "NA"],
        "start": ["1.5", "0.0", ""],
        "text": ["café", "", "hi"],
    }


def test_a_quotation_mark_swallows_no_rows(tmp_path):
    texts = ['"Hello, he said', "plain", 'the end"', '"Yes," she said', '5" tall']
    (tmp_path / "m.tsv").write_text(
        text([["path", "language", "text"], *([f"{n}.wav", "en", t] for n, t in enumerate(texts))])
    )
    assert read_corpus(tmp_path / "m.tsv")["text"] == texts


def test_a_column_of_remarks_is_not_a_language(tmp_path):
    (tmp_path / "s.csv").write_text("SegmentID;de;nl;Remarks\n007;-1,5;2;checked\n")
    scores = Scores.read(tmp_path / "s.csv")
    assert (scores.ids, scores.languages, scores.values.tolist()) == (["007"], ["de", "nl"], [[-1.5, 2]])


def test_a_cell_may_span_lines(tmp_path):
    (tmp_path / "m.csv").write_text('path,language,text\na.wav,en,"one\ntwo"\nb.wav,de,three\n')
    assert read_corpus(tmp_path / "m.csv")["text"] == ["one\ntwo", "three"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("path\tspeaker\na\tb\n", "no 'language' column"),
        ("id\tpath\tlanguage\n1\ta\tde\n1\tb\ten\n", "line 3: duplicate id '1' .also on line 2"),
        ("path\tlanguage\na\t\n", "line 2: 'language' is empty"),
        ("path\tlanguage\tsplit\na\tde\tholdout\n", "split is 'holdout'"),
        ("path\tlanguage\tstart\tend\na\tde\t3\t2\n", "not after start"),
        ("path\tlanguage\tstart\na\tde\tnan\n", "not a finite number"),
        ("path,language\na,de,extra\n", "3 cells"),
        ("path,language\n", "no rows"),
        ("", "empty"),
        ("x" * (1 << 21), "limit"),
    ],
    ids=range(10),
)
def test_mistakes_name_the_file_and_cause(content, cause, tmp_path):
    (tmp_path / "m.tsv").write_text(content)
    with pytest.raises(LidError, match=f"m.tsv.*{cause}"):
        read_corpus(tmp_path / "m.tsv")


CELLS = (
    st.text(st.sampled_from("ab=+-@'\",;\t ü\\#"), min_size=1, max_size=8)
    .map(str.strip)
    .filter(lambda cell: cell.strip('"\t '))
)


@given(st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=5))
def test_written_text_comes_back_and_is_never_a_formula(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round.tsv"
    write_table(path, ["first", "second"], rows)
    cells = [cell for row in csv.reader(path.read_text("utf-8").splitlines(), delimiter="\t") for cell in row]
    assert not any(cell.startswith(tuple("=+-@")) for cell in cells)
    assert list(zip(*read_table(path, {}, ["first", "second"]).columns.values())) == rows


@given(
    st.sampled_from([b"", b"path,language,start,end,channel,split\n", b"segmentid\ta\tb\n"]),
    st.binary(max_size=60) | st.text(st.sampled_from('a1.,;\t\n\r" -e~/\\'), max_size=60).map(str.encode),
)
def test_any_bytes_give_a_table_or_a_message(tmp_path_factory, head, body):
    path = tmp_path_factory.getbasetemp() / "fuzz.tsv"
    path.write_bytes(head + body)
    with contextlib.suppress(LidError):
        corpus = read_corpus(path)
        assert len(corpus.sources()) == len(corpus["language"]) > 0
    with contextlib.suppress(LidError):
        scores = Scores.read(path)
        assert scores.values.shape == (len(scores.ids), len(scores.languages))
