"""identify, evaluate, extract and fuse."""

import io
import json
import shutil
import sys
from pathlib import Path

import kaldiio
import numpy as np
import pytest
import soundfile
import soxr
from builders import TINY_PHONES

import lid
from lid.cli.main import main
from lid.core.registry import stage_class
from lid.corpora.corpus import Corpus
from lid.corpora.tables import write_table
from lid.evaluation.score_files import Scores


@pytest.fixture
def identify(model, capsys):
    def run(*arguments, status=0):
        capsys.readouterr()
        assert main(["identify", "--model", str(model), *map(str, arguments)]) == status
        return capsys.readouterr().out.splitlines()

    return run


def speech(corpus, language):
    return np.concatenate(
        [
            soundfile.read(path)[0]
            for path in corpus.where(name == language for name in corpus["language"])["path"]
        ]
    )


def test_one_recording_saved_in_many_ways_gets_one_answer(identify, corpus, tmp_path):
    wave = soundfile.read(corpus.split("test")["path"][0])[0] * 0.8
    forms = {
        "0.wav": (wave, 16_000, "PCM_16"),
        "stereo.wav": (np.stack([wave, wave], 1), 16_000, "PCM_24"),
        "one silent.wav": (np.stack([0 * wave, wave], 1), 16_000, "PCM_16"),
        "[44], ä.mp3": (soxr.resample(wave, 16_000, 44_100), 44_100, "FLOAT"),
        "48.wav": (soxr.resample(wave, 16_000, 48_000), 48_000, "PCM_16"),
        "quiet.wav": (wave / 10, 16_000, "PCM_16"),
    }
    for name, (samples, rate, kind) in forms.items():
        soundfile.write(tmp_path / name, samples, rate, kind, format="WAV")
    first, *others = map(json.loads, identify("--json", tmp_path))
    assert first["language"] == "de"
    assert len(others) == 5
    assert all(other["probabilities"] == pytest.approx(first["probabilities"], abs=0.01) for other in others)


def test_bad_files_cost_only_themselves(identify, corpus, tmp_path):
    (tmp_path / "empty.wav").touch()
    soundfile.write(tmp_path / "silent.wav", np.zeros(16_000), 16_000)
    broken, silent, good = map(
        json.loads,
        identify("--json", tmp_path / "empty.wav", tmp_path / "silent.wav", corpus["path"][0], status=1),
    )
    assert "empty" in broken["error"]
    assert (silent["language"], silent["reason"]) == (None, "no speech")
    assert list(good) == [
        "path",
        "language",
        "probability",
        "probabilities",
        "speech_seconds",
        "heard_seconds",
        "warnings",
        "duration",
    ]


def test_a_list_of_languages(identify, refused, model, corpus):
    german = corpus["path"][0]
    for name in ("DE", "deu", "de-AT", "German"):
        found = json.loads(identify("--json", "--languages", f"{name},en", german)[0])
        assert list(found["probabilities"]) == ["de", "en"]
        assert sum(found["probabilities"].values()) == pytest.approx(1)
    assert "not one of the listed" in identify("--languages", "es,fi", german)[0]
    assert json.loads(identify("--json", "--force", "--languages", "es,fi", german)[0])["language"] in (
        "es",
        "fi",
    )
    assert identify("--top", "3", german)[0].count("%") == 3
    assert "de (German)" in refused("identify", "--model", model, "--languages", "Germn", german)


def test_timeline(identify, corpus, tmp_path):
    first, second = speech(corpus, "de")[: 15 * 16_000], speech(corpus, "fr")[: 15 * 16_000]
    soundfile.write(tmp_path / "a b.wav", np.concatenate([first, second, np.zeros(96_000), second]), 16_000)
    spans = json.loads(identify("--json", "--timeline", tmp_path / "a b.wav")[0])["timeline"]
    heard = [
        [span["language"] for span in spans if span["start"] < at < span["end"]] for at in (13, 17, 33, 38)
    ]
    assert heard == [["de"], ["fr"], [], ["fr"]]
    assert identify("--format", "rttm", tmp_path / "a b.wav")[1].split()[1::6] == ["a_b", "fr"]
    assert identify("--format", "audacity", "--plot", tmp_path / "t.png", tmp_path / "a b.wav")[0].endswith(
        "\tde"
    )
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")


def test_a_long_recording_scores_alike_in_identify_and_extract(model, corpus, manifest, tmp_path):
    soundfile.write(tmp_path / "long.wav", np.resize(speech(corpus, "es"), 250 * 16_000), 16_000)
    long = manifest(Corpus("", {"id": ["long"], "path": [str(tmp_path / "long.wav")]}))
    for what in ("scores", "features"):
        assert main(["extract", f"checkpoint={model}", long, f"what={what}", f"output_dir={tmp_path}"]) == 0
    expected = [*lid.load(model).identify(tmp_path / "long.wav").log_likelihoods.values()]
    np.testing.assert_allclose(np.load(tmp_path / "scores.npz")["long"], expected, atol=1e-3)
    times = np.load(tmp_path / "features_times.npz")["long"]
    assert (np.diff(times) > 0).all()
    assert 248 < times[-1] < 250


def test_extract_as_npz_and_ark(model, corpus, manifest, refused, tmp_path):
    for kind in ("npz", "ark"):
        assert (
            main(["extract", f"checkpoint={model}", manifest(), f"format={kind}", f"output_dir={tmp_path}"])
            == 0
        )
    npz, scp = np.load(tmp_path / "embeddings.npz"), kaldiio.load_scp(str(tmp_path / "embeddings.scp"))
    assert list(npz) == list(scp) == corpus["id"]
    np.testing.assert_array_equal(npz[corpus["id"][3]], scp[corpus["id"][3]])
    assert "has no attention" in refused("extract", f"checkpoint={model}", "what=attention")


def test_extract_reuses_the_features_of_training(train, corpus, manifest, tmp_path, monkeypatch):
    mixed = corpus.take(np.random.default_rng(0).permutation(len(corpus)))
    checkpoint = train(manifest(mixed)) / "model.ckpt"
    monkeypatch.setattr(stage_class("cepstra"), "forward", None)
    assert (
        main(
            ["extract", f"checkpoint={checkpoint}", manifest(mixed), "what=scores", f"output_dir={tmp_path}"]
        )
        == 0
    )
    exported, tested = (Scores.read(folder / "scores.tsv") for folder in (tmp_path, checkpoint.parent))
    assert exported.ids == mixed["id"]
    np.testing.assert_allclose(exported.rows(tested.ids, "").values, tested.values, atol=1e-5)


def test_showing_the_config_of_a_sweep_is_refused(refused):
    assert "Leave out -m" in refused("train", "-m", "--cfg", "job")


def test_attention_lies_at_the_times_of_the_recording(train, corpus, manifest, tmp_path):
    wave = np.concatenate([np.zeros(80_000), soundfile.read(corpus["path"][0])[0]])
    soundfile.write(tmp_path / "late.wav", wave, 16_000)
    late = manifest(Corpus("", {"id": ["late"], "path": [str(tmp_path / "late.wav")], "start": ["2"]}))
    checkpoint = train("system=x-blstm", *TINY_PHONES) / "model.ckpt"
    for what in ("attention", "segments"):
        assert (
            main(["extract", f"checkpoint={checkpoint}", late, f"what={what}", f"output_dir={tmp_path}"]) == 0
        )
    weights, times, segments = (
        np.load(tmp_path / f"{name}.npz")["late"] for name in ("attention", "attention_times", "segments")
    )
    assert weights.sum() == pytest.approx(1)
    assert len(weights) == len(times) == len(segments)
    assert 5 < times.min() < times.max() < len(wave) / 16_000
    assert "Attention over a spectrogram" in (checkpoint.parent / "report.html").read_text()


def test_conditions_are_seeded_and_cut_from_the_waveform(model, corpus, manifest, tmp_path):
    (tmp_path / "noise").mkdir()
    shutil.copy(corpus["path"][0], tmp_path / "noise")
    conditions = [
        f"conditions.noise_dir={tmp_path / 'noise'}",
        "conditions.snr_db=[5]",
        "conditions.half_snr_db=[5]",
        "conditions.telephone=true",
    ]
    for name in "ab":
        folders = [f"cache_dir={tmp_path / name / 'cache'}", f"output_dir={tmp_path / name}"]
        assert (
            main(
                [
                    "evaluate",
                    f"checkpoint={model}",
                    manifest(),
                    *conditions,
                    "by=[speaker]",
                    "resamples=10",
                    *folders,
                ]
            )
            == 0
        )
    first, second = (json.loads((tmp_path / name / "metrics.json").read_text()) for name in "ab")
    assert first == second
    assert list(first["conditions"]) == ["1s", "3s", "noise_5db", "half_noise_5db", "telephone"]
    assert list(first["by"]["speaker"]) == ["f4", "m7"]
    wave = soundfile.read(corpus.split("test")["path"][0])[0]
    start = round((len(wave) / 16_000 - 1) / 2, 3)
    cut = lid.load(model).identify(wave[round(start * 16_000) :][:16_000], 16_000)
    np.testing.assert_allclose(
        [*cut.log_likelihoods.values()],
        Scores.read(tmp_path / "a" / "conditions" / "1s.tsv").values[0],
        atol=0.3,
    )


@pytest.fixture
def score_files(tmp_path):
    random, labels, ids = np.random.default_rng(0), np.arange(90) % 3, [f"{n:03}" for n in range(90)]
    first, second = (5 * (np.eye(3)[labels] + random.normal(size=(90, 3))) for _ in range(2))
    Scores(ids, ["de", "id", "no"], first).write(tmp_path / "a.tsv")
    Scores(ids, ["de", "id", "no"], second).write(tmp_path / "b.tsv")
    Scores(ids[::-1], ["NO", "id", "de"], second[::-1, ::-1]).write(tmp_path / "shuffled.tsv")
    Scores(ids[1:], ["de", "id", "no"], second[1:]).write(tmp_path / "short.tsv")
    Scores(ids, ["de", "id", "sv"], second).write(tmp_path / "other.tsv")
    Scores(ids, ["de", "id", "no"], np.where(np.eye(90, 3), -np.inf, second)).write(tmp_path / "infinite.tsv")
    write_table(
        tmp_path / "key.tsv",
        ["segmentid", "language_code", "duration"],
        zip(ids, ["de", "id", "no"] * 30, range(1, 91)),
    )
    return lambda name: str(tmp_path / f"{name}.tsv")


def test_fusing_files_aligns_them_by_name(score_files, capsys):
    for name in ("b", "shuffled"):
        files, key = [score_files("a"), score_files(name)], score_files("key")
        options = [
            "--duration",
            "saturating",
            "--durations",
            key,
            "--jackknife",
            "2",
            "--output",
            score_files(f"fused-{name}"),
        ]
        assert main(["fuse", "--dev", *files, "--test", *files, "--key", key, *options]) == 0
    np.testing.assert_array_equal(
        *(Scores.read(score_files(f"fused-{name}")).values for name in ("b", "shuffled"))
    )
    assert "deviation" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("short", "no score for 1 segments"),
        ("other", "different languages: no"),
        ("infinite", "line 2: 'de' is '-inf'"),
    ],
)
def test_members_that_do_not_match(name, cause, score_files, refused):
    assert cause in refused(
        "fuse", "--dev", score_files("a"), score_files(name), "--key", score_files("key"), "--jackknife", "1"
    )


def test_evaluate_refuses_what_it_cannot_score(score_files, refused, tmp_path):
    assert "no score for 1 segments" in refused(
        "evaluate", f"scores={score_files('short')}", f"key={score_files('key')}"
    )
    assert "not a lid checkpoint" in refused("evaluate", f"checkpoint={score_files('a')}")
    assert "overwritten" in refused(
        "evaluate", f"scores={score_files('a')}", f"key={score_files('key')}", f"output_dir={tmp_path}"
    )
    assert "scores=FILE with key=FILE" in refused("evaluate")


def test_each_channel_of_a_call_from_standard_input(identify, corpus, monkeypatch):
    call = np.stack([speech(corpus, name)[:80_000] for name in ("de", "fr")], axis=1)
    piped = io.BytesIO()
    soundfile.write(piped, call, 16_000, format="WAV")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped.getvalue())))
    found = [*map(json.loads, identify("--json", "--channel", "each", "-"))]
    assert [(one["channel"], one["language"]) for one in found] == [(0, "de"), (1, "fr")]


def test_a_stream_prints_a_line_when_its_answer_changes(identify, corpus, monkeypatch):
    wave = np.concatenate([speech(corpus, name)[: 15 * 16_000] for name in ("de", "fr")])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO((wave * 32767).astype("<i2").tobytes())))
    lines = [*map(json.loads, identify("--json", "--stream", "-"))]
    assert [line["language"] for line in lines if line["seconds"] < 15][-1] == "de"
    assert lines[-1]["language"] == "fr"
    assert len(lines) < 8


def test_one_path_bytes_and_file_objects(model, corpus):
    recogniser, path = lid.load(model), Path(corpus["path"][0])
    (expected,) = recogniser.identify_many(str(path))
    assert (
        recogniser.identify(path.read_bytes())
        == recogniser.identify(io.BytesIO(path.read_bytes()))
        == expected
    )
    np.testing.assert_allclose(
        recogniser.embed(path), lid.extract(recogniser, [{"id": "a", "path": str(path)}])["a"], atol=1e-4
    )
