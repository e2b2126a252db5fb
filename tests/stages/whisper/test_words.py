import json
import math
import shutil

import pytest
import torch
from builders import InMemory, bursts, context, vectors
from torch.nn.utils.rnn import pad_sequence

from lid.core.stage import Context, Spec, Stage
from lid.numerics import onednn
from lid.numerics.products import ByteLinear, byte_weights, multiplies_bytes
from lid.ready.readings import NONE, is_loop
from lid.ready.text_language import TextIdentifier
from lid.ready.transcripts import Readings
from lid.ready.word_check import WordCheck
from lid.stages.backends.open_set import out_of_set_ratios, with_out_of_set
from lid.stages.whisper.decoder import Decoder
from lid.stages.whisper.model import WhisperModel
from lid.stages.whisper.quantised import IntegerDecoder, IntegerWhisper
from lid.stages.whisper.vocabulary import Vocabulary
from lid.support.errors import LidError

CPU = torch.device("cpu")
END = 18


def memory_of(model, seconds, seed=0, summarise=False):
    tokens = model.tokens_of(torch.from_numpy(bursts(seconds, seed=seed)), "summary" if summarise else "none")
    *_, top = model.layers(tokens.values, tokens.log_counts)
    return torch.cat([top[0], tokens.log_counts[0].exp()[:, None]], dim=1)


@torch.no_grad()
def test_the_decoder_equals_that_of_transformers_in_a_batch_of_clips_and_languages(writing_whisper):
    from transformers import WhisperForConditionalGeneration

    reference = WhisperForConditionalGeneration.from_pretrained(writing_whisper).float()
    model = WhisperModel(writing_whisper, CPU, torch.float32)
    memories = [memory_of(model, seconds, seed) for seed, seconds in enumerate((1.0, 3.0, 0.5, 2.0))]
    languages = torch.tensor([[2, 3, 4], [5, 6, 7], [8, 2, 5], [3, 6, 4]])
    found = Decoder(model).decode(pad_sequence(memories, True), languages, 12)
    for clip, memory in enumerate(memories):
        for place, language in enumerate(languages[clip].tolist()):
            tokens, log_probabilities = [1, language, 9, 10], []
            while len(log_probabilities) < 12 and tokens[-1] != END:
                output = reference(
                    encoder_outputs=(memory[None, :, :-1],), decoder_input_ids=torch.tensor([tokens])
                )
                logits = output.logits[0, -1, : END + 1]
                logits[[1, 9] if log_probabilities else [1, 9, END]] = -torch.inf
                tokens.append(int(logits.argmax()))
                log_probabilities.append(float(logits.log_softmax(0).max()))
            length = found.lengths[clip, place]
            assert found.tokens[clip, place, :length].tolist() == tokens[4:]
            assert found.log_probabilities[clip, place, :length].tolist() == pytest.approx(
                log_probabilities, abs=1e-3
            )
            assert not found.log_probabilities[clip, place, length:].any()


@torch.no_grad()
def test_a_transcript_ends_at_its_end_token_while_the_others_go_on(writing_whisper):
    model = WhisperModel(writing_whisper, CPU, torch.float32)
    decoder, memory, languages = Decoder(model), memory_of(model, 1.0), torch.arange(2, 9)[None]
    unended = decoder.decode(memory[None], languages, 10).tokens[0]
    end = decoder.vocabulary.end = int(unended[0, 3])
    found = decoder.decode(memory[None], languages, 10)
    expected = [row.index(end) + 1 if end in row else 10 for row in unended.tolist()]
    assert found.lengths[0].tolist() == expected
    assert found.tokens.shape[2] == max(expected)
    assert not found.log_probabilities[0, 0, expected[0] :].any()


@torch.no_grad()
def test_a_token_that_stands_for_three_counts_as_three(writing_whisper):
    model = WhisperModel(writing_whisper, CPU, torch.float32)
    memory = memory_of(model, 0.2)
    counted = memory.clone()
    counted[:4, -1] = 3
    repeated = torch.cat([memory[:4], memory[:4], memory])
    found = (
        Decoder(model)
        .decode(pad_sequence([counted, repeated, memory], True), torch.full((3, 1), 2), 6)
        .log_probabilities
    )
    torch.testing.assert_close(found[0], found[1], atol=1e-4, rtol=0)
    assert not torch.allclose(found[0], found[2], atol=1e-3)


@torch.no_grad()
def test_in_int8_it_is_nearly_the_same(writing_whisper):
    if not (onednn.integer_weight_peak() and multiplies_bytes(16)):
        pytest.skip("this processor has no fast int8")
    exact = WhisperModel(writing_whisper, CPU, torch.float32)
    arguments = memory_of(exact, 2.0, summarise=True)[None], torch.arange(2, 9)[None], 1
    expected = Decoder(exact).decode(*arguments).log_probabilities
    for _ in ("quantised", "read from the cache"):
        found = IntegerDecoder(IntegerWhisper(writing_whisper, onednn.integer_weight_peak())).decode(
            *arguments
        )
        torch.testing.assert_close(found.log_probabilities, expected, atol=0.1, rtol=0)


def test_int8_weights_may_lie_at_any_address():
    if not multiplies_bytes(64):
        pytest.skip("this torch lacks the operator")
    weight, bias, inputs = torch.randn(37, 64), torch.randn(37), torch.randn(3, 64)
    tensors = byte_weights(weight, bias)
    odd = torch.zeros(37 * 64 + 1, dtype=torch.int8)[1:].view(37, 64).copy_(tensors["weight"])
    torch.testing.assert_close(
        ByteLinear(**tensors | {"weight": odd})(inputs), inputs @ weight.T + bias, atol=0.4, rtol=0
    )


def test_tokens_spell_what_the_tokenizers_library_encoded(writing_whisper, tmp_path):
    from tokenizers.pre_tokenizers import ByteLevel

    text = "Grüße, 世界! Привет\u00ad ¿sí?"
    spelled = "".join(part for part, _ in ByteLevel(add_prefix_space=False).pre_tokenize_str(text))
    listed = {letter: 100 + at for at, letter in enumerate(ByteLevel.alphabet())}
    folder = shutil.copytree(writing_whisper, tmp_path / "whisper")
    (folder / "vocab.json").unlink()
    (folder / "tokenizer.json").write_text(json.dumps({"model": {"vocab": listed}}))
    assert Vocabulary(folder).text([*map(listed.get, spelled), END]) == text
    assert Vocabulary(folder).text(map(listed.get, spelled[:10])) == "Grüße,"
    (folder / "tokenizer.json").write_text("{")
    with pytest.raises(LidError, match="--no-words"):
        Vocabulary(folder)


def test_the_text_identifier_speaks_in_whispers_codes():
    found = TextIdentifier(("de", "ar", "haw")).probabilities("Das ist ein ganz gewöhnlicher deutscher Satz.")
    assert found.keys() == {"de", "ar"}
    assert found["de"] > 0.9


def test_a_loop_is_told_from_words():
    assert is_loop([1, 2] * 8, "ja " * 16)
    assert not is_loop(range(16), "Ova oblast je takođe stanište")
    assert not is_loop([END], "")


class Scores(Stage):
    columns = (*"abcde", "oos")
    language_prior = torch.tensor([0, 0, 0, -1.0, 0.5])


def word_check(**settings):
    return WordCheck(Context((Spec(6), Spec(12)), tuple("abcde"), parents=(Scores(context(1)),)), **settings)


def readings(columns, fit, text, has_text):
    return vectors(torch.stack([columns.float(), fit, text, has_text.float()], dim=2).flatten(1))


def test_it_equals_its_formula_and_leaves_the_other_languages_alone():
    check, scores = word_check(), 2 * torch.randn(40, 6)
    check.usual = torch.rand(5, 2)
    columns = torch.rand(40, 5).argsort(1)[:, :3]
    columns[:5], columns[5:10, 2] = NONE, NONE
    fit, text, has_text = -torch.rand(40, 3), torch.rand(40, 3), (torch.rand(40, 3) < 0.7) & (columns != NONE)
    found = check(vectors(scores), readings(columns, fit, text, has_text)).vectors
    assert torch.equal(found[:5], scores[:5])
    acoustic, by_fit, by_text = check.weights.tolist()

    def shared_out(posteriors, weights):
        total = sum(posteriors[column] for column in weights)
        for column, weight in weights.items():
            posteriors[column] = total * weight / sum(weights.values())

    for row in range(40):
        posteriors = (scores[row, :5] + Scores.language_prior).softmax(0).tolist()
        read = {column: at for at, column in enumerate(columns[row].tolist()) if column != NONE}
        factors = {c: math.exp(by_fit * (fit[row, at] - check.usual[c, 0])) for c, at in read.items()}
        shared_out(posteriors, {c: posteriors[c] ** acoustic * factor for c, factor in factors.items()})
        factors = {c: math.exp(by_text * (text[row, at] - check.usual[c, 1])) for c, at in read.items()}
        shared_out(posteriors, {c: posteriors[c] * factors[c] for c, at in read.items() if has_text[row, at]})
        assert (found[row, :5] + Scores.language_prior).softmax(0).tolist() == pytest.approx(
            posteriors, abs=1e-5
        )


def test_a_poor_fit_does_not_make_a_confirmed_language_unknown():
    scores = torch.tensor([[2.0, 0, 0, 0, 0, 0]] * 3)
    text = torch.tensor([[0.99, 0, 0], [0.5, 0, 0], [0, 0.99, 0]])
    check = word_check(unknown_by="fit")
    check.weights[2] = 0  # so that the first language stays the likeliest

    def unknown_odds(fit):
        read = readings(torch.arange(3).expand(3, 3), torch.full((3, 3), fit), text, torch.ones(3, 3))
        found = check(vectors(scores), read).vectors
        return (found[:, -1] - found[:, :-1].logsumexp(1)) - (scores[:, -1] - scores[:, :-1].logsumexp(1))

    assert unknown_odds(-1.5).tolist() == pytest.approx([0, 0.5, 0.5], abs=1e-5)
    assert unknown_odds(-0.1).tolist() == pytest.approx([-0.2] * 3, abs=1e-5)


def test_a_fluent_transcript_explains_the_doubt_away_even_if_its_language_does_not_lead():
    check = word_check()
    check.unknown_weights = torch.tensor([1.0, -3, 0, 0, 1])
    scores = with_out_of_set(torch.tensor([[0.1, 0, 0, 0, 0]] * 3), torch.full((3,), 2.0))
    fit = torch.tensor([[-1.5, -1.5, -0.2], [-1.5, -1.5, -0.2], [-1.5, -1.5, -0.9]])
    text = torch.tensor([[1.0, 1, 1], [1, 1, 0], [1, 1, 1]])
    found = check(
        vectors(scores), readings(torch.arange(3).expand(3, 3), fit, text, torch.ones(3, 3))
    ).vectors
    assert out_of_set_ratios(found).tolist() == pytest.approx([3 - 3 * 0.5 * math.log(5), 2, 2], abs=0.01)


def planted(count):
    """The right language reads better by 0.4. Whisper cannot write c, and label -1 is an unknown language."""
    labels = torch.randint(-1, 3, (count,))
    is_own = torch.arange(3) == labels[:, None]
    scores = torch.cat([is_own + torch.randn(count, 3), torch.full((count, 3), -9.0)], dim=1)
    scores[:, -1] = scores[:, :-1].logsumexp(1) - math.log(5)
    fit = torch.tensor([-0.8, -0.8, -1.8]) + 0.4 * is_own + 0.2 * torch.randn(count, 3)
    columns = torch.arange(3).expand(count, 3)
    return vectors(scores), readings(columns, fit, torch.rand(count, 3), torch.ones(count, 3)), labels


@torch.no_grad()
def test_fitting_finds_the_planted_weights_and_spares_a_language_that_whisper_cannot_write():
    check = word_check(unknown_by="fit")
    *inputs, labels = planted(8000)
    check.fit(InMemory(*inputs, labels=labels))
    assert check.weights.tolist() == pytest.approx([1, 0.4 / 0.2**2, 0], abs=1.0, rel=0.15)
    *inputs, labels = planted(2000)
    scores = check(*inputs).vectors
    is_right = scores[:, :-1].argmax(1) == labels
    assert min(is_right[labels == label].float().mean() for label in range(3)) > 0.85
    ratios = scores[:, -1] - scores[:, :-1].logsumexp(1)
    assert ratios[labels < 0].median() > ratios[labels >= 0].median() + 1
    assert Readings.of(inputs[1].vectors).columns.shape == (2000, 3)
