"""Long recordings joined from one language's clips, of which only one stretch is clean.

They stand in for REL's 1000 s videos, where relevance weighting gained most. Nothing is written to disk: a
recording is read clip by clip.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from typing import NamedTuple

import numpy as np

from lid.audio.feed.recordings import Distortion, Joined, Recording
from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.corpora.corpus import Corpus
from lid.data.view import View
from lid.pipeline.corpus.durations import durations
from lid.support.digest import digest, seed_from

_ROUNDING_SECONDS = 0.01  # a remainder below this is not worth another clip
_SHARD_SECONDS = 1800  # about as much audio as a shard of clips holds


class Part(NamedTuple):
    """The first ``seconds`` of the clip in ``row``."""

    row: int
    seconds: float
    clean: bool


@dataclass(frozen=True, kw_only=True)
class JoinedView(View):
    """A row stands for a recording made of its ``parts`` of ``clips``. Unclean parts get the distortion."""

    clips: Corpus
    parts: tuple[tuple[Part, ...], ...]

    @property
    def shard_rows(self) -> int:
        """Few, or one job would encode days of audio while the others wait, and lose it all if stopped."""
        longest = max((sum(part.seconds for part in parts) for parts in self.parts), default=_SHARD_SECONDS)
        fitting = max(1, round(_SHARD_SECONDS / longest))
        return min(fitting, super().shard_rows)

    @cached_property
    def shard_keys(self) -> list[str]:
        """What the audio of each shard depends on."""
        noise = self.distortion.key if self.distortion else None
        recordings = [
            (self._cuts(row).shard_keys, [part.clean for part in parts], self.corpus["id"][row])
            for row, parts in enumerate(self.parts)
        ]
        return [
            digest("joined", recordings[rows.start : rows.stop], noise, self.seed) for rows in self.shards
        ]

    def recording(self, row: int) -> Recording:
        """One joined recording, as a worker can read it."""
        name = self.corpus["id"][row]
        clean = tuple(part.clean for part in self.parts[row])
        return Joined(
            name, tuple(self._cuts(row).sources), clean, self.distortion, seed_from(self.seed, name)
        )

    def _cuts(self, row: int) -> View:
        parts = self.parts[row]
        clips = self.clips.take(part.row for part in parts)
        return View(self.name, clips.cut([0.0] * len(parts), [part.seconds for part in parts]))


def joined_view(
    corpus: Corpus, seconds: float, count: int, clean_share: float, noise: Distortion, seed: int
) -> JoinedView:
    """Up to ``count`` recordings of ``seconds`` for each language of a corpus with measured durations.

    A recording takes the id and the columns of the clip that opens its clean stretch. The stretches of a
    language's recordings overlap as little as its clips allow; the noisy rest is drawn from its other clips,
    which repeat, under new noise, where they are too few.
    """
    lengths = durations(corpus)
    languages = np.array(corpus["language"])
    recordings: dict[int, tuple[Part, ...]] = {}
    for language in sorted(set(corpus["language"])):
        random = np.random.default_rng(seed_from("joined", seed, language))
        usable = np.flatnonzero((languages == language) & (lengths >= MIN_SPEECH_SECONDS))
        rows = random.permutation(sorted(usable, key=corpus["id"].__getitem__)).tolist()
        made = min(count, len(rows))
        for number in range(made):
            first = number * len(rows) // made
            clean = _filled(rows[first:] + rows[:first], lengths, clean_share * seconds, clean=True)
            taken = {part.row for part in clean}
            others = random.permutation([row for row in rows if row not in taken] or rows).tolist()
            noisy = _filled(others, lengths, (1 - clean_share) * seconds, clean=False)
            place = random.integers(len(noisy) + 1)
            recordings[rows[first]] = (*noisy[:place], *clean, *noisy[place:])
    anchors = sorted(recordings)
    parts = tuple(recordings[row] for row in anchors)
    return JoinedView(f"long_{seconds:g}s", corpus.take(anchors), noise, seed, clips=corpus, parts=parts)


def _filled(rows: list[int], lengths: np.ndarray, seconds: float, clean: bool) -> list[Part]:
    """``rows`` in turn until they fill ``seconds``. The last is cut short."""
    parts: list[Part] = []
    turns = cycle(rows)
    while seconds > _ROUNDING_SECONDS:
        row = next(turns)
        parts.append(Part(row, min(float(lengths[row]), seconds), clean))
        seconds -= parts[-1].seconds
    return parts
