"""What users have stored opens, and no command replaces it by accident."""

import hashlib
import json
import resource
import shutil

import numpy as np
import pytest
import soundfile
from builders import ROOT, bursts

import lid
from lid.audio.decode import Source
from lid.cli.main import main
from lid.corpora.tables import read_table
from lid.evaluation.run import Run
from lid.labelling.cuts import write_cut

FIXTURES = ROOT / "tests" / "fixtures"
RELEASES = ("947553e", "71f6ac4", "9fa449e")
WRITTEN_IN = "/tmp/lid"  # where the releases ran, beside clip.flac and rows.tsv


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_releases_run_is_compared_by_its_own_figures(tmp_path):
    folders = [FIXTURES / "releases" / release / "run" for release in RELEASES]
    assert main(["compare", *map(str, folders), f"--output={tmp_path / 'all.html'}", "--resamples=20"]) == 0
    systems = json.loads((tmp_path / "all.json").read_text())["systems"].values()
    for folder, system in zip(folders, systems, strict=True):
        stored = json.loads((folder / "metrics.json").read_text())
        assert system["mean"]["cprimary"] == stored["cprimary"]
        assert system["mean"]["balanced_accuracy"] == pytest.approx(stored["accuracy"])  # two clips of each
        assert Run.load(folder).metrics["intervals"].items() >= stored["intervals"].items()
        assert lid.load(folder / "model.ckpt").identify(FIXTURES / "clip.flac").language


@pytest.fixture
def begun(tmp_path, monkeypatch):
    """A release's half-labelled folder, as if it had been begun here. It holds its audio's whole path."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(FIXTURES / "clip.flac", tmp_path)
    shutil.copy(FIXTURES / "releases" / "rows.tsv", tmp_path)

    def moved(release, model):
        folder = shutil.copytree(FIXTURES / "releases" / release / f"labelling-{model}", tmp_path / "out")
        rows = (folder / "progress" / "rows").read_text().replace(WRITTEN_IN, str(tmp_path))
        (folder / "progress" / "rows").write_text(rows)
        plan = json.loads((folder / "labelling.json").read_text())
        columns = json.dumps(plan["rows"]["columns"])
        plan["rows"]["digest"] = hashlib.sha256((columns + rows).encode()).hexdigest()[:32]
        (folder / "labelling.json").write_text(json.dumps(plan))
        return folder

    return moved


def label(model, *flags):
    return main(["identify", f"--model={FIXTURES / model}", "--manifest=rows.tsv", "--output=out", *flags])


@pytest.mark.parametrize("release", RELEASES[1:])
@pytest.mark.parametrize(
    ("name", "model", "changes"), [("whisper", "whisper", 1), ("ivector", "ivector.ckpt", 0)]
)
def test_a_releases_labelling_keeps_its_rows_and_is_finished(begun, release, name, model, changes, capsys):
    folder = begun(release, name)
    earlier = [json.loads(line) for line in (folder / "progress" / "0.jsonl").read_text().splitlines()]
    assert label("pooled.ckpt", f"--encoder={FIXTURES / 'whisper'}") == 1
    assert label(model) == 0
    assert capsys.readouterr().err.count("begun with an earlier model. Its 2 rows stay") == changes
    results = read_table(folder / "results.tsv", {}, ()).columns
    assert results["id"] == ["a", "b", "c", "d"]
    for row, _, language, probability, *_ in earlier:
        assert results["identified"][row] == (language or "")
        assert float(results["probability"][row] or 0) == pytest.approx(probability or 0, abs=1e-4)
    recorded = json.loads((folder / "labelling.json").read_text()).get("earlier_models", [])
    assert [change["rows"] for change in recorded] == [[2, 0]] * changes


def test_todays_folder_is_not_finished_by_a_model_of_another_name(begun, writing_whisper):
    assert label("whisper", "--shard=0/2") == 0
    assert label(writing_whisper) == 1


@pytest.mark.parametrize("name", ["spans.csv", "hours.csv", "results.csv"])
def test_tables_as_csv_replace_no_file_of_the_users(begun, name, tmp_path, capsys):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    assert label("ivector.ckpt", "--timeline", "--format=csv") == 1
    assert name in capsys.readouterr().err
    assert [*files_of(tmp_path / "out").values()] == [b"mine"]


def test_a_trained_runs_results_are_not_replaced(tmp_path, capsys):
    run = shutil.copytree(FIXTURES / "releases" / RELEASES[-1] / "run", tmp_path / "run")
    before = files_of(run)
    for command in (
        ["evaluate", f"checkpoint={run / 'model.ckpt'}", f"output_dir={run}"],
        ["extract", f"checkpoint={run / 'model.ckpt'}", "what=scores", f"output_dir={run}"],
        ["train", f"data.manifest={run / 'key.tsv'}", f"output_dir={run}"],
        *(["compare", str(run), f"--output={run / name}.html"] for name in ("metrics", "training", "report")),
    ):
        assert main(command) == 1
        assert "Choose another" in capsys.readouterr().err
    assert files_of(run) == before
    again = ["compare", str(run), f"--output={run / 'comparison.html'}"]
    assert main(again) == main(again) == 0


def test_a_changed_recording_is_cut_again_and_an_unchanged_one_is_not(tmp_path):
    source = Source(str(tmp_path / "a.wav"))
    for seed in (0, 0, 1, 1):
        soundfile.write(source.path, bursts(2, seed=seed), 16_000)
        write_cut(source, 0, 1, tmp_path / "cuts", "de")
    cuts = sorted((tmp_path / "cuts" / "de").iterdir(), key=lambda path: len(path.name))
    for seed, cut in zip((0, 1), cuts, strict=True):
        np.testing.assert_allclose(soundfile.read(cut)[0], bursts(2, seed=seed)[:16_000], atol=1e-4)


def test_a_cut_on_a_full_disk_is_a_message(tmp_path):
    soundfile.write(tmp_path / "a.wav", bursts(2), 16_000)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(lid.LidError, match="Free some space"):
            write_cut(Source(str(tmp_path / "a.wav")), 0, 2, tmp_path / "cuts", "de")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not files_of(tmp_path / "cuts")
