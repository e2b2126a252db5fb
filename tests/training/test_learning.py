"""The networks learn from cepstra with their default recipe, and lid says when one has not."""

import json

import numpy as np
import pytest
import soundfile
import torch
from builders import context
from sklearn.linear_model import LogisticRegression

import lid
from lid.audio.waveform import level
from lid.core.recipe import Recipe
from lid.core.stage import Spec
from lid.stages.frontends.cepstra import Cepstra
from lid.training.optimizers import Muon, orthogonalised

RATE = 16_000
VOWELS = np.array([[300, 2300], [450, 900], [750, 1250], [400, 1650]])  # two formants each
# Every language says each vowel equally often. They differ only in which follows which.
ORDERS = {"a": (0, 1, 2, 3), "b": (0, 1, 3, 2), "c": (0, 2, 1, 3), "d": (0, 3, 2, 1)}
STRAY = 0.3  # of the vowels are any at all


def utterance(order, random):
    """Two seconds of whispered vowels, from a speaker of a random size."""
    size = random.uniform(0.8, 1.2)
    vowels = []
    for place in random.integers(4) + np.arange(24):
        samples = int(random.uniform(0.06, 0.11) * RATE)
        hertz = np.fft.rfftfreq(samples, 1 / RATE)[:, None]
        formants = size * VOWELS[random.integers(4) if random.random() < STRAY else order[place % 4]]
        envelope = (1 / (1 + ((hertz - formants) / 90) ** 2)).sum(1)
        vowel = np.fft.irfft(np.fft.rfft(random.normal(size=samples)) * envelope, samples)
        vowels.append(vowel / vowel.std())
    pause = np.zeros(RATE // 5)
    sound = np.concatenate([pause, *vowels, pause])
    return level(sound + 0.01 * random.normal(size=len(sound)))


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vowels")
    random = np.random.default_rng(0)
    found = []
    for language, order in ORDERS.items():
        for number, split in enumerate(["train"] * 12 + ["dev"] * 4 + ["test"] * 10):
            path = folder / f"{language}{number}.wav"
            soundfile.write(path, utterance(order, random), RATE)
            found.append({"path": path, "language": language, "speaker": path.stem, "split": split})
    return found


def test_no_linear_rule_on_the_mean_solves_the_task(rows):
    cepstra = Cepstra(context(Spec(1, RATE)))
    audio = [torch.from_numpy(soundfile.read(row["path"], dtype="float32")[0]) for row in rows]
    means = cepstra(lid.Batch.of_waveforms(audio, RATE)).mean().numpy()
    means = (means - means.mean(0)) / means.std(0)
    labels = np.array([row["language"] for row in rows])
    is_test = np.array([row["split"] == "test" for row in rows])
    rule = LogisticRegression().fit(means[~is_test], labels[~is_test])
    assert rule.score(means[is_test], labels[is_test]) < 0.45  # chance is 0.25


# Narrow, and in small batches, to be quick. All else is the default.
NARROW = [
    "frontend=mfcc",
    "resamples=0",
    "trainer.workers=0",
    "scale.xvector={width:32,pooled:32,dim:32}",
    "scale.blstm={width:16,attention:16,dense:16}",
    "scale.hgru={widths:[24,24,24],attention:16,dense:24}",
    "scale.lstm_width=24",
    "scale.dnn_attention={width:32,layers:2,attention:16}",
    "scale.recipe={batch_size:16,passes:[10,50]}",
]
SMALL_ECAPA = "system.sizes.small={channels:16,groups:2,joined:32,bottleneck:8,dim:16,batch_size:16}"


@pytest.mark.parametrize("system", ["x-post", "x-blstm", "hgru", "lstm", "dnn-attention", "ecapa"])
def test_a_network_learns_the_order_of_vowels_from_cepstra(system, rows, tmp_path):
    overrides = [*NARROW, SMALL_ECAPA] if system == "ecapa" else NARROW
    run = lid.train(rows, system, output_dir=tmp_path, overrides=overrides)
    assert run.metrics["accuracy"] >= 0.7
    assert "warnings" not in run.metrics


def test_a_network_near_chance_is_reported_wherever_its_results_are(rows, tmp_path, capsys):
    overrides = [*NARROW, "scale.recipe.epochs=1", "scale.recipe.learning_rate=1e-9"]
    for folder in (tmp_path / "fitted", tmp_path / "from the cache"):
        run = lid.train(rows, "x-post", output_dir=folder, overrides=overrides)
        assert "Warning: Stage 'xvector' has not learned" in capsys.readouterr().err
        assert "chance is 25%. Train it for longer" in (folder / "report.html").read_text()
    stages = json.loads((folder / "training.json").read_text())["stages"]
    assert stages[0]["notes"]["training_accuracy"] < 0.36
    assert lid.evaluate(run.model, rows, overrides=["resamples=0"])["warnings"] == run.metrics["warnings"]


@pytest.mark.parametrize(
    ("settings", "clips", "devices", "expected"),
    [
        ({}, 1000, 1, (20, None)),
        ({"epochs": 3, "steps": 500}, 1000, 1, (3, None)),
        ({"steps": 4000}, 1000, 1, (20, 200)),
        ({"steps": 120, "usual_steps": 4000, "passes": (30, 100)}, 32_000, 1, (2, 60)),
        ({"steps": 120}, 1000, 1, (2, 60)),
        ({"usual_steps": 4000, "passes": (1, 100)}, 64, 1, (4, 50)),
        ({"usual_steps": 4000, "passes": (30, 100)}, 32_000, 1, (30, 1000)),
        ({"usual_steps": 4000, "passes": (30, 100)}, 32_000, 4, (30, 250)),
    ],
)
def test_the_length_of_a_run(settings, clips, devices, expected):
    assert Recipe(**settings).length(clips, devices) == expected


@pytest.mark.parametrize("shape", [(12, 30), (30, 12)])
def test_muon_steps_as_torchs_does(shape):
    own = [torch.randn(shape, requires_grad=True)]
    start = own[0].detach().clone()
    theirs = [part.detach().clone().requires_grad_() for part in own]
    optimizers = [
        Muon(own, torch.tensor(0.01), weight_decay=0.1),
        torch.optim.Muon(theirs, 0.01, 0.1, adjust_lr_fn="match_rms_adamw"),
    ]
    for _ in range(4):
        for one, other in zip(own, theirs):
            one.grad = torch.randn_like(one)
            other.grad = one.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
    assert (own[0] - theirs[0]).norm() < 0.03 * (own[0] - start).norm()


def test_orthogonalising_evens_out_the_singular_values():
    matrix = torch.randn(8, 20) * torch.logspace(0, -1.5, 8)[:, None]
    values = torch.linalg.svdvals(orthogonalised(matrix[None])[0].float())
    assert 0.6 < values.min() <= values.max() < 1.25
