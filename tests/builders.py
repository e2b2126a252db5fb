"""Builders that the tests share."""

import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import torch

from lid.core.batch import Batch
from lid.core.stage import Context, Examples, Spec

ROOT = Path(__file__).parents[1]

# Sizes at which every system trains in a moment.
TINY = [
    "resamples=0",
    "trainer.workers=0",  # starting one takes longer than decoding a few clips
    "scale.ubm={components:8,passes:2}",
    "scale.ivector={rank:12,passes:3}",
    "scale.neural_ubm.components=8",
    "scale.neural_ivector.rank=12",
    "scale.gsv_components=8",
    "scale.multinomial_rank=6",
    "scale.sngm={rank:6,trigrams:200}",
    "scale.phones={width:24,layers:2}",
    "scale.xvector={width:16,pooled:16,dim:12}",
    "scale.blstm={width:8,attention:8,dense:8}",
    "scale.hgru={widths:[8,8,8],attention:8,dense:8}",
    "scale.lstm_width=8",
    "scale.dnn_attention={width:8,layers:2,attention:8}",
    "scale.dnn_hidden=[16,16]",
    "scale.relevance_hidden=[16,16]",
    "scale.dense=8",
    "scale.recipe.epochs=2",
    "scale.vector_recipe.epochs=2",
]
TINY_PHONES = ["phones.phones=12", "phones.recipe.epochs=1"]


def shared(*parts):
    path = Path(os.environ.get("LID_SHARED", ROOT.parent / "shared")).joinpath(*parts)
    if not path.exists():
        pytest.skip(f"{path} is absent; set LID_SHARED to the folder of reference data")
    return path


def chromium(profile):
    """The command for a headless browser that asks nothing of the network by itself."""
    browser = (
        shutil.which("chromium") or shutil.which("google-chrome") or pytest.skip("Chromium is not installed")
    )
    off = ["gpu", "quic", "sync", "background-networking", "component-update"]
    flags = [
        "--headless",
        "--no-first-run",
        f"--user-data-dir={profile}",
        *(f"--disable-{name}" for name in off),
    ]
    return [browser, *flags, *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)]


def context(*specs, languages="abc", parents=()):
    specs = tuple(spec if isinstance(spec, Spec) else Spec(spec) for spec in specs)
    return Context(specs, tuple(languages), tuple(languages), tuple(parents))


def sequences(items, rate=100):
    times = [(torch.arange(len(item)) + 0.5) / rate for item in items]
    return Batch.of(list(items), times, torch.tensor([len(item) / rate for item in items]))


def vectors(matrix):
    return sequences(torch.as_tensor(matrix, dtype=torch.float32)[:, None], rate=1)


def bursts(seconds=3.0, rate=16_000, seed=0):
    """Noise in loud and quiet half seconds, which a detector takes for speech."""
    times = np.arange(round(seconds * rate)) / rate
    return (
        np.random.default_rng(seed).normal(size=len(times)) * np.where(times % 1 < 0.5, 0.1, 0.002)
    ).astype(np.float32)


class InMemory:
    """``Data`` of one batch."""

    def __init__(self, *inputs, labels=None, **columns):
        count = len(inputs[0])
        labels = torch.zeros(count, dtype=torch.long) if labels is None else torch.as_tensor(labels)
        self.examples, self.columns, self.dev = Examples(inputs, labels, torch.arange(count)), columns, self

    def __len__(self):
        return len(self.examples.labels)

    def batches(self, limit=None):
        return iter([self.examples])

    def column(self, name):
        return self.columns[name]


@torch.no_grad()
def run_em(stage, data):
    """The objective of each pass."""
    stage.start(data)
    objectives = []
    for _ in range(stage.passes):
        totals = stage.new_totals()
        stage.accumulate(totals, *data.examples.inputs)
        objectives.append(stage.update(totals))
    stage.finish(data)
    return np.array(objectives)


def write_random_whisper(folder):
    """A small Whisper with random weights, so that no test needs a download."""
    from transformers import WhisperConfig, WhisperForConditionalGeneration

    torch.manual_seed(0)
    sizes = {
        f"{side}_{name}": size
        for side in ("encoder", "decoder")
        for name, size in (("layers", 2), ("attention_heads", 2), ("ffn_dim", 32))
    }
    tokens = {"pad_token_id": 0, "bos_token_id": 0, "eos_token_id": 0, "decoder_start_token_id": 1}
    config = WhisperConfig(
        vocab_size=20, d_model=16, init_std=0.3, begin_suppress_tokens=None, **sizes, **tokens
    )
    WhisperForConditionalGeneration(config).save_pretrained(folder)
    languages = {f"<|{code}|>": 2 + at for at, code in enumerate(["en", "de", "es", "fr", "fi", "jw", "nl"])}
    (folder / "generation_config.json").write_text(json.dumps({"lang_to_id": languages}))


def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_same_items(outputs, expected, **tolerances):
    """For a stage's outputs by name. Their padding may differ."""
    assert outputs.keys() == expected.keys()
    for name, batch in outputs.items():
        torch.testing.assert_close(batch.unpadded(), expected[name].unpadded(), **tolerances)
        torch.testing.assert_close(batch.times[batch.mask], expected[name].times[expected[name].mask])
