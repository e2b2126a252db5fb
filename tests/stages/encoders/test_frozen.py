import json
import shutil

import pytest
import torch
from builders import assert_same_items, bursts, context
from safetensors.torch import load_file, save_file

from lid.core.batch import Batch
from lid.core.stage import MAIN, Spec
from lid.stages.encoders.frozen import HubEncoder
from lid.support.devices import has_bfloat16
from lid.support.errors import LidError

RATE = 16_000


def encoder(folder, **settings):
    return HubEncoder(context(Spec(1, RATE)), model=str(folder), **{"precision": "float32"} | settings)


def audio(*seconds):
    waves = [torch.from_numpy(bursts(length, seed=round(100 * length))) for length in seconds]
    return Batch.of_waveforms(waves, RATE)


def changed(folder, target, **settings):
    shutil.copytree(folder, target)
    config = json.loads((target / "config.json").read_text())
    (target / "config.json").write_text(json.dumps(config | settings))
    return target


@torch.no_grad()
def test_layers_equal_those_of_transformers_on_its_own_preprocessing(family, hub_folder):
    from transformers import AutoFeatureExtractor, AutoModel

    folder = hub_folder(family)
    clip = audio(1.215)
    extractor = AutoFeatureExtractor.from_pretrained(folder)
    inputs = extractor(clip.values[0, :, 0].numpy(), sampling_rate=RATE, return_tensors="pt")
    reference = AutoModel.from_pretrained(folder)(**inputs, output_hidden_states=True)
    expected = torch.cat([*reference.hidden_states[1:-1], reference.last_hidden_state])

    outputs = encoder(folder, layers=[1, -1], statistics=True)(clip)
    frames = (expected[0] + expected[2]) / 2
    torch.testing.assert_close(outputs[MAIN].values[0].float(), frames, atol=2e-3, rtol=2e-3)
    torch.testing.assert_close(outputs["pooled"].vectors[0], frames.mean(0), atol=2e-4, rtol=1e-3)
    statistics = torch.stack([expected.mean(1), expected.std(1, correction=0)], dim=1)
    torch.testing.assert_close(outputs["statistics"].vectors.view(3, 2, 16), statistics, atol=2e-4, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:Support for mismatched key_padding_mask")  # in transformers' WavLM
@torch.no_grad()
def test_a_padded_batch_as_on_a_gpu_equals_each_clip_alone(family, hub_folder, gpu_batches):
    stage = encoder(hub_folder(family), layers=[2, 3], statistics=True)
    clips = [torch.from_numpy(bursts(seconds, seed=seed)) for seed, seconds in enumerate([0.31, 1.0, 0.001])]
    alone = stage(Batch.of_waveforms(clips, 16_000))
    gpu_batches()
    assert_same_items(stage(Batch.of_waveforms(clips, 16_000)), alone, atol=2e-3, rtol=2e-3)


@torch.no_grad()
def test_long_audio_is_encoded_in_equal_chunks_and_keeps_its_times(hub_folder):
    stage = encoder(hub_folder("wav2vec2"), layers=[1], statistics=True)
    both = audio(32, 0.5)
    outputs = stage(both)
    frames = outputs[MAIN]
    second_half = stage(Batch.of_waveforms([both.values[0, 16 * RATE :, 0]], RATE))[MAIN]
    assert frames.lengths.tolist() == [2 * 799, 24]
    torch.testing.assert_close(frames.values[0, 799:], second_half.values[0])
    torch.testing.assert_close(frames.times[0, [0, 799]], torch.tensor([0.0125, 16.0125]))
    deviation = outputs["statistics"].vectors[0].view(3, 2, 16)[0, 1]
    torch.testing.assert_close(deviation, frames.values[0].float().std(0, correction=0), atol=1e-3, rtol=0)
    torch.testing.assert_close(outputs["pooled"].vectors[1], stage(audio(0.5))["pooled"].vectors[0])


@pytest.mark.parametrize("name", ["wavlm", "w2v-bert"])
@pytest.mark.parametrize("is_faulty", [False, True])
def test_bfloat16_is_near_float32_or_gives_way(name, is_faulty, hub_folder, monkeypatch, capsys):
    monkeypatch.setattr("lid.stages.encoders.frozen.encoder_dtype", lambda _, name: getattr(torch, name))
    convolve = torch.nn.Conv1d.forward

    def with_a_wrong_kernel(layer, values):
        outputs = convolve(layer, values)
        return outputs.roll(1, 1) if outputs.dtype == torch.bfloat16 else outputs

    if is_faulty:
        monkeypatch.setattr(torch.nn.Conv1d, "forward", with_a_wrong_kernel)
    exact, rounded = (
        encoder(hub_folder(name), precision=precision)(audio(0.5))["pooled"].vectors
        for precision in ("float32", "bfloat16")
    )
    gave_way = "so it runs in float32" in capsys.readouterr().err
    assert gave_way == is_faulty or has_bfloat16(exact.device)  # whose own kernels may be faulty
    assert (exact - rounded).norm() < 0.1 * exact.norm()
    assert torch.equal(exact, rounded) == gave_way


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model_type": "data2vec-audio"}, "family 'data2vec-audio'"),
        ({"model_type": ["wavlm"]}, "cannot run"),
        ({"model_type": "whisper"}, "use frontend=whisper"),
        ({"conv_stride": None}, "config.json is damaged"),
        ({"num_hidden_layers": 10**9}, "the limit is"),
        ({"num_hidden_layers": 4}, "its weights lack encoder.layers.3"),
        ({"intermediate_size": 8}, "cannot be loaded"),
        ({"attn_implementation": "someone/kernel"}, "sets attn_implementation"),
    ],
)
def test_a_wrong_model_is_refused(settings, message, hub_folder, tmp_path):
    folder = changed(hub_folder("hubert"), tmp_path / "model", **settings)
    with pytest.raises(LidError, match=message):
        encoder(folder)(audio(0.1))


@pytest.mark.parametrize("layers", [[0], [4], [-4]])
def test_a_layer_that_the_model_lacks_is_refused(layers, hub_folder):
    with pytest.raises(LidError, match="has 3 layers"):
        encoder(hub_folder("hubert"), layers=layers)


def test_code_in_a_model_folder_is_not_run(hub_folder, tmp_path):
    own_classes = {"AutoModel": "own.Model", "AutoConfig": "own.Config"}
    folder = changed(hub_folder("hubert"), tmp_path / "model", auto_map=own_classes)
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    pooled = encoder(folder)(audio(0.2))["pooled"].vectors
    torch.testing.assert_close(pooled, encoder(hub_folder("hubert"))(audio(0.2))["pooled"].vectors)
    assert not (tmp_path / "ran").exists()


def test_a_guessed_normalisation_is_reported(hub_folder, tmp_path, capsys):
    folder = changed(hub_folder("wavlm-large"), tmp_path / "model")
    (folder / "preprocessor_config.json").unlink()
    pooled = encoder(folder)(audio(0.2))["pooled"].vectors
    torch.testing.assert_close(pooled, encoder(hub_folder("wavlm-large"))(audio(0.2))["pooled"].vectors)
    assert "taken to hear normalised" in " ".join(capsys.readouterr().err.split())


def test_the_settings_are_also_read_from_a_processor_as_transformers_5_saves_it(hub_folder, tmp_path, capsys):
    folder = changed(hub_folder("wavlm-large"), tmp_path / "model")
    (folder / "preprocessor_config.json").unlink()
    (folder / "processor_config.json").write_text('{"feature_extractor": {"do_normalize": false}}')
    assert not encoder(folder).config.normalises()
    assert "taken to hear" not in capsys.readouterr().err


def test_new_weights_in_the_same_folder_are_noticed(hub_folder, tmp_path):
    folder = changed(hub_folder("hubert"), tmp_path / "model")
    before = encoder(folder)(audio(0.2))["pooled"].vectors
    weights = {name: 2 * tensor for name, tensor in load_file(folder / "model.safetensors").items()}
    (folder / "model.safetensors").unlink()
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    assert not torch.allclose(before, encoder(folder)(audio(0.2))["pooled"].vectors)
