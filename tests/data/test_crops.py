"""The batches of a network's training: what they hold, and in how many shapes they come."""

import numpy as np
import pytest
import torch
from builders import sequences
from waits import counting_waits

from lid.audio.feed.batching import BatchPolicy
from lid.core.recipe import Recipe
from lid.core.stage import Spec
from lid.corpora.corpus import Corpus
from lid.data.crops import JoinedDraw, Joiner, Tape
from lid.data.datamodule import StageDataModule
from lid.data.draws import training_draws
from lid.data.examples import StoredData
from lid.data.store import ShardWriter, Store
from lid.data.transfer import tensors_of
from lid.data.view import View
from lid.pipeline.config.composing import compose
from lid.support.devices import CPU
from lid.training.replay import shape_of

LENGTHS = [90, 3, 200, 7, 90, 40, 90, 90]
LANGUAGES = "babbbabb"


def numbered(folder, lengths=LENGTHS, languages=LANGUAGES, **settings):
    """Ten steps a second, each holding the number of its item and its own."""
    items = [
        torch.stack([torch.full((n,), item), torch.arange(n)], 1).half() for item, n in enumerate(lengths)
    ]
    writer = ShardWriter(folder / "shard")
    writer.add(sequences(items, 10), [(row, 0) for row in range(len(items))])
    writer.close()
    corpus = Corpus("c", {"id": [*map(str, range(len(items)))], "language": list(languages)})
    return StoredData(
        [Store([folder / "shard"], [0])], [Spec(2, 10)], [View("train", corpus)], "ab", CPU, **settings
    )


def epoch(data, recipe, **ranks):
    steps = recipe.length(len(data), ranks.get("ranks", 1)).steps
    runs = StageDataModule(
        "net", data, recipe, 0, lambda: (0, 0), 0, epoch_steps=steps, **ranks
    ).train_dataloader()
    return [examples for run in runs for examples in run]


def test_joined_crops_are_of_one_length_and_one_language_and_balanced(tmp_path):
    data = numbered(tmp_path)
    recipe = Recipe(batch_size=100, crop_seconds=(2, 6), joined=2)
    labels = []
    for draw in training_draws(data, recipe, 5, np.random.default_rng(0)):
        examples = Joiner(data, recipe).read(draw)
        (crops,) = examples.inputs
        assert crops.even
        assert 20 <= crops.values.shape[1] == draw.steps <= 60
        languages = torch.from_numpy(data.labels)[crops.values[..., 0].long()]
        assert torch.equal(languages, examples.labels[:, None].expand(-1, draw.steps))
        breaks = (crops.values[..., 1].diff() != 1) | (crops.values[..., 0].diff() != 0)
        assert breaks.any(1).float().mean() > 0.95
        labels += examples.labels.tolist()
    assert len(labels) == 500
    assert np.mean(labels) == pytest.approx(0.5, abs=0.07)


def test_a_clip_is_drawn_by_the_root_of_its_length_and_cut_anywhere(tmp_path):
    data = numbered(tmp_path, [100, 25, 400, 9], "aaab")
    parts = Joiner(data, Recipe(joined=1, balanced=False)).parts(JoinedDraw(40_000, 5, seed=0))
    shares = np.bincount(parts.items[:, 0]) / 40_000
    np.testing.assert_allclose(shares, [0.75 * 10 / 35, 0.75 * 5 / 35, 0.75 * 20 / 35, 0.25], atol=0.01)
    assert set(parts.firsts[parts.items == 1]) == set(range(21))


def test_crops_are_the_same_whether_the_frames_stay_on_the_device_or_not(tmp_path, monkeypatch):
    monkeypatch.setattr("lid.data.crops._ITEMS_A_COPY", 3)
    data = numbered(tmp_path)
    data.keep([item != 2 for item in range(8)])
    recipe = Recipe(steps=12, batch_size=5, crop_seconds=(1, 12), joined=2)
    assert Tape.bytes_for(data) == 410 * 2 * 2
    data.room = Tape.bytes_for(data) - 1
    with monkeypatch.context() as patch:
        patch.delattr(Tape, "cut")
        from_files = epoch(data, recipe)
    data.room += 1
    monkeypatch.delattr(Joiner, "read")
    from_tape = epoch(data, recipe)
    assert len(from_tape) == 12
    torch.testing.assert_close(tensors_of(*from_tape), tensors_of(*from_files), atol=0, rtol=0)


def test_cutting_on_the_device_sends_one_tensor_and_reads_none_back(tmp_path):
    tape = Tape(Joiner(numbered(tmp_path), Recipe(joined=2)))
    with counting_waits() as waits:
        tape.cut(JoinedDraw(64, 30, seed=0))
    assert waits == ["aten.lift_fresh.default"]


@pytest.mark.parametrize("joined", ["scale's", None])
@pytest.mark.parametrize("scale", ["small", "paper"])
def test_a_gpu_meets_few_shapes(scale, joined, tmp_path):
    settings = compose("train", [f"scale={scale}"]).scale.recipe
    joined = joined and settings.joined
    recipe = Recipe(steps=2000, batch_size=4, crop_seconds=tuple(settings.crop_seconds), joined=joined)
    lengths = np.random.default_rng(0).integers(10, 400, 100).tolist()
    data = numbered(tmp_path, lengths, "ab" * 50, policy=BatchPolicy.for_gpu(80 << 30))
    batches = epoch(data, recipe)
    assert len(batches) == 100
    assert len(set(map(shape_of, batches))) <= (6 if joined else 12)


def test_ranks_take_equally_many_steps_and_share_out_the_items(tmp_path):
    data = numbered(tmp_path)
    recipe = Recipe(epochs=1, batch_size=2, balanced=False)
    by_rank = [epoch(data, recipe, rank=rank, ranks=3) for rank in range(3)]
    assert [*map(len, by_rank)] == [2, 2, 2]
    assert {item for own in by_rank for examples in own for item in examples.items.tolist()} == set(range(8))
