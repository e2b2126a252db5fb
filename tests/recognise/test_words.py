import json
import shutil

import numpy as np
import pytest
from builders import ROOT

import lid
from lid.audio.decode import Source
from lid.audio.waveform import read
from lid.cli.main import main
from lid.engines.chains import load_chain
from lid.engines.pytorch import TorchEngine
from lid.engines.words import WordChecker
from lid.evaluation.score_files import Scores
from lid.recognise import scheduler
from lid.recognise.decision import Decider
from lid.recognise.engine import Clip
from lid.recognise.recogniser import Recogniser
from lid.recognise.review import Review
from lid.recognise.timeline.naming import Namer
from lid.stages.frontends.trial_sound import syllables
from lid.stages.whisper.model import WhisperModel

FIXTURES = ROOT / "tests" / "fixtures"
CLIP = ROOT / "tests" / "recognise" / "twice.flac"  # the fixtures' clip, which alone is too short to check


@pytest.fixture(scope="module")
def ready(train, writing_whisper):
    settings = ["system.transcripts.sure=1", "augment.kinds=[telephone]"]
    return train("system=ready", f"frontend.model={writing_whisper}", *settings) / "model.ckpt"


def test_the_check_changes_only_the_transcribed_languages_and_reuses_the_encoders_pass(ready, monkeypatch):
    model, passes = lid.load(ready), []
    plain = model.identify(CLIP, words=False, listen="all")
    layers = WhisperModel.layers
    monkeypatch.setattr(WhisperModel, "layers", lambda *given: passes.append(1) or layers(*given))
    model.identify(CLIP, listen="all")  # which may prepare the decoder's weights
    passes.clear()
    checked = model.identify(CLIP, listen="all")
    assert (len(passes), checked.words_checked, plain.words_checked) == (1, True, False)
    changed = [name for name, p in plain.probabilities.items() if abs(checked.probabilities[name] - p) > 1e-6]
    assert sorted(changed) == sorted([*plain.probabilities][:3])


def test_a_sure_answer_is_not_checked(ready):
    model = lid.load(ready)
    probability = model.identify(CLIP, words=False, force=True).probability
    for sure, expected in ((probability - 0.01, False), (probability + 0.01, True)):
        model.engine.chain.nodes["transcripts"].stage.sure = sure
        assert Recogniser(TorchEngine(model.engine.chain)).identify(CLIP).words_checked == expected


def test_a_long_recording_gets_the_mean_of_three_windows_checks(ready, corpus, monkeypatch):
    def revised(self, doubts):
        return lambda: [doubt.scores - 9 * (number == 0) for number, doubt in enumerate(doubts)]

    monkeypatch.setattr(WordChecker, "revised", revised)
    model = lid.load(ready)
    long = np.concatenate([read(source, 16_000) for source in corpus.sources()[:60]])
    plain, checked = (model.identify(long, 16_000, words=words, listen=40) for words in (False, True))
    changes = np.subtract([*checked.log_likelihoods.values()], [*plain.log_likelihoods.values()])
    np.testing.assert_allclose(changes, -3, atol=1e-4)


def test_a_timeline_checks_the_words_of_the_audio_that_names_a_language(ready):
    model = lid.load(ready)
    described = model.engine.describe()
    decider = Decider(described, None, None, force=True)
    (joined,) = model.engine.score([Clip(read(Source(str(CLIP)), 16_000))])()
    for words in (False, True):
        namer = Namer(decider, model.options.turns, Review(decider, described.words if words else None, None))
        name = scheduler.run(namer.name(joined, [], 0), model.engine)
        expected = model.identify(CLIP, listen="all", force=True, words=words)
        assert name.answer.words_checked == words
        assert name.answer.probabilities == pytest.approx(expected.probabilities)


@pytest.mark.parametrize("words", [True, False])
def test_an_evaluation_has_the_scores_of_identify(words, ready, manifest, corpus, tmp_path):
    arguments = [f"checkpoint={ready}", manifest(), f"words={words}", "conditions=none", "resamples=0"]
    assert main(["evaluate", *arguments, f"output_dir={tmp_path / 'e'}"]) == 0
    results = lid.load(ready).identify_many(corpus.split("test")["path"], words=words)
    expected = [[*result.log_likelihoods.values()] for result in results]
    np.testing.assert_allclose(Scores.read(tmp_path / "e" / "scores.tsv").values, expected, atol=1e-3)


def test_the_flag_turns_it_off_and_a_stream_says_that_it_has_none(writing_whisper, tmp_path, capsys):
    def said(*flags):
        assert main(["identify", "--model", str(writing_whisper), "--json", *flags]) == 0
        return capsys.readouterr()

    assert json.loads(said(str(CLIP)).out)["words_checked"]
    assert "words_checked" not in json.loads(said(str(CLIP), "--no-words").out)
    (tmp_path / "live").write_bytes(bytes(16_000))
    assert "no word check" in said("--stream", str(tmp_path / "live")).err


def test_a_copy_of_the_encoder_with_no_vocabulary_still_works_and_says_so(
    ready, whisper_folder, tmp_path, capsys
):
    model = lid.load(ready, encoder=shutil.copytree(whisper_folder, tmp_path / "copy"))
    assert model.identify(CLIP) == lid.load(ready).identify(CLIP, words=False)
    assert "has no vocab.json" in capsys.readouterr().err


def test_a_taught_model_keeps_the_check(ready, corpus, tmp_path):
    lid.add_language("qu", corpus["path"][:4], tmp_path / "new.ckpt", model=ready)
    before, after = lid.load(ready), lid.load(tmp_path / "new.ckpt")
    old, new = (model.identify(CLIP) for model in (before, after))
    assert new.words_checked
    assert [new.log_likelihoods[name] for name in before.languages] == pytest.approx(
        [old.log_likelihoods[name] for name in before.languages]
    )


def test_listed_languages_that_hold_the_probability_are_never_unknown(ready):
    chain = load_chain(ready)
    scores = np.full(len(chain.languages), -9.0)
    scores[[chain.languages.index("de"), chain.languages.index("nl")]] = 0
    scores[-1] = 5
    assert (
        Decider(TorchEngine(chain).describe(), None, None, False).result(scores, 1).reason
        == "not a language that the model knows"
    )
    assert Decider(TorchEngine(chain).describe(), "de,nl", None, False).result(
        scores, 5
    ).probability == pytest.approx(0.5)
    assert Decider(TorchEngine(chain).describe(), None, {"de": 3, "nl": 1}, False).result(
        scores, 5
    ).probability == pytest.approx(0.75)
    assert Decider(TorchEngine(chain).describe(), "de,en", None, False).result(scores, 5).language is None


def test_a_word_is_too_little_to_overrule_a_list(ready):
    chain = load_chain(ready)
    scores = np.zeros(len(chain.languages))
    scores[[chain.languages.index("de"), chain.languages.index("nl"), -1]] = -3
    decider = Decider(TorchEngine(chain).describe(), "de,nl", None, False)
    assert decider.result(scores, 5).reason == "not one of the listed languages"
    assert decider.result(scores, 0.6).probability == pytest.approx(0.5)


def test_a_folder_is_not_finished_with_another_choice_of_words(writing_whisper, tmp_path):
    (tmp_path / "list.txt").write_text(f"{CLIP}\n")
    arguments = ["identify", f"--model={writing_whisper}", f"--manifest={tmp_path / 'list.txt'}", "--output"]
    assert main([*arguments, str(tmp_path / "new")]) == 0
    assert main([*arguments, str(tmp_path / "new"), "--no-words"]) == 1


@pytest.mark.parametrize(("seconds", "is_checked"), [(1.5, False), (4, True)])
def test_a_word_or_two_are_not_transcribed(writing_whisper, seconds, is_checked):
    model = lid.load(writing_whisper)
    result = model.identify(syllables(seconds, 16_000), 16_000, force=True)
    assert result.probability < 0.95
    assert (result.speech_seconds >= 2, result.words_checked) == (is_checked, is_checked)


def test_a_list_of_one_language_asks_whether_it_is_spoken(ready):
    chain = load_chain(ready)
    scores = np.full(len(chain.languages), -50.0)
    scores[[chain.languages.index("de"), chain.languages.index("nl")]] = np.log([0.3, 0.7])
    one, two = (
        Decider(TorchEngine(chain).describe(), listed, "flat", False, 0.99) for listed in ("de", "de,fr")
    )
    assert one.result(scores, 5).probability == pytest.approx(0.3)
    assert one.final(one.result(scores, 5)).reason == "unsure"
    assert two.result(scores, 5).probability == pytest.approx(1)
