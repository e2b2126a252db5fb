import pytest

from lid.core.registry import checked_settings
from lid.pipeline.config.building import build_plan
from lid.pipeline.config.composing import compose


def planned(*overrides):
    config = compose("train", overrides)
    return config, build_plan(config, overrides, is_demo=False)


def recipe(plan, name):
    step = plan.steps[name]
    return checked_settings(name, step.kind, step.settings).recipe


@pytest.mark.parametrize(
    ("system", "stage", "crops", "sgd"),
    [
        ("i-blstm", "blstm", (15, 15), True),
        ("x-blstm", "blstm", (15, 15), True),
        ("hgru", "classifier", (3, 30), False),
    ],
)
def test_the_papers_recipes(system, stage, crops, sgd):
    paper = recipe(planned(f"system={system}", "scale=paper")[1], stage)
    assert (paper.crop_seconds, paper.sgd) == (crops, sgd)
    assert paper.label_smoothing == paper.weight_decay == paper.jitter == 0
    assert recipe(planned(f"system={system}", "preset=claims")[1], stage).crop_seconds == crops


@pytest.mark.parametrize("base", ["scale=small", "scale=paper", "preset=claims"])
def test_a_change_to_the_shared_recipe_reaches_the_blstm(base):
    _, plan = planned("system=i-blstm", base, "scale.recipe.epochs=3", "+scale.recipe.head_boundary=5")
    assert (recipe(plan, "blstm").epochs, recipe(plan, "blstm").head_boundary) == (3, 5)


def test_the_paper_preset_has_the_fivefold_augmentation():
    config, plan = planned("system=x-post", "preset=paper")
    assert (config.augment.copies, set(config.augment.kinds)) == (4, {"reverb", "noise", "music", "babble"})
    assert plan.steps["xvector"].fit.augment
    assert plan.steps["xvector"].settings["width"] == 512


def test_the_claims_preset_sets_the_front_end_unless_another_is_named():
    assert planned("system=hgru", "preset=claims")[1].steps["features"].settings["context_seconds"] == 1
    config, plan = planned("system=hgru", "preset=claims", "frontend=mfcc-sdc")
    assert plan.steps["features"].kind == "cepstra"
    assert "context" not in config.frontend


@pytest.mark.parametrize("system", ["i-blstm", "x-blstm", "x-blstm-e2e", "hgru", "dnn-attention"])
def test_a_control_differs_in_its_pooling_alone(system):
    attentive, control = (
        planned(f"system={system}", f"system.pooling={kind}")[1] for kind in ("attention", "mean")
    )
    (name,) = [name for name, step in attentive.steps.items() if step != control.steps[name]]
    assert attentive.steps[name].settings | {"pooling": "mean"} == control.steps[name].settings


def test_on_cepstra_the_claims_have_the_i_vectors_of_the_plain_baseline():
    def sizes(*overrides):
        steps = planned(*overrides)[1].steps
        return steps["ubm"].settings["components"], steps["ivector"].settings["rank"]

    for system in ("system=i-lda-svm", "system=i-blstm"):
        assert sizes(system, "preset=claims", "frontend=mfcc-sdc") == sizes("system=i-gaussian")
        assert sizes(system, "preset=claims") == (32, 100)
