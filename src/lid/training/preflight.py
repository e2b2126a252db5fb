"""Refuse a plan that would fail, before any audio is read."""

import os
from pathlib import Path

from lid.audio import espeak
from lid.audio.augment import noise_files
from lid.core import checkpoint
from lid.data.archives import index_archive
from lid.data.corpus import Corpus
from lid.pipeline.material import clip_marks
from lid.pipeline.plan import IMPORT, Plan, Step
from lid.stages.phonetics.recogniser import NO_TRANSCRIPTS
from lid.support import hub
from lid.support.errors import LidError, some


def preflight(plan: Plan, corpus: Corpus, classes: tuple[str, ...], augmented: bool) -> None:
    steps = plan.all_steps()
    if any(step.kind == "phone_recogniser" for step in steps):
        for split in (split for split in ("train", "dev") if "text" not in corpus.split(split)):
            raise LidError(
                f"{corpus.name}: {split} has no transcripts to train a phone recogniser on. {NO_TRANSCRIPTS}"
            )
        espeak.library()
    for member in plan.members.values():
        if isinstance(member, str):
            _check_member(member, corpus, classes)
    for step in steps:
        if "model" in step.settings:
            hub.model_folder(step.settings["model"], step.settings.get("revision"))
        if (
            step.kind == IMPORT
            and step.settings["role"] not in checkpoint.load(step.settings["checkpoint"]).roles
        ):
            raise LidError(
                f"{step.settings['checkpoint']} has no {step.settings['role']} stage. "
                "Name a phonetic system's checkpoint."
            )
        if step.kind == "posterior_archive":
            _check_archive(step, corpus, any(s.fit.durations or (augmented and s.fit.augment) for s in steps))
        if step.kind == "speech_gate" and not (step.fit.noise and noise_files(step.fit.noise)):
            raise LidError("The speech gate needs recordings with no speech: set augment.noise_dir.")


def _check_member(path: str, corpus: Corpus, classes: tuple[str, ...]) -> None:
    member = checkpoint.load(path)
    scored = member.nodes[member.roles["raw"].partition(".")[0]].stage.columns
    if differing := set(scored) ^ set(classes):
        raise LidError(
            f"{path} and {corpus.name} have different languages: {some(sorted(differing))}. "
            "Train the member on the same ones."
        )
    dev = corpus.split("dev")
    dev, seen = dev.where(map(os.path.isfile, dev["path"])), set(member.about.get("fitted_on", "").split())
    if shared := [name for name, mark in zip(dev["id"], clip_marks(dev)) if mark in seen]:
        raise LidError(
            f"{path} was fitted on {len(shared)} clips of this dev set ({some(shared, 3)}), which would "
            "spoil the calibration. Use other dev clips."
        )


def _check_archive(step: Step, corpus: Corpus, cut: bool) -> None:
    index = index_archive(Path(step.settings["path"]).expanduser())
    if missing := [name for name in corpus["id"] if name not in index]:
        raise LidError(
            f"{step.settings['path']} has no posteriors for {len(missing)} rows: {some(missing)}. "
            "Add them under those ids."
        )
    if cut:
        raise LidError(
            "Posteriors from an archive cannot follow cuts or augmentation. "
            "Use augment=none and calibration=scale."
        )
