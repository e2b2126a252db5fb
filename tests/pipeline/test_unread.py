import pytest

from lid.pipeline.config.building import build_plan
from lid.pipeline.config.composing import compose
from lid.pipeline.config.unread_keys import refuse_unread
from lid.support.errors import LidError


def check(command, line):
    overrides = line.split()
    refuse_unread(command, compose(command, overrides), overrides, ())


@pytest.mark.parametrize(
    ("command", "line", "key"),
    [
        ("train", "+checkpoint=a.ckpt", "checkpoint"),
        ("train", "++sed=1", "sed"),
        ("train", "+scale.ubm.component=8", "scale.ubm.component"),
        ("train", "+scale.ubm={component:8}", "scale.ubm.component"),
        ("train", "+frontend.modle=x", "frontend.modle"),
        ("train", "+system.epochs=3", "system.epochs"),
        ("train", "+system.lda={stage:lda,input:wccn}", "system.lda.stage"),
        ("train", "+logger.projct=x", "logger.projct"),
        ("train", "phones=checkpoint phones.checkpoint=a +phones.width=3", "phones.width"),
        ("evaluate", "+system.name=x", "system.name"),
        ("evaluate", "+augment.copies=2", "augment.copies"),
        ("extract", "+languages=[en,es]", "languages"),
    ],
)
def test_a_key_that_nothing_reads_is_refused(command, line, key):
    with pytest.raises(LidError, match=f"no setting '{key}'"):
        check(command, line)


@pytest.mark.parametrize(
    "line",
    [
        "++seed=1 ++scale.dense=8",
        "system=x-post +scale.recipe.head_boundary=3",
        "+scale.recipe={sgd:true}",
        "+system.ubm.fit.augment=true",
        "+speech.margin_of_a_stage_is_checked_by_its_class=1",
        "+system.lda={stage:lda,input:wccn} system.classifier.input=lda",
        "+system.outputs.features=frames",
        "+width=8 system.ubm.components=${width}",
        "+hydra.job.env_set.A=b",
    ],
)
def test_a_key_that_is_read_passes(line):
    check("train", line)


def test_a_members_own_key_is_checked_too():
    overrides = ["system=fusion", "system.members=[i-gaussian,'i-cosine +rank=3']"]
    with pytest.raises(LidError, match=r"Member 'i-cosine \+rank=3'.*no setting 'rank'"):
        build_plan(compose("train", overrides), overrides, is_demo=False)


@pytest.mark.parametrize("command", ["train", "evaluate", "extract"])
def test_the_commands_refuse_it_and_do_not_recommend_it(command, refused):
    assert "would change nothing" in refused(command, "+nonsense=1")
    assert "+nonsense" not in refused(command, "nonsense=1")
