import json
import os

import pytest
import torch
from builders import ROOT

import lid
from lid.ready.files import READY_MODELS, model_path

FIXTURES = ROOT / "tests" / "fixtures"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_stored_checkpoints_keep_their_scores(name):
    found = lid.load(FIXTURES / f"{name}.ckpt", encoder=FIXTURES / "whisper").identify(FIXTURES / "clip.flac")
    assert found.log_likelihoods == pytest.approx(EXPECTED[name], abs=5e-3)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def with_stage(content, **changes):
    return content | {"stages": [content["stages"][0] | changes, *content["stages"][1:]]}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda content, path: content | {"about": Payload(path)}, "pickled code"),
        (
            lambda content, path: with_stage(content, stage="os.mkdir", settings={"path": str(path)}),
            "not a stage",
        ),
        (
            lambda content, path: with_stage(content, settings={"_target_": "os.mkdir", "path": str(path)}),
            "no setting '_target_'",
        ),
        (lambda content, path: with_stage(content, stage="xvector", settings={"width": 10**6}), "damaged"),
        (
            lambda content, path: with_stage(content, weights={"x": torch.zeros(1).expand(10**12)}),
            "claims more",
        ),
        (lambda content, path: content | {"format_version": 99}, "newer lid"),
        (lambda content, path: {"state_dict": {}}, "not a lid checkpoint"),
    ],
)
def test_foreign_checkpoints_run_nothing_and_are_refused(change, cause, tmp_path):
    torch.save(change(torch.load(FIXTURES / "ivector.ckpt"), tmp_path / "ran"), tmp_path / "bad.ckpt")
    with pytest.raises(lid.LidError, match=f"bad.ckpt.*{cause}"):
        lid.load(tmp_path / "bad.ckpt")
    assert not (tmp_path / "ran").exists()


def test_a_truncated_checkpoint(tmp_path):
    (tmp_path / "cut.ckpt").write_bytes((FIXTURES / "ivector.ckpt").read_bytes()[:5000])
    with pytest.raises(lid.LidError, match="truncated"):
        lid.load(tmp_path / "cut.ckpt")


def test_the_ready_models_are_small_and_know_over_a_hundred_languages():
    assert {*model_path(None).parent.iterdir()} == {*map(model_path, READY_MODELS)}
    assert sum(model_path(name).stat().st_size for name in READY_MODELS) <= 8e6
    for name in READY_MODELS:
        languages = set(torch.load(model_path(name))["languages"])
        assert len(languages) > 100
        assert languages & {"jv", "he", "jw", "iw"} == {"jv", "he"}


# A labelling folder holds its model's fingerprint, which changes if a new setting is not in core/upgrades.py.
RELEASED_FINGERPRINTS = {
    "autoregressive": "43065283edbd9047b13c86cd805b14db",
    "encoder": "ff6833c043a37e63c30944d47288dd7a",
    "ivector": "5bca25af5b8e343915d868bd34b92cc8",
    "neural": "1f024afe60078305990be6b1011329ee",
    "phonetic": "9f99ecaa98fc4866d76eabd8ab7d27d0",
    "pooled": "d29dbe68041dadc056014780ce55902e",
    "ready": "a5a3dfdd62a17538d6cb474b3c4afe71",
    "ready-prior": "699375ffef6353aace6352b1fa648d44",
}


@pytest.mark.parametrize("name", RELEASED_FINGERPRINTS)
def test_stored_checkpoints_keep_their_fingerprints(name, monkeypatch):
    monkeypatch.chdir(FIXTURES)
    monkeypatch.setattr("lid.support.hub.weights_identity", lambda *_: None)  # it holds a file's time
    monkeypatch.setattr("lid.support.hub.model_folder", lambda *_: FIXTURES / "whisper")
    assert lid.load(f"{name}.ckpt").fingerprint == RELEASED_FINGERPRINTS[name]
