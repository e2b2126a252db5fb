"""Fitting one stage on stored vectors: the schedule, stopping, resuming, and what a caller is left with."""

import logging
import math
import signal
import sys
import threading
from itertools import pairwise
from types import SimpleNamespace

import pytest
import torch
from builders import context, sequences, vectors
from torch import nn
from waits import RecordedGraphs, counting_waits

from lid.core.stage import EmStage, Loss, Network, Recipe, Spec
from lid.corpora.corpus import Corpus
from lid.data import datamodule
from lid.data.examples import StoredData
from lid.data.store import ShardWriter, Store, close_shards
from lid.data.view import View
from lid.pipeline.hardware import Hardware
from lid.support.devices import CPU
from lid.support.errors import LidError
from lid.training import replay, resuming
from lid.training.fitting import fit_stage
from lid.training.optimizers import rate_share
from lid.training.precision import recurrent_layers_in_float32
from lid.training.step import TrainStep


class Linear(Network):
    """Its dev losses are those of ``script``, if given; ``each_step`` is called before each step."""

    def __init__(self, script=(), each_step=lambda stage: None, **recipe):
        super().__init__(context(2, languages="ab"))
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Dropout(0.1), nn.Linear(2, 2))
        self.recipe = Recipe(**{"epochs": 4, "batch_size": 8, "learning_rate": 0.1} | recipe)
        self.script = list(script)
        self.each_step = each_step
        self.steps = 0
        self.judged = []

    def forward(self, batch):
        return batch.with_vectors(self.layers(batch.vectors))

    def loss(self, examples):
        if self.training:
            self.steps += 1
            self.each_step(self)
        value = nn.functional.cross_entropy(self.layers(examples.inputs[0].vectors), examples.labels)
        if not self.training and self.script:
            self.judged.append(self.layers[1].weight.clone())
            value = torch.tensor(self.script.pop(0))
        return Loss(value, torch.tensor(len(examples.labels)))


class Total(EmStage):
    """Sums its inputs, on a device with ``room`` for so many items."""

    passes = 2

    def __init__(self, room):
        super().__init__(context(2))
        self.room = room
        self.register_buffer("total", torch.zeros(2))

    def start(self, data):
        pass

    def new_totals(self):
        return {"sum": torch.zeros(2)}

    def accumulate(self, totals, batch):
        totals["sum"] += batch.vectors.sum(0)  # half done when it fails, as a real one would be
        if len(batch) > self.room:
            raise torch.OutOfMemoryError

    def update(self, totals):
        self.total = totals["sum"]
        return 0.0


def stored(folder, shards, rows):
    """Two languages, at (-1, -1) and (1, 1) with noise. Dev is the same data."""
    torch.manual_seed(0)
    labels = torch.arange(shards * rows) % 2
    points = 2.0 * labels[:, None] - 1 + 0.3 * torch.randn(len(labels), 2)
    folders = [folder / f"shard{number}" for number in range(shards)]
    for shard, part in zip(folders, points.split(rows)):
        writer = ShardWriter(shard)
        writer.add(vectors(part), [(row, 0) for row in range(rows)])
        writer.close()
    columns = {"id": [str(row) for row in range(len(labels))], "language": ["ab"[n] for n in labels]}
    store = Store(folders, range(0, len(labels), rows))
    data = StoredData([store], [Spec(2)], [View("train", Corpus("c", columns))], "ab", CPU)
    data.related = lambda name: data
    return data, points


@pytest.fixture
def data(tmp_path):
    return stored(tmp_path, 2, 20)[0]


@pytest.fixture
def fit(data, tmp_path):
    def run(stage, resume="last.ckpt", data=data, **hardware):
        return fit_stage(
            stage, "net", data, 0, Hardware(CPU, **hardware), tmp_path / resume, lambda record: None
        ).history

    return run


def interrupt_at(step, error=KeyboardInterrupt):
    def each_step(stage):
        if stage.steps == step:
            raise error

    return each_step


@pytest.mark.parametrize("steps", [1, 2, 3, 20, 30, 1000])
def test_the_learning_rate_warms_up_and_then_follows_a_cosine(steps):
    rates = [0.5 * rate_share(step, steps) for step in range(steps)]
    peak = max(2, round(steps / 20)) - 1
    assert all(0 < earlier < later for earlier, later in pairwise(rates[: peak + 1]))
    cosine = [0.25 * (1 + math.cos(math.pi * (step - peak) / (steps - peak))) for step in range(peak, steps)]
    assert rates[peak:] == pytest.approx(cosine, abs=1e-5)


def test_the_schedule_spans_the_whole_run_and_reaches_the_optimiser(fit, monkeypatch):
    rates = []
    update = TrainStep.update

    def noting(step):
        rates.append(float(step.optimizers[0].param_groups[0]["lr"]))
        update(step)

    monkeypatch.setattr(TrainStep, "update", noting)
    monkeypatch.setattr(datamodule, "_STEPS_A_RUN", 2)
    fit(Linear())
    assert rates == pytest.approx([0.1 * rate_share(step, 20) for step in range(20)])  # 4 epochs of 5 batches


DEV_LOSSES = [3.0, 2.0, 2.5, 1.0, 1.0, 1.5, 0.1, 0.1]


def test_training_stops_after_its_patience_and_keeps_the_best_epoch(fit):
    stage = Linear(DEV_LOSSES, epochs=8, patience=2)
    assert [record["dev_loss"] for record in fit(stage)] == DEV_LOSSES[:6]
    assert torch.equal(stage.layers[1].weight, stage.judged[3])
    again = Linear(epochs=8, patience=2)  # as when killed before the stage was published
    assert len(fit(again)) == 6
    assert again.steps == 0
    assert torch.equal(again.layers[1].weight, stage.judged[3])


@pytest.mark.parametrize("epochs_done", [1, 5])
def test_a_resumed_run_is_an_unbroken_one_in_its_schedule_and_its_patience(fit, epochs_done):
    whole = Linear(DEV_LOSSES, epochs=8, patience=2)
    fit(whole, "whole.ckpt")
    with pytest.raises(KeyboardInterrupt):
        fit(Linear(DEV_LOSSES, interrupt_at(5 * epochs_done + 2), epochs=8, patience=2))
    resumed = Linear(DEV_LOSSES[epochs_done:], epochs=8, patience=2)
    assert len(fit(resumed, readers=2)) == 6
    assert resumed.steps == 5 * (6 - epochs_done)
    assert torch.equal(resumed.judged[-1], whole.judged[-1])
    assert torch.equal(resumed.layers[1].weight, whole.layers[1].weight)


def test_an_unfinished_stage_of_an_older_format_starts_again(fit, tmp_path):
    fit(Linear())
    saved = torch.load(tmp_path / "last.ckpt")
    saved["resume_version"] = 2
    torch.save(saved, tmp_path / "last.ckpt")
    stage = Linear()
    fit(stage)
    assert stage.steps == 20


def process_state():
    levels = [logging.getLogger(name).level for name in ("pytorch_lightning", "lightning_fabric")]
    handlers = [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)]
    return levels, handlers, set(threading.enumerate())


@pytest.mark.parametrize("error", [None, KeyboardInterrupt, ZeroDivisionError])
def test_the_caller_keeps_its_signals_loggers_and_threads(fit, error, caplog):
    caplog.set_level(logging.WARNING, "pytorch_lightning")
    before = process_state()

    def each_step(stage):
        assert process_state()[1] == before[1]
        if error and stage.steps == 2:
            raise error

    if error:
        with pytest.raises(error) as caught:  # which keeps the traceback, as a notebook does
            fit(Linear(each_step=each_step), readers=2)
        assert caught.type is error
    else:
        fit(Linear(each_step=each_step), readers=2)
    assert process_state() == before


def test_one_process_trains_whatever_slurm_has_set(fit, monkeypatch):
    for name, value in {"NTASKS": "4", "PROCID": "0", "JOB_ID": "7", "JOB_NAME": "job"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert len(fit(Linear(epochs=1))) == 1


class Drawing(Linear):
    """With nothing in Python that a step changes."""

    def loss(self, examples):
        value = nn.functional.cross_entropy(self.layers(examples.inputs[0].vectors), examples.labels)
        return Loss(value, torch.ones_like(examples.labels).sum())


def test_the_values_read_back_do_not_grow_with_the_steps(fit):
    counts = []
    for batch_size in (20, 4):
        with counting_waits() as waits:
            fit(Drawing(epochs=1, batch_size=batch_size), f"{batch_size}.ckpt")
        counts.append(sum("lift_fresh" not in name and name != "numpy" for name in waits))  # the loader's
    assert counts[0] == counts[1] > 0


def test_a_replayed_run_is_an_eager_one_through_validation_and_a_resumption(fit, monkeypatch, capsys):
    monkeypatch.setattr(replay, "CudaGraphs", RecordedGraphs)
    eager = Drawing(epochs=6, muon=True)
    expected = fit(eager, "eager.ckpt")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        save = resuming.save_tensors
        patch.setattr(resuming, "save_tensors", lambda saved, path: stop_after(3, saved) or save(saved, path))
        fit(Drawing(epochs=6, muon=True), graphs=True)
    replayed = Drawing(epochs=6, muon=True)
    replays = RecordedGraphs.replays
    found = fit(replayed, graphs=True)
    assert capsys.readouterr().err == "net: resuming after epoch 3\n"
    assert RecordedGraphs.replays - replays == 2 * 15 - 5  # both halves of each step, but for the warm-ups
    assert replayed.notes["trained_from"] == "CUDA graphs"
    assert [record["train_loss"] for record in found] == [record["train_loss"] for record in expected]
    assert torch.equal(replayed.layers[1].weight, eager.layers[1].weight)


def stop_after(epochs, saved):
    if len(saved["history"]) > epochs:
        raise KeyboardInterrupt


def test_an_unfinished_stage_is_saved_by_the_clock(fit, monkeypatch):
    stage = Linear(epochs=8, patience=None)
    saved = []
    # Each step takes 5 s, and so an epoch 25.
    monkeypatch.setattr(resuming, "time", SimpleNamespace(monotonic=lambda: 5 * stage.steps))
    monkeypatch.setattr(
        resuming, "save_tensors", lambda one, path: saved.append(len(one["history"])) or path.touch()
    )
    fit(stage, save_seconds=60)
    assert saved == [3, 6]


@pytest.mark.parametrize(("seconds", "is_compiled"), [(1, False), (600, True)])
def test_only_a_long_run_is_compiled(fit, monkeypatch, seconds, is_compiled):
    stage = Linear(patience=None)
    calls = []
    monkeypatch.setattr("lid.training.modules.time", SimpleNamespace(monotonic=lambda: seconds * stage.steps))
    monkeypatch.setattr(TrainStep, "compile", lambda step: calls.append(stage.steps))
    fit(stage, compile="auto")
    assert calls[:1] == ([5] if is_compiled else [])


def test_a_diverged_loss_is_noticed_within_a_long_epoch(fit, monkeypatch):
    monkeypatch.setattr(datamodule, "_STEPS_A_RUN", 3)
    stage = Linear(each_step=lambda stage: stage.layers[1].bias.data.fill_(math.nan))
    with pytest.raises(LidError, match="NaN or infinite in epoch 1"):
        fit(stage)
    assert stage.steps == 3


def test_em_goes_on_in_smaller_batches_and_counts_each_item_once(fit, tmp_path):
    (tmp_path / "more").mkdir()
    data, points = stored(tmp_path / "more", 2, 20)
    stage = Total(room=10)
    assert len(fit(stage, data=data)) == 2
    torch.testing.assert_close(stage.total, points.sum(0))
    with pytest.raises(LidError, match="does not fit"):
        fit(Total(room=0), "other.ckpt", data=data)


def test_a_network_that_does_not_fit_names_its_batch_size(fit):
    with pytest.raises(LidError, match="batch_size"):
        fit(Linear(each_step=interrupt_at(1, torch.OutOfMemoryError)))


def test_a_network_that_fits_only_without_the_data_beside_it_starts_again(fit, data, capsys):
    roomy = Linear()
    fit(roomy, "roomy.ckpt")
    data.room = 1 << 20
    tight = Linear(each_step=interrupt_at(3, torch.OutOfMemoryError))
    fit(tight)
    assert "ran out of GPU memory" in capsys.readouterr().err
    assert torch.equal(tight.layers[1].weight, roomy.layers[1].weight)


def test_recurrent_layers_stay_out_of_bfloat16_autocast_and_the_rest_stays_in():
    first, lstm, last = network = nn.ModuleList([nn.Linear(3, 4), nn.LSTM(4, 4), nn.Linear(4, 2)])
    with torch.autocast("cpu", torch.bfloat16), recurrent_layers_in_float32(network, CPU):
        before = first(torch.randn(5, 2, 3))
        within = lstm(before)[0]
        after = last(within)
    assert (before.dtype, after.dtype) == (torch.bfloat16, torch.bfloat16)
    assert torch.equal(within, lstm(before.float())[0])
    assert not lstm._forward_hooks


def test_a_network_learns_in_bfloat16(fit):
    def each_step(stage):
        assert torch.is_autocast_enabled("cpu")

    history = fit(Linear(each_step=each_step), precision="bf16-mixed")
    assert history[-1]["dev_loss"] < 0.2  # chance is 0.69


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX limits")
def test_two_thousand_shards_train_with_256_open_files(fit, tmp_path):
    import resource

    (tmp_path / "many").mkdir()
    data, _ = stored(tmp_path / "many", 2000, 1)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        history = fit(Linear(epochs=2, batch_size=128, balanced=False), data=data, readers=2)
    finally:
        close_shards()
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert history[-1]["dev_loss"] < 0.2  # chance is 0.69


def test_a_store_gives_back_what_was_written_cropped_and_padded(tmp_path):
    items = [torch.randn(steps, 3).half() for steps in (10, 4, 1)]
    writer = ShardWriter(tmp_path / "shard")
    writer.add(sequences(items), [(2, 0), (0, 0), (0, 1)])
    writer.close()
    store = Store([tmp_path / "shard"], [5])
    assert [store.items_of(range(row, row + 1)) for row in (5, 6, 7)] == [range(2), range(2, 2), range(2, 3)]
    batch = store.batch([2, 0, 1], [(0.2, 0.5), (0.0, 1.0), (0.9, 0.1)])
    assert torch.equal(batch.values, sequences([items[0][2:7], items[1], items[2]]).values)
    assert batch.lengths.tolist() == [5, 4, 1]
    values, _ = store.item(2)
    close_shards()  # a view outlives the store's own hold on the map
    assert not values.flags.writeable
    assert values.tolist() == items[0].tolist()
