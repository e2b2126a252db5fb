"""Whether a job's networks train from stored features or from the audio, and what the features would take."""

import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lid.audio.decode import seekable_seconds
from lid.audio.packs.members import size_of
from lid.audio.packs.paths import GZIPPED, is_pack, packed
from lid.core.chain import Chain, split_reference
from lid.core.registry import IMPORT, stage_class
from lid.core.stage import Network
from lid.corpora.corpus import Corpus
from lid.pipeline.cache.entries import Cache
from lid.pipeline.config.plan import Plan
from lid.stages.frontends.frozen_encoder import FrozenEncoder
from lid.support.console import say, warn
from lid.support.digest import digest
from lid.support.errors import AudioError, LidError
from lid.support.files import require_writable

FRAMES = "frames"  # the step in which every front end ends
_MEASURED_ROWS = 24
_USUAL_BYTES_A_SECOND = 16_000  # of a file that states no length
_DISK_SHARE = 0.5  # of what is free; later stages and other jobs want some too
_TIME_BYTES = 4  # of each stored step


def streamed_steps(plan: Plan) -> list[str]:
    """The networks that train on crops of the front end's frames, and on nothing else."""

    def streams(name: str) -> bool:
        step = plan.steps[name]
        recipe = step.settings.get("recipe") or {}
        is_network = step.kind != IMPORT and issubclass(stage_class(step.kind), Network)
        reads_frames = step.inputs == (FRAMES,) and step.fit.split == "train" and not step.fit.targets
        return is_network and reads_frames and bool(recipe.get("joined") and recipe.get("crop_seconds"))

    return [*filter(streams, plan.order())]


def front_steps(plan: Plan) -> list[str]:
    """Those from the audio to the frames."""
    return replace(plan, roles={FRAMES: FRAMES}).order()


def can_stream(plan: Plan) -> bool:
    """Whether it, or a member of its fusion, has such a network."""
    return bool(streamed_steps(plan)) or any(
        can_stream(one) for one in plan.members.values() if isinstance(one, Plan)
    )


def mean_seconds(corpus: Corpus) -> float:
    """The length of a row, from the headers of a few."""
    paths = corpus["path"]
    rows = np.unique(np.linspace(0, len(corpus) - 1, _MEASURED_ROWS).astype(int)).tolist()
    for at, row in enumerate(rows):
        if (member := packed(paths[row])) and is_pack(member.pack, GZIPPED):  # only its start is near
            rows[at] = next(first for first, path in enumerate(paths) if path.startswith(member.pack))
    lengths = []
    for source in corpus.take(rows).sources():
        with suppress(AudioError):
            whole = replace(source, start=0.0, end=None)
            length = seekable_seconds(whole) or source.end or size_of(source.path) / _USUAL_BYTES_A_SECOND
            lengths.append(max(0, min(length, source.end or length) - source.start))
    return float(np.mean(lengths or [0]))


def bytes_a_second(chain: Chain, outputs: Iterable[str]) -> float:
    """What the nodes of these ``outputs`` store of a second of speech, at most."""
    total = 0.0
    for name in {split_reference(output)[0] for output in outputs}:
        stage = chain.nodes[name].stage
        size = 2 if isinstance(stage, FrozenEncoder) else 4
        total += sum((spec.dim * size + _TIME_BYTES) * spec.rate for spec in stage.specs.values())
    return total


def chooses_streaming(
    setting: bool | str, plan: Plan, corpus: Corpus, hours: float, needed: float, cache: Cache
) -> bool:
    """Says what the features would take, which is ``needed`` bytes."""
    if setting is True and not can_stream(plan):
        raise LidError(
            f"data.stream=true is for networks that train on crops of frames, such as ecapa and x-post. "
            f"{plan.name} has none, so leave it out."
        )
    require_writable(cache.folder)
    free = shutil.disk_usage(cache.folder).free
    streams = setting is True
    if setting == "auto" and can_stream(plan):
        # Kept, or a run that has filled the disk with its features would find no room for them when resumed.
        key = digest("streams", corpus.name, len(corpus), round(needed))
        if (streams := cache.recalled(key)) is None:
            cache.note(key, streams := needed > _DISK_SHARE * free)
    sizes = f"About {hours:,.1f} hours, whose features take up to {_size(needed)}; "
    sizes += f"{cache.folder} has {_size(free)} free."
    if streams:
        say(f"{sizes} Networks train from the audio, with none stored.")
    elif needed > free:
        warn(f"{sizes} Unless they are cached already, name another cache_dir, or set data.max_train_clips.")
    else:
        say(sizes)
    return streams


def _size(count: float) -> str:
    unit, name = next(
        ((unit, name) for unit, name in ((1e12, "TB"), (1e9, "GB")) if count >= unit), (1e6, "MB")
    )
    return f"{count / unit:.1f} {name}"
