"""A fusion's member is exactly the system of that name."""

from copy import deepcopy
from functools import cache

import pytest

from lid import LidError
from lid.pipeline.config import composing as config
from lid.pipeline.config.building import build_plan
from lid.pipeline.config.composing import searched, system_files

SYSTEMS = sorted(set(system_files(searched())) - {"fusion"})


composed = cache(config.compose)


def compose(name, overrides, folders):
    """Hydra takes a fifth of a second, so each list of overrides is composed once."""
    return deepcopy(composed(name, tuple(overrides), tuple(folders)))


@pytest.fixture(autouse=True)
def _compose_once(monkeypatch):
    monkeypatch.setattr("lid.pipeline.config.members.compose", compose)


def plan(*overrides, is_demo=False, config_dir=None):
    folders = searched(config_dir)
    return build_plan(compose("train", overrides, folders), overrides, is_demo, folders)


def members(listed, *overrides, **options):
    fusion = plan("system=fusion", f"system.members={listed}", *overrides, **options)
    return list(fusion.members.values())


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["small", "paper"])
def test_every_system_is_the_same_as_a_member_and_alone(scale):
    for name, member in zip(SYSTEMS, members(SYSTEMS, f"scale={scale}"), strict=True):
        assert member == plan(f"system={name}", f"scale={scale}"), name


def test_a_member_keeps_what_its_own_file_sets():
    (hgru,) = members(["hgru"], "scale.recipe.epochs=3")
    assert hgru == plan("system=hgru", "scale.recipe.epochs=3")
    assert hgru.steps["classifier"].settings["recipe"]["head_boundary"] == 2.5


def test_a_members_own_override_changes_that_value_alone():
    own = ["i-gaussian scale.ivector.rank=7", "i-gaussian scale=small"]
    changed, small = members(own, "scale=paper", "scale.ivector.rank=9", "scale.ubm.passes=1")
    assert changed.steps["ivector"].settings["rank"] == 7
    assert changed.steps["ubm"].settings["components"] == 2048
    assert changed.steps["ubm"].settings["passes"] == 1
    assert small == plan("system=i-gaussian")


def test_a_front_ends_values_go_to_the_members_that_have_that_front_end():
    cepstral, whisper = members(["i-gaussian", "x-post"], "frontend.model=mine", "speech=sohn")
    assert cepstral == plan("system=i-gaussian", "speech=sohn")
    assert whisper == plan("system=x-post", "speech=sohn", "frontend.model=mine")


def test_members_inherit_a_preset_and_what_the_fusions_file_sets(tmp_path):
    for name, text in {
        "preset/few.yaml": "scale: {ubm: {components: 5}}",
        "system/mine.yaml": "defaults: [_self_, override /speech: sohn]\n"
        "system: {name: mine, members: [i-gaussian], outputs: {raw: members}}\n"
        "scale: {ivector: {rank: 3}}",
    }.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(f"# @package _global_\n{text}")
    (member,) = plan("system=mine", "preset=few", config_dir=tmp_path).members.values()
    same = ["scale.ubm.components=5", "scale.ivector.rank=3", "speech=sohn"]
    assert member == plan("system=i-gaussian", *same)


def test_a_member_that_would_get_less_augmentation_than_alone_is_named(capsys):
    members(["i-gaussian", "lstm augment=cuts"])
    warnings = capsys.readouterr().err
    assert "Alone, 'lstm augment=cuts' is trained with" in warnings
    assert "i-gaussian" not in warnings


def test_the_demo_downloads_nothing_unless_a_system_needs_whisper():
    for system in ("x-post", "fusion", "prsvm-parallel"):
        assert not any(
            "model" in step.settings for step in plan(f"system={system}", is_demo=True).all_steps()
        )
    assert plan("system=whisper-lid", is_demo=True).steps["features"].kind == "whisper"
    (asked,) = members(["x-post"], "frontend=whisper", is_demo=True)
    assert asked.steps["features"].kind == "whisper"


def test_no_member_trains_a_recogniser_when_a_pretrained_one_was_asked_for():
    with pytest.raises(LidError, match=r"'prsvm phones.phones=31'.*phones=hub.*\n.*system.members"):
        plan("system=prsvm-parallel", "phones=hub")
    both = plan("system=prsvm-parallel", "system.members=[prsvm,'prsvm phones=trained']", "phones=hub")
    assert [member.steps["phones"].kind for member in both.members.values()] == [
        "hub_ctc",
        "phone_recogniser",
    ]


@pytest.mark.parametrize(
    ("member", "cause"),
    [("fusion", "its own member"), ("x-pots", "Did you mean x-post"), ('lstm "', "Check its quotes")],
)
def test_a_faulty_member(member, cause):
    with pytest.raises(LidError, match=cause):
        members([member])
