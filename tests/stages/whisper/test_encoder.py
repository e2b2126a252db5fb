import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import assert_same_items, bursts, context, sequences
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load_file, save_file

from lid.core.batch import Batch
from lid.core.stage import Spec
from lid.numerics import onednn
from lid.stages.whisper import padding
from lid.stages.whisper.encoder import Whisper, load_model
from lid.stages.whisper.model import WhisperModel
from lid.stages.whisper.quantised import IntegerWhisper
from lid.stages.whisper.shortcuts import cheapest_padding
from lid.support.errors import LidError
from lid.support.hub import Snapshot

AUDIO = Spec(1, 16_000)
CPU = torch.device("cpu")


@pytest.fixture
def whisper(whisper_folder):
    def make(*inputs, **settings):
        settings = {
            "model": str(whisper_folder),
            "layers": [1, 2],
            "precision": "float32",
            "padding": "none",
        } | settings
        return Whisper(context(AUDIO, *inputs), **settings)

    return make


def audio(*waves):
    return Batch.of_waveforms([torch.from_numpy(wave) for wave in waves], 16_000)


@torch.no_grad()
def reference(folder, wave, mels=80):
    from transformers import WhisperFeatureExtractor, WhisperForConditionalGeneration

    extractor = WhisperFeatureExtractor(feature_size=mels)
    features = extractor(wave, sampling_rate=16_000, return_tensors="pt").input_features
    model = WhisperForConditionalGeneration.from_pretrained(folder).float()
    return model(features, decoder_input_ids=torch.tensor([[1]]), output_hidden_states=True)


@pytest.mark.parametrize(("kind", "seconds"), [("none", 30), ("summary", 30), ("summary", 29.5), ("full", 3)])
def test_equals_the_reference_implementation_where_nothing_is_left_out(
    whisper, whisper_folder, kind, seconds
):
    wave = bursts(seconds)
    expected = reference(whisper_folder, wave)
    found = whisper(padding=kind, statistics=True)(audio(wave))
    tolerance = 1e-3 if seconds == 30 else 0.02  # the very last position hears the convolutions' edge
    torch.testing.assert_close(
        found["logits"].vectors[0], expected.logits[0, 0, 2:9], atol=tolerance, rtol=1e-3
    )
    hidden = torch.cat(expected.encoder_hidden_states[1:])[:, : round(50 * seconds)]
    if seconds == 30:
        torch.testing.assert_close(found[""].values[0].float(), hidden.mean(0), atol=0.02, rtol=2e-3)
        statistics = torch.stack([hidden.mean(1), hidden.std(1, correction=0)], dim=1)
        torch.testing.assert_close(found["statistics"].vectors[0], statistics.flatten(), atol=2e-3, rtol=1e-3)


def test_the_summary_is_exact_when_padding_frames_are_equal(whisper, whisper_folder, tmp_path):
    """With one embedding for all positions past the clip, the counts make up for the missing frames."""
    from transformers import WhisperForConditionalGeneration

    model = WhisperForConditionalGeneration.from_pretrained(whisper_folder)
    model.model.encoder.embed_positions.weight.data[100:] = model.model.encoder.embed_positions.weight[100]
    model.model.encoder.conv1.weight.data[:, :, 2] = 0  # so that the last frame does not hear the edge
    model.save_pretrained(tmp_path)
    (tmp_path / "generation_config.json").write_text((whisper_folder / "generation_config.json").read_text())
    wave = bursts(2)
    expected = reference(tmp_path, wave).logits[0, 0, 2:9]
    summary, none = (
        whisper(model=str(tmp_path), padding=kind)(audio(wave))["logits"].vectors[0]
        for kind in ("summary", "none")
    )
    torch.testing.assert_close(summary, expected, atol=1e-3, rtol=1e-3)
    assert (none - expected).abs().max() > 0.05


@given(st.integers(9, 1500), st.integers(0, 300))
def test_the_summary_counts_every_position_once_and_keeps_sinks_apart(first, sinks):
    sizes = torch.ones(1500)
    sizes[torch.randperm(1500)[:sinks]] = 2 + 50 * torch.rand(sinks)
    positions, counts = (rows[0] for rows in padding.summary(torch.tensor([[first]]), sizes))
    used = counts > 0
    assert counts.sum() == 1500 - first
    assert (positions[used] >= first).all()
    assert len(positions[used].unique()) == used.sum()
    assert counts[sizes[positions] >= 2].sum() == (sizes[first:] >= 2).sum()


def test_a_large_v3_in_float16_shards(whisper, tmp_path):
    from transformers import WhisperConfig, WhisperForConditionalGeneration

    sizes = {"layers": 2, "attention_heads": 2, "ffn_dim": 32}
    config = WhisperConfig(
        **{f"{side}_{name}": size for side in ("encoder", "decoder") for name, size in sizes.items()},
        **dict.fromkeys(("pad_token_id", "bos_token_id", "eos_token_id"), 0),
        vocab_size=110,
        num_mel_bins=128,
        d_model=16,
        init_std=0.3,
        decoder_start_token_id=1,
        begin_suppress_tokens=None,
    )
    WhisperForConditionalGeneration(config).half().save_pretrained(tmp_path, max_shard_size="30KB")
    languages = {f"<|l{number}|>": 2 + number for number in range(100)}
    (tmp_path / "generation_config.json").write_text(json.dumps({"lang_to_id": languages}))
    assert len(list(tmp_path.glob("*.safetensors"))) > 1
    found = whisper(model=str(tmp_path))(audio(bursts(30)))["logits"].vectors[0]
    torch.testing.assert_close(
        found, reference(tmp_path, bursts(30), 128).logits[0, 0, 2:102], atol=2e-3, rtol=0
    )


@pytest.mark.parametrize("kind", ["none", "summary", "quarter"])
def test_the_padded_batches_of_a_gpu_equal_single_clips(whisper, kind, gpu_batches):
    stage = whisper(padding=kind, statistics=True)
    waves = [torch.from_numpy(bursts(seconds)) for seconds in (0.01, 1.01, 1.02, 4, 29.9, 30, 41)]
    alone = stage(Batch.of_waveforms(waves, 16_000))
    gpu_batches()
    assert_same_items(stage(Batch.of_waveforms(waves, 16_000)), alone, atol=5e-3, rtol=2e-3)


def test_long_audio_is_chunked_without_losing_frames(whisper):
    assert whisper(padding="summary")(audio(bursts(65)))[""].lengths.tolist() == [65 * 50]


def test_a_frame_hears_nothing_outside_its_context(whisper):
    wave = bursts(3)
    changed = np.concatenate([bursts(1, seed=1), wave[16_000:]])
    local, whole = (
        whisper(context_seconds=seconds)(audio(wave, changed))[""].values for seconds in (1, None)
    )
    assert torch.equal(local[0, 50:], local[1, 50:])
    assert not torch.equal(local[0, :50], local[1, :50])
    assert not torch.equal(whole[0, 50:], whole[1, 50:])
    with pytest.raises(LidError, match="at least one frame"):
        whisper(context_seconds=0.01)


def test_long_stretches_without_speech_are_cut_and_short_pauses_stay(whisper):
    stage = whisper(Spec(1, 100), padding="summary")
    clip = bursts(3)
    clip[:3200] = clip[-3200:] = 0
    spoken = torch.tensor([0.0] * 20 + [1.0] * 100 + [0.0] * 60 + [1.0] * 100 + [0.0] * 20)
    noise = 10 * bursts(20, seed=1)
    alone = stage(audio(clip), sequences([spoken[:, None]]))
    surrounded = stage(
        audio(np.concatenate([noise, clip, noise])),
        sequences([torch.nn.functional.pad(spoken, (2000, 2000))[:, None]]),
    )
    assert alone[""].lengths.tolist() == [140]
    torch.testing.assert_close(surrounded["logits"].vectors, alone["logits"].vectors)
    torch.testing.assert_close(surrounded[""].times, alone[""].times + 20)
    assert stage(audio(noise), sequences([torch.zeros(2000, 1)]))["logits"].vectors.isfinite().all()


@pytest.mark.parametrize("output", ["pooled", "state"])
@pytest.mark.parametrize("padding", ["summary", "none"])
def test_int8_is_near_float32_and_does_not_depend_on_the_batch(whisper, padding, output):
    waves = bursts(2.1), bursts(3, seed=1)
    exact = whisper(padding=padding)(audio(*waves))[output].vectors
    stage = whisper(padding=padding, precision="int8")
    found = stage(audio(*waves))[output].vectors
    assert (found - exact).norm() < 0.03 * exact.norm()
    assert torch.equal(found[:1], stage(audio(waves[0]))[output].vectors)


def test_without_exact_int8_or_native_bfloat16_the_encoder_runs_in_floats(
    whisper_folder, whisper, monkeypatch
):
    monkeypatch.setattr(onednn, "integer_weight_peak", lambda: None)
    assert not isinstance(load_model.__wrapped__(Snapshot(whisper_folder, ""), CPU, "int8"), IntegerWhisper)
    assert whisper(precision="bfloat16")(audio(bursts(1)))["logits"].vectors.isfinite().all()


def test_prepared_weights_are_reused_rebuilt_when_damaged_and_need_no_cache(
    whisper_folder, tmp_path, monkeypatch
):
    monkeypatch.setenv("LID_CACHE", str(tmp_path))
    expected = {name: part.clone() for name, part in IntegerWhisper(whisper_folder, 63).prepared.items()}
    path = max((tmp_path / "prepared").iterdir(), key=lambda path: path.read_bytes().count(b"steps"))
    written = path.stat().st_mtime_ns
    torch.testing.assert_close(IntegerWhisper(whisper_folder, 63).prepared, expected)
    assert path.stat().st_mtime_ns == written
    for damaged in (path.read_bytes()[:-20] + bytes(20), b"cut"):
        path.write_bytes(damaged)
        torch.testing.assert_close(IntegerWhisper(whisper_folder, 63).prepared, expected)
        assert path.read_bytes() != damaged
    monkeypatch.setenv("LID_CACHE", str(path))  # a file, where no folder can be made
    torch.testing.assert_close(IntegerWhisper(whisper_folder, 63).prepared, expected)


def changed_copy(whisper_folder, folder, change, **config):
    shutil.copytree(whisper_folder, folder)
    weights = load_file(folder / "model.safetensors")
    change(weights)
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | config))
    return folder


@pytest.mark.parametrize("unsuited", range(3))
def test_the_padding_falls_back_until_it_agrees(whisper_folder, tmp_path, unsuited, monkeypatch):
    """Equal positions suit every shortcut. One is made unsuited by garbling its tokens."""

    def change(weights):
        positions = weights["model.encoder.embed_positions.weight"]
        positions[100:] = positions[100]

    kinds, tokens = ["summary", "quarter", "full"], WhisperModel.tokens

    def garbled(model, samples, lengths, kind):
        found = tokens(model, samples, lengths, kind)
        return replace(found, values=found.values.flip(1)) if kind in kinds[:unsuited] else found

    monkeypatch.setattr(WhisperModel, "tokens", garbled)
    assert cheapest_padding(changed_copy(whisper_folder, tmp_path / "copy", change), CPU) == kinds[unsuited]


def test_int8_gives_way_where_it_changes_the_answer(whisper_folder, tmp_path, monkeypatch, capsys):
    for peak, is_integer in ((63, True), (1, False)):
        monkeypatch.setattr(onednn, "integer_weight_peak", lambda peak=peak: peak)
        model = load_model(Snapshot(whisper_folder, f"peak {peak}"), CPU, "int8")
        assert isinstance(model, IntegerWhisper) == is_integer
    assert "runs in floating point" in capsys.readouterr().err


def test_an_output_layer_apart_from_the_embeddings_gives_the_logits(whisper, whisper_folder, tmp_path):
    def change(weights):
        weights["proj_out.weight"] = torch.randn(20, 16)

    folder = changed_copy(whisper_folder, tmp_path / "copy", change, tie_word_embeddings=False)
    found = whisper(model=str(folder))(audio(bursts(30)))["logits"].vectors[0]
    torch.testing.assert_close(found, reference(folder, bursts(30)).logits[0, 0, 2:9], atol=1e-2, rtol=1e-3)
