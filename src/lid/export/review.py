"""The graphs of a second look at a doubtful clip: the word check, and the joining of a second opinion."""

from pathlib import Path
from shutil import copyfile
from typing import Any

import torch
from torch import Tensor

from lid.engines.pytorch import Second
from lid.engines.words import WordChecker
from lid.export.program import Program
from lid.export.whispers import PortableDecoder, PortableWhisper
from lid.ready.transcripts import Readings
from lid.stages.whisper.vocabulary import vocabulary_files


def add_word_check(program: Program, checker: WordChecker, folder: Path) -> dict[str, Any]:
    """Returns the settings of the engine's decoding loop. The vocabulary's files go into ``folder``."""
    transcripts = checker.transcripts
    decoder = PortableDecoder(PortableWhisper.of(transcripts.encoder))
    for file in vocabulary_files(decoder.model.weights.folder):
        copyfile(file, folder / file.name)
    memory = program.source("first_memory", program.names["memory"][0].example, 0)
    program.names["audio"] = audio = program.call(lambda tokens: decoder.audio_of(tokens[None]), memory)
    count = transcripts.reader.count
    tokens = program.source("tokens", decoder.prompts(torch.zeros(1, count, dtype=torch.long)), 2)
    no_text = decoder.no_text(count)
    text = [
        program.source("text", empty.new_zeros(*empty.shape[:2], 5, empty.shape[3]), 2) for empty in no_text
    ]

    def step(tokens: Tensor, *tensors: Tensor) -> list[Tensor]:
        chosen, log_probabilities, text = decoder.step(tokens, tensors[: len(audio)], tensors[len(audio) :])
        return [chosen, log_probabilities, *text]

    program.names["step"] = program.call(step, tokens, *audio, *text)
    columns = len(checker.check.columns)
    given = [
        torch.zeros(1, columns),
        torch.zeros(1, columns - 1),
        torch.zeros(1, transcripts.candidates * len(Readings._fields)),
        torch.ones(1),
    ]
    program.names["checked"] = program.call(
        lambda scores, prior, read, seconds: [
            checker.check.revised(scores, prior, Readings.of(read), seconds)
        ],
        *(program.source("check", example) for example in given),
    )
    return {
        "token_of": transcripts.reader.token_of,
        "candidates": transcripts.candidates,
        "tokens": transcripts.tokens,
        "start_token": decoder.model.config.start_token,
        "no_text": list(no_text[0].shape),
    }


def add_joining(program: Program, second: Second) -> None:
    """Of a clip's scores, the larger Whisper's logits and the seconds of speech."""
    given = [
        torch.zeros(1, len(second.joining.columns)),
        program.names["opinion"][0].example[0],
        torch.ones(1),
    ]
    program.names["joined"] = program.call(
        lambda *inputs: [second.joining.revised(*inputs)],
        *(program.source("join", example) for example in given),
    )
