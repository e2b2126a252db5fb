import json
import shutil

import huggingface_hub
import pytest
import torch
from builders import ROOT
from transformers import WhisperFeatureExtractor, WhisperForConditionalGeneration

import lid
from lid.audio.decode import Source
from lid.audio.waveform import read
from lid.cli.main import main
from lid.engines.loading import load

FIXTURES = ROOT / "tests" / "fixtures"


def test_a_bare_whisper_gives_its_own_detection_and_says_that_it_is_not_calibrated(whisper_folder, capsys):
    arguments = [
        "identify",
        "--model",
        str(whisper_folder),
        "--precision=float32",
        "--force",
        str(FIXTURES / "clip.flac"),
    ]
    assert main([*arguments, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    wave = read(Source(str(FIXTURES / "clip.flac")), 16_000)
    features = WhisperFeatureExtractor()(wave, sampling_rate=16_000, return_tensors="pt").input_features
    own = WhisperForConditionalGeneration.from_pretrained(whisper_folder)(
        features, decoder_input_ids=torch.tensor([[1]])
    )
    expected = dict(
        zip(["en", "de", "es", "fr", "fi", "jv", "nl"], own.logits[0, 0, 2:9].softmax(0).tolist())
    )
    assert found["probabilities"] == pytest.approx(expected, abs=0.05)
    assert found["calibrated"] is False
    assert main(arguments) == 0
    assert "(not calibrated)" in capsys.readouterr().out


@pytest.mark.parametrize(
    "name", ["runs/model.ckpt", "runs/whisper.ckpt", "runs/best", "modle", "a/b/whisper"]
)
def test_a_mistyped_file_is_not_sent_to_the_hub(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(huggingface_hub, "hf_hub_url", lambda *_, **__: pytest.fail("asked the hub"))
    with pytest.raises(lid.LidError, match="no such file"):
        lid.load(name)


def test_what_is_not_a_multilingual_whisper_is_refused_as_what_it_is(whisper_folder, tmp_path):
    folder = shutil.copytree(whisper_folder, tmp_path / "model")
    (folder / "generation_config.json").write_text("{}")
    with pytest.raises(lid.LidError, match="English alone"):
        lid.load(folder)
    (folder / "config.json").write_text('{"model_type": "wav2vec2"}')
    with pytest.raises(lid.LidError, match="is a wav2vec2 model"):
        lid.load(folder)
    (folder / "model.ckpt").touch()
    with pytest.raises(lid.LidError, match="a run's folder"):
        lid.load(folder)


def test_another_precision_is_another_model_to_the_cache(whisper_folder):
    models = [load(FIXTURES / "ready.ckpt", "cpu", whisper_folder, name) for name in (None, "int8")]
    assert models[0].fingerprint != models[1].fingerprint
    with pytest.raises(lid.LidError, match="has no Whisper"):
        load(FIXTURES / "ivector.ckpt", "cpu", None, "int8")
