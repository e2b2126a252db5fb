import shutil

import numpy as np
import pytest
import soundfile
from builders import ROOT

import lid
from lid.cli.main import main

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def teach(corpus, tmp_path):
    folder = tmp_path / "clips"
    folder.mkdir()
    for path in corpus["path"][:4]:
        shutil.copy(path, folder)
    soundfile.write(folder / "silent.wav", np.zeros(16_000), 16_000)
    model = shutil.copy(FIXTURES / "ready-prior.ckpt", tmp_path / "base.ckpt")

    def arguments(code="qu", clips=folder, output=tmp_path / "new.ckpt", model=model):
        return [
            "add-language",
            code,
            *map(str, [clips, "--output", output, "--model", model, "--encoder", FIXTURES / "whisper"]),
        ]

    return arguments


def test_a_taught_model_keeps_its_scores_and_can_be_taught_again(teach, tmp_path, capsys):
    assert main(teach()) == 0
    said = capsys.readouterr()
    assert "of the 4 clips are recognised" in said.out
    assert "silent.wav: holds no speech" in said.err
    assert main(teach("ay", model=tmp_path / "new.ckpt", output=tmp_path / "newer.ckpt")) == 0
    before, after = (
        lid.load(tmp_path / name, encoder=FIXTURES / "whisper") for name in ("base.ckpt", "newer.ckpt")
    )
    assert after.languages == [*before.languages, "qu", "ay"]
    old, new = (model.identify(FIXTURES / "clip.flac").log_likelihoods for model in (before, after))
    assert all(new[name] == old[name] for name in before.languages)


def test_a_known_language_gains_on_its_own_clips_and_no_other_score_changes(teach, corpus, tmp_path):
    assert main(teach("German")) == 0
    before, after = (
        lid.load(tmp_path / name, encoder=FIXTURES / "whisper") for name in ("base.ckpt", "new.ckpt")
    )
    assert after.languages == before.languages
    old, new = (model.identify(corpus["path"][0]).log_likelihoods for model in (before, after))
    assert [name for name in before.languages if new[name] != old[name]] == ["de"]
    assert new["de"] > old["de"]


def test_refusals(teach, refused, corpus, tmp_path):
    content = (tmp_path / "base.ckpt").read_bytes()
    assert "cannot be a label" in refused(*teach("oos"))
    assert "at least 3 clips" in refused(*teach(clips=corpus["path"][0]))
    assert "never overwritten" in refused(*teach(output=tmp_path / "base.ckpt"))
    assert "cannot be taught" in refused(*teach(model=FIXTURES / "ivector.ckpt"))
    assert (tmp_path / "base.ckpt").read_bytes() == content
    assert not (tmp_path / "new.ckpt").exists()
