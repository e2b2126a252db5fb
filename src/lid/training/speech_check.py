"""Giving a trained model the ready models' ear for what is not speech, whatever its features listen to."""

import random

import torch

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.core.batch import Batch
from lid.core.chain import AUDIO, CONFIRMED, Chain, split_reference
from lid.corpora.corpus import Corpus
from lid.data.view import View
from lid.support.console import warn

_TRIED_CLIPS = 24
_ENOUGH_CLIPS = 6  # if Silero misses none of them
_TRIED_SECONDS = 10
_MOST_MISSED = 0.25
_KNOW_MUSIC = ("silero_detector", "speech_gate")


def add_speech_check(chain: Chain, train: Corpus) -> None:
    """Unless the chain has one, or Silero cannot hear this corpus, as with song or whispers."""
    own = chain.roles["speech"]
    if chain.keyed_by_id or chain.nodes[split_reference(own)[0]].kind in _KNOW_MUSIC:
        return
    silero = chain.add("silero", chain.build("silero", "silero_detector", {}, [AUDIO]))
    check = chain.add(CONFIRMED, chain.build(CONFIRMED, "confirmed_speech", {}, [own, silero]))
    view = View("train", train)
    kept = []
    for row in random.Random(0).sample(range(len(train)), min(len(train), _TRIED_CLIPS)):
        piece = next(view.waveforms(row, chain.sample_rate))
        waveform = torch.from_numpy(piece[: _TRIED_SECONDS * chain.sample_rate])
        audio = Batch.of_waveforms([waveform], chain.sample_rate)
        kept.append(bool(chain.compute([check], {AUDIO: audio})[0].seconds >= MIN_SPEECH_SECONDS))
        if len(kept) == _ENOUGH_CLIPS and all(kept):
            break
    if kept.count(False) <= _MOST_MISSED * len(kept):
        chain.roles[CONFIRMED] = check
        return
    chain.prune()
    warn(
        f"Silero finds no speech in {kept.count(False)} of {len(kept)} training clips, so the model does "
        "without it. It will name a language for music too."
    )
