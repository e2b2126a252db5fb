import json
import shutil

import numpy as np
import pytest
import torch
from builders import ROOT, InMemory, context, vectors

import lid
from lid.cli.main import main
from lid.core.stage import Context, Spec, Stage
from lid.engines.pytorch import TorchEngine
from lid.evaluation.score_files import Scores
from lid.ready import two_opinions
from lid.ready.two_opinions import TwoOpinions
from lid.recognise.recogniser import Recogniser
from lid.stages.backends.open_set import out_of_set_ratios, with_out_of_set
from lid.stages.whisper.model import WhisperModel

CLIP = ROOT / "tests" / "recognise" / "twice.flac"


class FirstScores(Stage):
    columns = (*"abcde", "oos")


@pytest.fixture
def joining(monkeypatch):
    """The larger Whisper has tokens for a to d. It takes c for b, never names d, and lacks e."""
    monkeypatch.setattr(two_opinions, "whisper_codes", lambda _: list("abcd"))
    stage = TwoOpinions(Context((Spec(6), Spec(5)), tuple("abce"), parents=(FirstScores(context(1)),)))
    labels = torch.arange(-1, 4).repeat(200)
    columns, heard_as = torch.tensor([0, 1, 2, 4, 0])[labels], torch.tensor([0, 1, 1, 0, 1])[labels]
    first = 2.0 * torch.eye(5)[columns] + torch.randn(1000, 5)
    logits = 8.0 * torch.eye(4)[heard_as] + torch.randn(1000, 4) - torch.tensor([0, 0, 9, 9])
    scores = vectors(with_out_of_set(first, torch.zeros(1000)))
    scores.seconds.fill_(5)
    with torch.no_grad():
        stage.fit(InMemory(scores, vectors(torch.ones(1000, 5)), vectors(logits), labels=labels))
    return stage


def revised(stage, first, logits):
    scores = with_out_of_set(torch.tensor([first]), torch.zeros(1))
    return stage.revised(scores, torch.tensor([logits]), torch.tensor([5.0]))


def test_it_settles_a_doubt_between_languages_that_it_knows(joining):
    assert revised(joining, [1.0, 0, -9, -9, -9], [0.0, 8, -9, -9])[0, :-1].argmax() == 1


@pytest.mark.parametrize(("language", "heard_as"), [(2, 1), (4, 0), (3, 0)])
def test_it_takes_away_no_language_that_it_cannot_tell(joining, language, heard_as):
    first = torch.eye(5)[language].tolist()
    assert revised(joining, first, (12 * torch.eye(4)[heard_as]).tolist())[0, :-1].argmax() == language


def test_disagreement_raises_the_odds_of_an_unknown_language(joining):
    agreeing, differing = (
        out_of_set_ratios(revised(joining, [4.0, 0, 0, 0, 0], logits))
        for logits in ([8.0, 0, -9, -9], [0.0, 5, -9, -9])
    )
    assert differing > agreeing + 1


@pytest.fixture(scope="module")
def large(train, writing_whisper, tmp_path_factory):
    larger = shutil.copytree(writing_whisper, tmp_path_factory.mktemp("larger") / "whisper")
    settings = [
        f"frontend.model={writing_whisper}",
        f"system.larger.model={larger}",
        "augment.kinds=[telephone]",
    ]
    settings += ["+system.larger.padding=full", "system.transcripts.sure=1", "system.opinion.sure=1"]
    return train("system=ready-large", *settings) / "model.ckpt"


def test_the_larger_whisper_runs_only_for_a_doubt_and_a_result_says_so(large, monkeypatch, capsys):
    chain, folders = lid.load(large).engine.chain, []
    layers = WhisperModel.layers
    monkeypatch.setattr(
        WhisperModel,
        "layers",
        lambda self, *given: folders.append(self.weights.folder) or layers(self, *given),
    )
    asked = Recogniser(TorchEngine(chain)).identify(CLIP, force=True)
    assert asked.second_opinion and len(set(folders)) == 2
    folders.clear()
    chain.nodes["opinion"].stage.sure = 0
    chain.nodes["open_set"].settings["prior"] = 1e-9
    alone = Recogniser(TorchEngine(chain)).identify(CLIP, force=True)
    assert not alone.second_opinion and len(set(folders)) == 1
    assert alone.log_likelihoods != asked.log_likelihoods
    assert main(["identify", "--model", str(large), "--json", str(CLIP)]) == 0
    assert json.loads(capsys.readouterr().out)["second_opinion"]


@pytest.mark.parametrize("words", [True, False])
def test_an_evaluation_has_the_scores_of_identify(words, large, manifest, corpus, tmp_path):
    arguments = [f"checkpoint={large}", manifest(), f"words={words}", "conditions=none", "resamples=0"]
    assert main(["evaluate", *arguments, f"output_dir={tmp_path / 'e'}"]) == 0
    results = list(lid.load(large).identify_many(corpus.split("test")["path"], words=words))
    assert all(result.second_opinion for result in results)
    expected = [[*result.log_likelihoods.values()] for result in results]
    np.testing.assert_allclose(Scores.read(tmp_path / "e" / "scores.tsv").values, expected, atol=2e-3)


def test_a_taught_model_keeps_it_and_it_has_no_say_against_the_lesson(large, corpus, tmp_path):
    for code in ("qu", "de"):
        lid.add_language(code, corpus["path"][:4], tmp_path / f"{code}.ckpt", model=large)
        model = lid.load(tmp_path / f"{code}.ckpt")
        assert model.identify(CLIP).second_opinion
        has_a_say = model.engine.chain.nodes["second"].stage.stand_ins.any(1)
        assert not has_a_say[model.languages.index(code)] and has_a_say[model.languages.index("en")]


def test_a_fusion_reads_the_joined_scores(large, train, corpus):
    fused = lid.load(train("system=fusion", f"system.members=[i-gaussian,'{large}']") / "model.ckpt")
    assert "two_opinions" in {node.kind for node in fused.engine.chain.nodes.values()}
    assert fused.identify(corpus["path"][0]).language


def test_a_local_encoder_replaces_the_first_whisper_alone(large, writing_whisper, tmp_path):
    chain = lid.load(large, encoder=shutil.copytree(writing_whisper, tmp_path / "copy")).engine.chain
    assert chain.nodes["features"].stage.model == str(tmp_path / "copy") != chain.nodes["larger"].stage.model


def test_a_stream_says_that_it_does_without(large, tmp_path, capsys):
    (tmp_path / "live").write_bytes(bytes(16_000))
    assert main(["identify", "--model", str(large), "--stream", str(tmp_path / "live")]) == 0
    assert "no second opinion" in capsys.readouterr().err
