"""Scoring timelines, and labelling an archive by its spans."""

import csv
import json
import shutil

import numpy as np
import pytest
import soundfile
from builders import ROOT, shared
from pyannote.core import Annotation, Segment, Timeline
from pyannote.metrics.diarization import DiarizationErrorRate
from pyannote.metrics.identification import IdentificationErrorRate
from tones import RATE, spoken

import lid
from lid.cli.main import main
from lid.core import checkpoint
from lid.corpora.manifest import read_corpus
from lid.evaluation.language_error import errors


def rttm(path, *spans):
    lines = (
        f"LANGUAGE {name} 1 {start} {end - start} <NA> <NA> {language} <NA> <NA>\n"
        for name, start, end, language in spans
    )
    path.write_text("".join(lines))
    return path


@pytest.mark.parametrize("collar", [0, 0.25])
@pytest.mark.parametrize("seed", range(8))
def test_the_rates_are_those_of_pyannote(seed, collar):
    random = np.random.default_rng(seed)

    def drawn(names):
        """Languages overlap each other, but not themselves."""
        times = {name: np.sort(random.uniform(0, 60, 6)).reshape(3, 2) for name in names}
        spans = [lid.Span(start, end, name) for name in names for start, end in times[name]]
        annotation = Annotation()
        for number, span in enumerate(spans):
            annotation[Segment(span.start, span.end), number] = span.language
        return spans, annotation

    (reference, true), (answer, said) = drawn("abc"), drawn("abde")
    found = errors(reference, answer, collar).rates()
    whole = Timeline([Segment(0, 60)])
    theirs = IdentificationErrorRate(collar=2 * collar)(true, said, uem=whole, detailed=True)
    parts = [theirs[name] / theirs["total"] for name in ("missed detection", "false alarm", "confusion")]
    assert [found[name] for name in ("missed", "false_alarm", "confusion")] == pytest.approx(parts)
    assert found["language_error_rate"] == pytest.approx(theirs["identification error rate"])
    mapped = DiarizationErrorRate(collar=2 * collar)(true, said, uem=whole)
    assert found["language_error_rate_mapped"] == pytest.approx(mapped)


def test_names_are_compared_as_languages_and_an_absent_recording_is_missed(tmp_path, capsys):
    key = rttm(tmp_path / "ref.rttm", ("a", 0, 6, "German"), ("a", 6, 10, "fra"), ("b", 0, 10, "de"))
    answers = rttm(tmp_path / "hyp.rttm", ("a", 0, 7, "DE"), ("a", 7, 12, "fr"), ("<c>", 0, 1, "fr"))
    assert main(["evaluate", f"scores={answers}", f"key={key}", f"output_dir={tmp_path / 'out'}"]) == 0
    metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
    rates = [metrics[name] for name in ("missed", "false_alarm", "confusion", "language_error_rate")]
    assert rates == pytest.approx([0.5, 0.1, 0.05, 0.65])
    error = capsys.readouterr().err
    assert "has nothing for b" in error
    assert "left out <c>" in error
    assert (tmp_path / "out" / "report.html").read_text().count("<img") == 2


def test_what_cannot_be_measured_is_refused(tmp_path, refused):
    key = f"key={rttm(tmp_path / 'ref.rttm', ('a', 0, 1, 'de'))}"
    assert "share no recording" in refused(
        "evaluate", key, f"scores={rttm(tmp_path / 'b.rttm', ('b', 0, 1, 'de'))}"
    )
    same = f"scores={tmp_path / 'ref.rttm'}"
    assert "leaves none" in refused("evaluate", key, same, "collar=1")
    assert "needs the model" in refused("evaluate", key, same, "languages=[de]")
    assert "line 1" in refused("evaluate", key, f"scores={rttm(tmp_path / 'c.rttm', ('a', 3, 2, 'de'))}")


@pytest.fixture
def archive(planted, tmp_path):
    """Two recordings, their manifest, and the flag for the model."""
    checkpoint.save(planted.engine.chain, tmp_path / "model.ckpt")
    soundfile.write(tmp_path / "mixed.wav", spoken((None, 4), ("de", 12), ("fr", 6)), RATE)
    soundfile.write(tmp_path / "plain.wav", spoken(("it", 9)), RATE)
    (tmp_path / "m.tsv").write_text("path\tstart\nmixed.wav\t4\nplain.wav\t0\n")
    return f"--model={tmp_path / 'model.ckpt'}"


def test_a_checkpoint_and_a_reference_give_what_its_rttm_gives(archive, tmp_path):
    key = rttm(tmp_path / "ref.rttm", ("mixed", 4, 16, "de"), ("mixed", 16, 22, "fr"), ("plain", 0, 9, "de"))
    direct = lid.evaluate(tmp_path / "model.ckpt", output_dir=tmp_path / "out", overrides={"key": key})
    assert direct["language_error_rate"] == pytest.approx(9 / 27, abs=0.02)
    assert direct["language_error_rate_mapped"] < 0.02
    stored = lid.evaluate(overrides={"key": key, "scores": tmp_path / "out" / "timeline.rttm"})
    assert stored["language_error_rate"] == pytest.approx(direct["language_error_rate"])


def rows(path, delimiter="\t"):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter=delimiter))


def test_an_archive_is_labelled_and_cut_by_its_spans(archive, planted, tmp_path):
    out = tmp_path / "out"
    original = (tmp_path / "mixed.wav").read_bytes()
    command = ["identify", archive, f"--manifest={tmp_path / 'm.tsv'}", f"--output={out}", "--timeline"]
    for shard in ("0/2", "1/2"):
        assert main([*command, "--shard", shard]) == 0
    spans = read_corpus(out / "spans.tsv")
    assert spans["language"] == ["de", "fr", "it"]
    assert [source.start for source in spans.sources()] == pytest.approx([4, 16, 0], abs=0.2)
    hours = {row["language"]: 3600 * float(row["speech_hours"]) for row in rows(out / "hours.tsv")}
    assert hours == pytest.approx({"de": 12, "it": 9, "fr": 6}, abs=0.2)
    first = rows(out / "results.tsv")[0]
    assert (first["identified"], float(first["duration"]), bool(first["runner_up"])) == ("de", 18, True)
    assert main([*command, "--format=csv", f"--cut={tmp_path / 'cuts'}"]) == 0
    assert rows(out / "results.csv", ",") == rows(out / "results.tsv")
    cuts = sorted((tmp_path / "cuts").glob("*/*.wav"))
    assert (
        [planted.identify(cut).language for cut in cuts]
        == [cut.parent.name for cut in cuts]
        == ["de", "fr", "it"]
    )
    assert (tmp_path / "mixed.wav").read_bytes() == original


def test_files_are_listed_as_csv_and_cut(archive, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy("plain.wav", "=a,b.wav")
    assert main(["identify", archive, "--format=csv", "=a,b.wav"]) == 0
    (row,) = csv.DictReader(capsys.readouterr().out.splitlines())
    assert (row["path"], row["language"], float(row["duration"])) == ("'=a,b.wav", "it", 9)
    assert main(["identify", archive, "--format=csv", "--cut=.", "mixed.wav"]) == 0
    assert [row["language"] for row in csv.DictReader(capsys.readouterr().out.splitlines())] == ["de", "fr"]
    assert soundfile.info(next(tmp_path.glob("fr/mixed_*.wav"))).duration == pytest.approx(6, abs=0.2)


def test_a_folder_of_format_1_is_finished_with_its_own_columns(tmp_path):
    fixtures = ROOT / "tests" / "fixtures"
    (tmp_path / "m.tsv").write_text("path\n" + f"{fixtures / 'clip.flac'}\n" * 2)
    out = tmp_path / "out"
    command = [
        "identify",
        f"--model={fixtures / 'ivector.ckpt'}",
        f"--manifest={tmp_path / 'm.tsv'}",
        f"--output={out}",
    ]
    assert main([*command, "--shard=0/2"]) == 0
    plan = json.loads((out / "labelling.json").read_text())
    assert plan["flags"] == {}
    (out / "labelling.json").write_text(json.dumps(plan | {"format_version": 1}))
    (out / "progress" / "0.jsonl").write_text('[0, 1, "xx", 0.5, null, 2.0, false, []]\n')
    assert main(command) == 0
    old, new = rows(out / "results.tsv")
    assert list(old) == ["path", "identified", "probability", "reason"]
    assert (old["identified"], bool(new["identified"])) == ("xx", True)


def error_rate(tmp_path, key, answer, **settings):
    """Of two RTTMs, as lines of type, channel, onset, duration and label."""
    for name, lines in (("key", key), ("answer", answer)):
        parts = (line.split(" ", 4) for line in lines)
        text = (
            f"{kind} a {channel} {onset} {length} <NA> <NA> {label} <NA> <NA>\n"
            for kind, channel, onset, length, label in parts
        )
        (tmp_path / f"{name}.rttm").write_text("".join(text))
    files = {"key": tmp_path / "key.rttm", "scores": tmp_path / "answer.rttm"}
    return lid.evaluate(overrides=files | settings)["language_error_rate"]


@pytest.mark.parametrize(
    ("key", "answer", "rate"),
    [
        (["SPEAKER 1 0 10 de-DE", "SPEAKER 1 10 10 de-AT"], ["SPEAKER 1 0 20 de"], 0),
        (["SPEAKER 1 0 10 de", "SPEAKER 1 10 10 de-AT"], ["SPEAKER 1 0 20 de"], 0.5),
        (["SPEAKER 1 0 10 en-GB"], ["SPEAKER 1 0 10 en-US"], 1),
        (["SPEAKER 1 0 10 North Sami"], ["SPEAKER 1 0 10 North Frisian"], 1),
        (["SPEAKER 1 0 10 dialect 1", "SPEAKER 1 10 10 dialect 2"], ["SPEAKER 1 0 20 dialect_1"], 0.5),
        (["SPEAKER 1 0 10 de", "NOSCORE 1 5 10 <NA>"], ["SPEAKER 1 0 4 de", "SPEAKER 1 4 9 fr"], 0.2),
        (["SPEAKER 1 0 10 de", "SPEAKER 2 10 10 fr"], ["SPEAKER 1 0 10 de", "SPEAKER 1 10 10 fr"], 0),
        (["SPEAKER 1 0 10 de", "SPEAKER 1 10 10 fr"], ["SPEAKER 1 0 10 de", "SPEAKER 2 10 10 fr"], 0),
        (["SPEAKER 1 0 10 de", "SPEAKER 2 10 10 fr"], ["SPEAKER 2 0 10 de", "SPEAKER 1 10 10 fr"], 2),
    ],
)
def test_labels_channels_and_unscored_stretches(tmp_path, key, answer, rate):
    assert error_rate(tmp_path, key, answer) == pytest.approx(rate)


def test_no_collar_falls_inside_one_language(tmp_path):
    answer = ["SPEAKER 1 0 4 de", "SPEAKER 1 7 3 de"]
    assert error_rate(tmp_path, ["SPEAKER 1 0 6 de", "SPEAKER 1 5 5 de"], answer, collar=1) == pytest.approx(
        3 / 8
    )


@pytest.mark.parametrize("name", ["key", "key-no-newline", "key-two-boms", "key-two-types", "key-nfd"])
def test_joined_and_respelled_files_give_the_clean_files_rate(name):
    folder = shared("faults", "rttm")
    metrics = lid.evaluate(overrides={"key": folder / f"{name}.rttm", "scores": folder / "answer.rttm"})
    assert metrics["language_error_rate"] == pytest.approx(5 / 45.25)


@pytest.mark.parametrize(("name", "line"), [("key-typo", 4), ("spaces-key", 1)])
def test_a_line_that_cannot_be_read_is_refused(name, line, refused):
    folder = shared("faults", "rttm")
    assert f"{name}.rttm, line {line}" in refused(
        "evaluate", f"key={folder / name}.rttm", f"scores={folder}/answer.rttm"
    )
