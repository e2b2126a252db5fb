"""Every system and front end, from the command line to a checkpoint that scores a file."""

import json
import re

import numpy as np
import pytest
import torch
from builders import ROOT, TINY_PHONES, bursts
from pydantic import BaseModel

import lid
from lid.cli.main import main
from lid.core.docstrings import explanations, summary
from lid.core.registry import STAGES, checked_settings, entry_of, stage_class
from lid.core.stage import Context, Spec
from lid.evaluation.score_files import Scores
from lid.pipeline.config.building import build_plan
from lid.pipeline.config.composing import compose, config_folder
from lid.pipeline.config.plan import FitOn

SYSTEMS = sorted(path.stem for path in (config_folder() / "system").glob("*.yaml"))
NEED_WHISPER = ("whisper-lid", "encoder-probe", "ready", "ready-large", "auto", "finetune")
QUICKER = {
    "prsvm-parallel": ["system.members=[prsvm,'prsvm system.counts.order=2']"],
    "ecapa": ["system.sizes.small={channels:8,groups:2,joined:8,bottleneck:4,dim:8,epochs:1}"],
}
VARIANTS = [
    *((f"frontend={name}",) for name in ("mfcc", "plp-rasta-sdc", "2d-ar", "bottleneck", "pllr")),
    (
        "frontend.sample_rate=8000",
        "speech=sohn",
        "frontend.normalise=[warp,sliding]",
        "system.ubm.covariance=full",
    ),
    ("speech=neural",),
    ("system=rwbw", "system.relevance.weighting=hard"),
    ("system=gsv-svm", "system.nap.rank=3"),
    ("system=prsvm", "system.classifier.input=pca"),
    ("system=x-post", "trainer.precision=bf16-mixed", "+scale.recipe.head_boundary=3"),
    ("augment=synthetic", "augment.copies=1"),
    ("calibration=pairs", "calibration.fit.durations=[1]"),
    ("open_set=threshold", "data.held_out=[fi]"),
    ("data.out_of_set=[fi,fr]",),
    ("system=fusion", "system.members=[i-gaussian,'i-cosine frontend.sample_rate=8000']"),
]
QUICK = {"i-lda-svm", "i-joint", "gsv-svm", "rwbw", "x-blstm-e2e", "ecapa", "senone-joint", "sngm", "auto"}
QUICK |= {("speech=neural",), ("augment=synthetic", "augment.copies=1"), ("data.out_of_set=[fi,fr]",)}


def check_run(folder, corpus):
    """The checkpoint alone gives evaluation's scores, alone or in a batch, and copes with short clips."""
    torch.load(folder / "model.ckpt", weights_only=True)
    model, scores, paths = (
        lid.load(folder / "model.ckpt"),
        Scores.read(folder / "scores.tsv"),
        corpus.split("test")["path"],
    )
    together = list(model.identify_many(paths[:4]))
    for result, expected in zip([model.identify(paths[0]), *together[1:]], scores.values):
        np.testing.assert_allclose([*result.log_likelihoods.values()], expected, atol=2e-3)
    for result in model.identify_many([bursts(0.7), bursts(0.01), np.zeros(9000)], 16_000, force=True):
        assert result.reason == "no speech" or np.isfinite(result.probability)
    assert result.reason == "no speech"


def quick_or_slow(cases):
    """These trainings show only that a system runs. One of each family is quick."""
    return [case if case in QUICK else pytest.param(case, marks=pytest.mark.slow) for case in cases]


@pytest.mark.parametrize("system", quick_or_slow(name for name in SYSTEMS if name not in NEED_WHISPER))
def test_every_system_trains_on_the_demo(system, train, corpus):
    check_run(train(f"system={system}", *TINY_PHONES, *QUICKER.get(system, ())), corpus)


@pytest.mark.slow
@pytest.mark.parametrize("overrides", quick_or_slow(VARIANTS), ids=" ".join)
def test_variants(overrides, train, corpus):
    check_run(train(*overrides, *TINY_PHONES), corpus)


@pytest.mark.parametrize("system", quick_or_slow(["whisper-lid", "encoder-probe", "hgru", "auto"]))
def test_whisper_systems(system, train, corpus, whisper_folder):
    check_run(train(f"system={system}", f"frontend.model={whisper_folder}"), corpus)


def test_a_fusions_members_share_one_encoder(train, corpus, whisper_folder):
    folder = train("system=fusion", f"frontend.model={whisper_folder}", *TINY_PHONES)
    check_run(folder, corpus)
    assert [stage["stage"] for stage in torch.load(folder / "model.ckpt")["stages"]].count("whisper") == 1


def test_the_ready_recipe_knows_whispers_languages_under_current_codes(train, whisper_folder, tmp_path):
    import soundfile

    for name in ("hiss", "music"):
        soundfile.write(tmp_path / f"{name}.wav", bursts(2), 16_000)
    folder = train("system=ready", f"frontend.model={whisper_folder}", f"augment.noise_dir={tmp_path}")
    assert lid.load(folder / "model.ckpt").languages == ["de", "en", "es", "fi", "fr", "jv", "nl"]


def test_the_ivector_system_learns_the_demo(model):
    assert json.loads((model.parent / "metrics.json").read_text())["accuracy"] > 0.8


def test_a_network_learns_the_demo(train):
    folder = train(
        "system=dnn-attention",
        "data.demo_clips=6",
        "scale.dnn_attention.width=48",
        "scale.recipe={epochs:8,batch_size:16,jitter:0}",
    )
    assert json.loads((folder / "metrics.json").read_text())["accuracy"] > 0.6


def paper_stage(system, name, dim, rate):
    config = compose("train", [f"system={system}", "scale=paper"])
    step = build_plan(config, [], is_demo=False).steps[name]
    languages = tuple(map(str, range(14)))
    context = Context(
        (Spec(dim, rate), Spec(40, rate, 2048)), languages, tuple(str(n % 5) for n in range(14))
    )
    with torch.device("meta"):
        return stage_class(step.kind)(context, **dict(checked_settings(name, step.kind, step.settings)))


def sizes(module):
    """(inputs, outputs) of each dense layer, and (inputs, cells, layers) of each recurrent one."""
    layers = [layer for layer in module.modules() if isinstance(layer, torch.nn.Linear | torch.nn.RNNBase)]
    return {
        (x.in_features, x.out_features)
        if isinstance(x, torch.nn.Linear)
        else (x.input_size, x.hidden_size, x.num_layers)
        for x in layers
    }


@pytest.mark.parametrize(
    ("system", "name", "dim", "expected"),
    [
        ("x-post", "xvector", 80, {(400, 512), (1536, 512), (512, 512), (512, 1500), (3000, 512), (512, 14)}),
        (
            "i-blstm",
            "blstm",
            500,
            {(500, 256, 1), (512, 256, 1), (512, 128), (128, 1), (512, 512), (512, 14)},
        ),
        ("x-blstm-e2e", "blstm", 512, {(512, 256, 1), (512, 128), (128, 1), (512, 512), (512, 14)}),
        (
            "hgru",
            "classifier",
            80,
            {(80, 256, 1), (256, 512, 1), (512, 512, 1), (1024, 128), (128, 1), (1024, 512), (512, 14)},
        ),
        ("i-dnn", "classifier", 500, {(500, 512), (512, 512), (512, 14)}),
        ("i-lda-dnn", "classifier", 13, {(13, 128), (128, 128), (128, 14)}),
        ("i-transfer-dnn", "classifier", 500, {(500, 512), (512, 512), (512, 5), (512, 14)}),
        ("i-segment-mean", "classifier", 500, {(500, 512), (512, 512), (512, 5), (512, 14)}),
        ("i-lstm", "classifier", 500, {(500, 512, 2), (1012, 512), (512, 14)}),
        ("rwbw", "local", 500, {(500, 1024), (1024, 1024), (1024, 14)}),
        ("lstm", "classifier", 80, {(80, 512, 2), (512, 14)}),
        ("dnn-attention", "classifier", 80, {(400, 512), (512, 512), (512, 128), (128, 1), (512, 14)}),
    ],
)
def test_paper_scale_has_the_papers_layers(system, name, dim, expected):
    assert sizes(paper_stage(system, name, dim, 100)) == expected


def test_paper_scale_has_the_papers_contexts_and_ranks():
    offsets = [layer.offsets for layer in paper_stage("x-lda-svm", "xvector", 80, 100).extractor.layers]
    assert offsets == [(-2, -1, 0, 1, 2), (-2, 0, 2), (-3, 0, 3), (0,), (0,)]
    hgru = paper_stage("hgru", "classifier", 80, 100)
    assert [(w.size, w.hop) for w in (hgru.short.windows, hgru.second.windows)] == [(20, 10), (10, 10)]
    assert len(hgru.heads.heads) == 2
    assert (
        paper_stage("i-blstm", "ubm", 80, 100).components,
        paper_stage("i-blstm", "ivector", 80, 100).rank,
    ) == (2048, 500)


def test_every_system_is_listed_and_documented(capsys):
    assert main(["systems"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == SYSTEMS
    assert [name for name in SYSTEMS if f"`{name}`" not in (ROOT / "docs" / "systems.md").read_text()] == []


def unexplained(owner, schema):
    """The settings that ``owner``'s docstring leaves out. A recipe's own class explains its keys."""
    missing = []
    for name, field in schema.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            missing += unexplained(field.annotation, field.annotation)
        elif not explanations(owner).get(name):
            missing.append(f"{owner.__name__}.{name}")
    return missing


def test_every_stage_says_what_it_is_and_explains_each_setting():
    entries = [entry_of(kind) for kind in STAGES]
    missing = {name for entry in entries for name in unexplained(entry.stage, entry.schema)}
    missing |= {entry.stage.__name__ for entry in entries if not summary(entry.stage)}
    missing.update(unexplained(FitOn, FitOn))
    assert not missing, f"Not explained: {', '.join(sorted(missing))}"


def test_a_class_inherits_the_explanations_that_it_does_not_give():
    class Base:
        """Wide.

        Settings:
            width: Units in a
                ``layer``: each one.
            depth: Layers.

        Shapes:
            input: Not a setting.
        """

    class Derived(Base):
        """Deeper.

        Settings:
            depth: More layers.
        """

    assert explanations(Derived) == {"width": "Units in a layer: each one.", "depth": "More layers."}


@pytest.mark.parametrize("system", ["x-blstm-e2e", "senone-joint", "fusion"])
def test_the_settings_that_are_shown_are_overrides_that_change_nothing(system, capsys):
    def shown(*overrides):
        assert main(["systems", system, *overrides]) == 0
        return re.findall(r"^ {4}(\S+=.*)$", capsys.readouterr().out, re.MULTILINE)

    overrides = list(dict.fromkeys(shown()))
    assert len(overrides) > 5
    assert set(shown(*overrides)) == {override.lstrip("+") for override in overrides}


def test_a_system_is_explained_stage_by_stage(capsys, refused):
    assert main(["systems", "i-gaussian", "scale=paper"]) == 0
    text = capsys.readouterr().out
    stages = re.findall(r"^(\w+) \(stage", text, re.MULTILINE)
    assert stages == ["speech", "features", "frames", "ubm", "ivector", "wccn", "classifier", "calibration"]
    assert "scale.ubm.components=2048\n        Gaussians in the mixture." in text
    assert "Did you mean i-gaussian" in refused("systems", "i-gausian")
