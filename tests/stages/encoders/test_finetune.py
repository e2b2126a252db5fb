import shutil
from functools import partial

import numpy as np
import pytest
import torch
from builders import InMemory, bursts, context, sequences
from safetensors.torch import load_file, save_file

import lid
from lid.core.batch import Batch
from lid.core.stage import MAIN, Examples, Spec
from lid.evaluation.score_files import Scores
from lid.pipeline.config.composing import compose
from lid.stages.encoders.finetune import Finetune
from lid.stages.encoders.frozen import HubEncoder
from lid.stages.encoders.pooling import PooledRecipe
from lid.stages.whisper.encoder import Whisper
from lid.support.errors import LidError

RATE = 16_000
pytestmark = pytest.mark.filterwarnings("ignore:Support for mismatched key_padding_mask")  # in WavLM


def frozen(folder, layers):
    kind = partial(Whisper, padding="none") if folder.name == "whisper" else HubEncoder
    return kind(context(Spec(1, RATE)), model=str(folder), layers=layers, precision="float32")


def above(encoder, **settings):
    return Finetune(context(encoder.specs[MAIN], Spec(1, 100), parents=[encoder]), **settings).eval()


def heard(encoder, *seconds):
    """The encoder's frames of some clips, and decisions that call everything speech."""
    waves = [torch.from_numpy(bursts(length, seed=round(100 * length))) for length in seconds]
    speech = sequences([torch.ones(max(1, round(100 * length)), 1) for length in seconds])
    with torch.no_grad():
        return encoder(Batch.of_waveforms(waves, RATE))[MAIN], speech


def disturbed(stage):
    with torch.no_grad():
        for parameter in stage.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return stage


def check_continues_the_encoder(folder, *seconds):
    lower = frozen(folder, [1])
    frames = above(lower).encode(heard(lower, *seconds)[0])
    expected = heard(frozen(folder, [-1]), *seconds)[0]
    real = frames.mask
    torch.testing.assert_close(frames.values[real], expected.values[real].float(), atol=0.03, rtol=0)


def test_untuned_layers_continue_a_hub_encoder(family, hub_folder):
    check_continues_the_encoder(hub_folder(family), 0.6, 0.25)


@pytest.mark.parametrize("seconds", [(0.6, 0.25), (31, 0.3)])
def test_untuned_layers_continue_whisper(seconds, whisper_folder):
    check_continues_the_encoder(whisper_folder, *seconds)


@pytest.mark.parametrize("rank", [2, None])
def test_every_change_learns_and_the_frozen_stage_does_not(rank, family, hub_folder):
    lower = frozen(hub_folder(family), [1])
    top = heard(frozen(hub_folder(family), [3]), 0.3)[0].values
    stage = disturbed(above(lower, rank=rank, recipe=PooledRecipe(time_mask=0.3))).train()
    stage.loss(Examples(heard(lower, 0.5, 0.3), torch.tensor([0, 1]), torch.arange(2))).value.backward()
    # A key's bias cancels in the softmax, and so may have a gradient of exactly zero.
    idle = [name for name, part in stage.named_parameters() if part.grad is None or not part.grad.any()]
    assert [name for name in idle if "k_proj/bias" not in name and "linear_k/bias" not in name] == []
    assert torch.equal(top, heard(frozen(hub_folder(family), [3]), 0.3)[0].values)


@torch.no_grad()
def test_a_score_does_not_depend_on_its_batch(family, hub_folder):
    lower = frozen(hub_folder(family), [1])
    stage = disturbed(above(lower, rank=2))
    together = stage(*heard(lower, 0.7, 0.3, 0.01))[MAIN].vectors
    alone = torch.cat([stage(*heard(lower, seconds))[MAIN].vectors for seconds in (0.7, 0.3, 0.01)])
    torch.testing.assert_close(together, alone, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("rank", [3, None])
@torch.no_grad()
def test_changes_equal_a_whisper_whose_weights_hold_them(rank, whisper_folder, tmp_path):
    lower = frozen(whisper_folder, [1])
    stage = disturbed(above(lower, rank=rank, pace=0.5))
    merged = shutil.copytree(whisper_folder, tmp_path / "whisper")
    weights = {name: tensor.float() for name, tensor in load_file(merged / "model.safetensors").items()}
    for key, change in stage.changes.items():
        name = key.removeprefix("0/").replace("/", ".")
        prefix = "model.encoder" if name.startswith("layer_norm") else "model.encoder.layers.1"
        if rank:
            weights[f"{prefix}.{name}.weight"] += 0.5 * change.up @ change.down
        else:
            weights[f"{prefix}.{name}"] += 0.5 * change.difference
    (merged / "model.safetensors").unlink()
    save_file(weights, merged / "model.safetensors")
    expected = heard(frozen(merged, [2]), 0.5)[0].values.float()
    torch.testing.assert_close(stage.encode(heard(lower, 0.5)[0]).values, expected, atol=0.03, rtol=0)


@torch.no_grad()
def test_only_changes_are_stored_and_they_load_on_the_meta_device(hub_folder):
    lower = frozen(hub_folder("wavlm"), [1])
    stage = disturbed(above(lower, rank=2, layers=1))
    changes = [tensor for name, tensor in stage.state_dict().items() if name.startswith("changes")]
    assert sum(tensor.numel() for tensor in changes) == 2 * (4 * (16 + 16) + 2 * (16 + 24))
    expected = stage(*heard(lower, 0.4))[MAIN].vectors
    with torch.device("meta"):
        loaded = above(lower, rank=2, layers=1)
    assert all(tensor.is_meta for tensor in loaded.state_dict().values())
    loaded.restore(stage.state_dict())
    torch.testing.assert_close(loaded(*heard(lower, 0.4))[MAIN].vectors, expected)


@torch.no_grad()
def test_only_speech_is_pooled(whisper_folder):
    lower = frozen(whisper_folder, [1])
    frames, speech = heard(lower, 1.0, 1.0)
    speech.values[0, 40:] = 0
    speech.values[1] = 0
    weights = disturbed(above(lower))(frames, speech)["attention"].values[..., 0]
    assert (weights[0] > 0).tolist() == [True] * 20 + [False] * 30
    torch.testing.assert_close(weights.sum(1), torch.ones(2))


@torch.no_grad()
def test_the_head_starts_as_a_probe_which_is_kept_if_training_harms(whisper_folder):
    labels = torch.arange(30) % 3
    means = torch.randn(3, 16)
    frames = sequences([means[label] + torch.randn(20, 16) for label in labels], rate=50)
    speech = sequences([torch.ones(40, 1)] * 30)
    stage = above(frozen(whisper_folder, [1]))
    data = InMemory(frames, speech, labels=labels)
    stage.start(data)
    probe = stage(frames, speech)[MAIN].vectors
    assert torch.equal(probe.argmax(1), labels)

    stage.head.weight.neg_()
    disturbed(stage).finish(data)
    torch.testing.assert_close(stage(frames, speech)[MAIN].vectors, probe)


@torch.no_grad()
def test_training_that_helps_on_dev_is_kept(whisper_folder):
    labels = torch.arange(30) % 3
    means = torch.randn(3, 16)
    frames = sequences([means[label] + torch.randn(20, 16) for label in labels], rate=50)
    speech = sequences([torch.ones(40, 1)] * 30)
    data = InMemory(frames, speech, labels=labels)
    data.dev = InMemory(frames, speech, labels=(labels + 1) % 3)
    stage = above(frozen(whisper_folder, [1]))
    stage.start(data)
    for part in (stage.head.weight, stage.head.bias):
        part.copy_(1000 * part.roll(1, 0))
    stage.finish(data)
    assert torch.equal(stage(frames, speech)[MAIN].vectors.argmax(1), (labels + 1) % 3)


@pytest.mark.parametrize(("layers", "count"), [([2], None), ([1, 2], None), ([1], 2)])
def test_layers_that_leave_nothing_to_train_are_refused(layers, count, whisper_folder):
    with pytest.raises(LidError, match="has 2 layers"):
        above(frozen(whisper_folder, layers), layers=count)


def test_a_front_end_that_is_no_encoder_is_refused(refused):
    assert "frontend=whisper" in refused("train", "system=finetune", "frontend=mfcc", "data.demo_clips=1")


@pytest.mark.slow
@pytest.mark.parametrize("frontend", ["whisper", "hub"])
def test_a_trained_checkpoint_gives_the_scores_of_its_run(
    frontend, train, corpus, whisper_folder, hub_folder
):
    model = whisper_folder if frontend == "whisper" else hub_folder("xls-r")
    sizes = ["frontend.layers=[-2]", "system.classifier.recipe.epochs=1"]
    whole = ["system.classifier.rank=null"] if frontend == "hub" else []
    folder = train("system=finetune", f"frontend={frontend}", f"frontend.model={model}", *sizes, *whole)
    result = lid.load(folder / "model.ckpt").identify(corpus.split("test")["path"][0])
    expected = Scores.read(folder / "scores.tsv").values[0]
    np.testing.assert_allclose([*result.log_likelihoods.values()], expected, atol=2e-3)
    stored = {stage["stage"]: stage["weights"] for stage in torch.load(folder / "model.ckpt")["stages"]}
    parts = {name.partition(".")[0] for name in stored["finetune"]}
    assert parts == {"changes", "standardise", "pooling", "head", "log_prior"}


@pytest.mark.parametrize("system", ["finetune", "ecapa"])
def test_the_paper_scale_augments_unless_told_otherwise(system):
    def config(*overrides):
        return compose("train", [f"system={system}", *overrides])

    assert config().augment.copies == 0
    assert config("scale=paper").augment.copies == 2
    assert config("scale=paper", "augment=full").augment.copies == 4
    assert config("scale=paper", "augment=none").augment.copies == 0
    assert (
        config("scale=paper").system.classifier.recipe.batch_size
        > config().system.classifier.recipe.batch_size
    )


def test_dropout_does_not_disturb_what_all_clips_share(whisper_folder):
    stage = above(frozen(whisper_folder, [1]), dropout=0.5)
    embeddings = 10 + 0.01 * torch.randn(8, stage.dim)
    plain = stage.logits(embeddings)
    assert 0 < (stage.train().logits(embeddings) - plain).abs().max() < 0.1
