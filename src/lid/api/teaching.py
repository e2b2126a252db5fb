"""Teaching a ready model a new language from a few clips."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lid.audio.decode import is_encoded
from lid.audio.folders import audio_files
from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.core import checkpoint
from lid.core.chain import joined
from lid.engines.chains import load_chain
from lid.engines.pytorch import TorchEngine
from lid.ready.files import Named, model_path
from lid.ready.teaching import teach, teachable_node
from lid.recognise import scheduler
from lid.recognise.decision import Decider
from lid.recognise.identification import whole_vector
from lid.recognise.inputs import recordings
from lid.support.console import progress
from lid.support.devices import pick_device
from lid.support.errors import AudioError, LidError
from lid.support.files import require_writable
from lid.support.languages import OUT_OF_SET, base_code, spelled_as

MIN_CLIPS = 3
_LABEL = re.compile(r"\w[\w.-]{0,39}")


@dataclass(frozen=True)
class Lesson:
    """What ``add_language`` did.

    Attributes:
        language: The label that was taught.
        path: The new checkpoint.
        clips: How many clips it was taught from.
        recognised: How many of them get the new language when each is left out of the teaching.
        nearest: The language that the model took most of them for before.
        warnings: The clips that were left out, each with its reason, and what was lost of others.
    """

    language: str
    path: Path
    clips: int
    recognised: int
    nearest: str
    warnings: list[str]


def add_language(
    code: str,
    clips: Any,
    output: str | os.PathLike[str],
    *,
    model: Named = None,
    sample_rate: int | None = None,
    device: str = "auto",
    encoder: Named = None,
) -> Lesson:
    """Write a copy of a ready model that also knows the language ``code``. Its other scores do not change.

    Args:
        code: The new language's label; or a language that the model has, to teach it your own variety.
        clips: Some ten recordings of it, best of several speakers: files, folders, bytes or waveforms.
        output: The new checkpoint.
        model: ``"default"``, ``"fast"``, or a checkpoint that this function or ``system=ready`` wrote.
        sample_rate: Of waveforms.
        device: Where the encoder runs.
        encoder: A local copy of the model's Whisper.
    """
    path = Path(output).expanduser()
    chain = load_chain(model, encoder).to(pick_device(device))
    if not (unknown := teachable_node(chain)):
        raise LidError(
            f"{model} cannot be taught. Name default, fast, or a model that system=ready trains now."
        )
    engine = TorchEngine(chain, chain.roles["scores"], joined(unknown, "point"))
    code = _label(code, engine.describe().languages)
    audios = _listed(clips)
    _check_output(path, [model_path(model), *audios])
    scores, points, warnings = _hear(engine, audios, sample_rate)
    before = Decider(engine.describe(), None, None, force=True)
    taken_for = Counter(str(before.result(row, 1.0).language) for row in scores.numpy())
    left_out = teach(chain, code, scores, points)
    after = Decider(TorchEngine(chain).describe(), None, None, force=False)
    answers = [after.result(row, 1.0).language for row in left_out.numpy()]
    checkpoint.save(chain, path)
    return Lesson(code, path, len(points), answers.count(code), taken_for.most_common(1)[0][0], warnings)


def _label(code: str, known: list[str]) -> str:
    """The model's own label, for a language that it has."""
    if not isinstance(code, str) or not _LABEL.fullmatch(code) or code.casefold() == OUT_OF_SET:
        raise LidError(f"'{code}' cannot be a label. Use a code of up to 40 letters, digits and hyphens.")
    # A variety, such as de-CH or arz, may stand beside its language.
    same = spelled_as([code], known)[code]
    if "-" in code or base_code(same) != base_code(code):
        same = code
    return next((name for name in known if name.casefold() == same.casefold()), code)


def _listed(clips: Any) -> list[Any]:
    """Folders give their recordings, and a file that is named twice counts once."""
    audios: list[Any] = []
    seen = set()
    for clip in [clips] if is_encoded(clips) else clips:
        if not isinstance(clip, str | os.PathLike):
            audios.append(clip)
            continue
        place = Path(clip).expanduser()
        for file in audio_files(place) if place.is_dir() else [place]:
            if file.resolve() not in seen:
                seen.add(file.resolve())
                audios.append(file)
    return audios


def _check_output(path: Path, inputs: Iterable[Any]) -> None:
    files = (one for one in inputs if isinstance(one, Path) and one.exists())
    if path.is_dir():
        raise LidError(f"{path} is a folder. Name the new checkpoint, as in {path / 'mine.ckpt'}.")
    if path.exists() and any(map(path.samefile, files)):
        raise LidError(f"{path} is one of the inputs, and is never overwritten. Choose another output.")
    require_writable(path.parent)


def _hear(
    engine: TorchEngine, audios: list[Any], sample_rate: int | None
) -> tuple[torch.Tensor, torch.Tensor, list[str]]:
    """The scores and the point of each clip that has speech, and what went wrong with others."""
    vectors, warnings = [], []
    with progress("hearing the clips", len(audios)) as advance:
        for number, audio in enumerate(audios, start=1):
            name = audio if isinstance(audio, Path) else f"clip {number}"
            (recording,) = recordings(audio, sample_rate, None, None)
            try:
                vector, seconds = scheduler.run(whole_vector(recording, engine.describe()), engine)
                warnings += [f"{name}: {warning}" for warning in recording.warnings]
                if seconds < MIN_SPEECH_SECONDS:
                    raise AudioError(f"{name}: holds no speech")
                vectors.append(vector)
            except AudioError as error:
                warnings.append(f"{error}; it is left out")
            advance(1)
    if len(vectors) < MIN_CLIPS:
        cause = f" ({warnings[0]})" if warnings else ""
        raise LidError(
            f"A language needs at least {MIN_CLIPS} clips with speech, and {len(vectors)} have it{cause}."
        )
    both = torch.from_numpy(np.stack(vectors)).float()
    scores, points = both.tensor_split([len(engine.chain.languages)], dim=1)
    return scores, points, warnings
