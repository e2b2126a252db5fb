"""Refuse a plan that would fail, before any audio is read."""

from pathlib import Path

from lid.augment.waveforms import noise_files
from lid.core import checkpoint
from lid.core.registry import stage_class
from lid.corpora.archives import index_archive
from lid.corpora.corpus import Corpus
from lid.pipeline.config.plan import IMPORT, Plan, Step
from lid.pipeline.corpus.heard import FITTED, heard_rows
from lid.ready.files import model_path
from lid.stages.phonetics.recogniser import NO_TRANSCRIPTS
from lid.support import espeak, hub
from lid.support.errors import LidError, some
from lid.training.members import stored_member


def preflight(plan: Plan, corpus: Corpus, classes: tuple[str, ...], augmented: bool) -> None:
    """Check the models, checkpoints and files that ``plan`` names against a corpus that has its splits."""
    steps = plan.all_steps()
    if any(step.kind == "phone_recogniser" for step in steps):
        _check_transcripts(corpus)
        espeak.library()
    for path in _member_checkpoints(plan):
        _check_member(path, corpus, classes)
    cuts_audio = any(step.fit.durations or (augmented and step.fit.augment) for step in steps)
    for step in steps:
        if "model" in step.settings:
            hub.model_folder(step.settings["model"], step.settings.get("revision"))
        if step.kind == IMPORT:
            _check_import(step.settings["checkpoint"], step.settings["role"])
        if step.kind == "posterior_archive":
            _check_archive(step, corpus, cuts_audio)
        needs_noise = step.kind != IMPORT and stage_class(step.kind).reads_noise
        if needs_noise and not (step.fit.noise and noise_files(step.fit.noise)):
            name = step.kind.replace("_", " ")
            raise LidError(f"The {name} needs recordings with no speech: set augment.noise_dir.")


def check_unheard(plan: Plan, corpus: Corpus) -> None:
    """For cross-validation, where every row of ``corpus`` is tested: no checkpoint may have met one."""
    for path in _member_checkpoints(plan):
        if heard := heard_rows(checkpoint.load(model_path(path)), corpus):
            raise LidError(
                f"{path} was fitted on {len(heard)} clips that the folds would test ({some(heard, 3)}). "
                "Name its system as the member instead, so that each fold fits it anew."
            )


def _member_checkpoints(plan: Plan) -> list[str]:
    return [member for member in plan.members.values() if isinstance(member, str)]


def _check_transcripts(corpus: Corpus) -> None:
    for split in ("train", "dev"):
        if "text" not in corpus.split(split):
            raise LidError(
                f"{corpus.name}: {split} has no transcripts to train a phone recogniser on. {NO_TRANSCRIPTS}"
            )


def _check_import(path: str, role: str) -> None:
    if role not in checkpoint.load(model_path(path)).roles:
        raise LidError(f"{path} has no {role} stage. Name a phonetic system's checkpoint.")


def _check_member(path: str, corpus: Corpus, classes: tuple[str, ...]) -> None:
    member = stored_member(path, classes)
    if heard := heard_rows(member, corpus.split("dev"), [FITTED]):
        raise LidError(
            f"{path} was fitted on {len(heard)} clips of this dev set ({some(heard, 3)}), which would "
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
