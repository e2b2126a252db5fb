import huggingface_hub
import pytest
import torch
from builders import bursts, context

from lid.core.batch import Batch
from lid.core.stage import Spec
from lid.stages.whisper.encoder import Whisper
from lid.stages.whisper.model import WhisperModel
from lid.support.errors import LidError
from lid.support.hub import model_folder


@pytest.fixture
def stage(whisper_folder):
    return Whisper(context(Spec(1, 16_000)), model=str(whisper_folder), layers=[1, 2], precision="float32")


@torch.no_grad()
def test_equals_the_reference_implementation_on_thirty_seconds(stage, whisper_folder):
    from transformers import WhisperFeatureExtractor, WhisperForConditionalGeneration

    wave = bursts(30)
    features = WhisperFeatureExtractor()(wave, sampling_rate=16_000, return_tensors="pt").input_features
    model = WhisperForConditionalGeneration.from_pretrained(whisper_folder)
    reference = model(features, decoder_input_ids=torch.tensor([[1]]), output_hidden_states=True)
    found = stage(Batch.of_waveforms([torch.from_numpy(wave)], 16_000))
    torch.testing.assert_close(found["logits"].vectors[0], reference.logits[0, 0, 2:9], atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(
        found[""].values.float(), sum(reference.encoder_hidden_states[1:]) / 2, atol=0.02, rtol=2e-3
    )


def test_the_padded_batches_of_a_gpu_equal_single_clips(stage, whisper_folder):
    model = WhisperModel(whisper_folder, torch.device("cpu"), torch.float32)
    mels = [model.log_mel(torch.from_numpy(bursts(seconds))) for seconds in (0.01, 1.01, 1.02, 4)]
    torch.testing.assert_close(
        stage.encode_together(model, mels),
        [stage.encode_together(model, [mel])[0] for mel in mels],
        atol=1e-3,
        rtol=1e-3,
    )


def test_long_audio_is_chunked_without_losing_frames(stage):
    assert stage(Batch.of_waveforms([torch.from_numpy(bursts(65))], 16_000))[""].lengths.tolist() == [65 * 50]


def test_no_network_says_how_to_use_a_local_copy(monkeypatch):
    def offline(*arguments, **options):
        raise ConnectionError

    monkeypatch.setattr(huggingface_hub, "get_hf_file_metadata", offline)
    with pytest.raises(LidError, match="--encoder FOLDER"):
        model_folder("example/not-cached")
