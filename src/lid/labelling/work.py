"""Label the rows of a shard that have no answer yet."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import astuple, dataclass
from itertools import chain, islice, tee
from pathlib import Path
from typing import Any

import numpy as np

from lid.audio.decode import Source
from lid.labelling.folder import Folder, Model, claim_csv_names
from lid.labelling.journal import Answer, Journal, appending
from lid.labelling.results import Extras, Totals, gather
from lid.labelling.shards import Shard
from lid.recognise.inputs import EACH, recordings
from lid.recognise.messages import runner_up
from lid.recognise.prior import log_prior
from lid.recognise.recogniser import Recogniser
from lid.support.console import progress, say, warn
from lid.support.digest import digest
from lid.support.errors import LidError
from lid.support.languages import match_languages


@dataclass(frozen=True)
class Outcome:
    """``totals`` are set once no shard is ``unfinished``, and the results are written."""

    shard: Shard | None
    unfinished: list[int]
    totals: Totals | None


def label(
    model: Recogniser,
    manifest: str | Path,
    output: Path,
    choices: Mapping[str, Any],
    shard: Shard | None = None,
    allow_commands: bool = False,
    extras: Extras | None = None,
    name: str | None = None,
) -> Outcome:
    """Label one shard of ``manifest``, or with no ``shard`` all that is left.

    Args:
        model: The recogniser.
        manifest: Any manifest or corpus folder.
        output: A new folder, or one that was begun with the same model, manifest and choices.
        choices: Keyword arguments for ``model.identify_many``.
        shard: The part of the rows to take.
        allow_commands: Whether the commands in a manifest may run.
        extras: What to write besides the tables.
        name: Of a model that releases improve. Its later versions may finish the folder.
    """
    if choices.get("channel") == EACH:
        raise LidError("A manifest gets one answer a row: no channel 'each'.")
    list(model.identify_many([], **choices))  # a mistake in the choices must not begin the folder
    flags = _flags(model, choices)
    if extras and extras.csv:
        claim_csv_names(output)
    named = Model(model.fingerprint, name)
    folder, shard = Folder.open(output, manifest, named, flags, shard, allow_commands)
    if folder.unfinished() and (kept := folder.carry_on_with(named)):
        warn(
            f"{output} was begun with an earlier model. Its {kept} rows stay, and today's labels the rest. "
            "labelling.json records the change."
        )
    count = folder.plan.shards
    for own in [shard] if shard else [Shard(index, count) for index in range(count)]:
        with folder.locked(own.index, wait=False) as taken:
            if taken:
                _finish(folder, own, model, choices)
            elif shard or count == 1:
                raise LidError(f"Another process is labelling shard {own} in {output}. Wait for it to end.")
    unfinished = folder.unfinished()
    return Outcome(shard, unfinished, None if unfinished else gather(folder, extras or Extras()))


def _flags(model: Recogniser, choices: Mapping[str, Any]) -> dict[str, Any]:
    """The choices that are set, by their meaning: ``fr,German`` is ``de,fr``, and a prior is its shares."""
    flags = {name: value for name, value in choices.items() if value is not None and value is not False}
    flags.pop("words", None)  # on unless it is turned off, and folders of format 1 do not mention it
    if not choices.get("words", True) and model.checks_words:
        flags["no_words"] = True
    if listed := flags.get("languages"):
        names = listed.split(",") if isinstance(listed, str) else listed
        flags["languages"] = ",".join(sorted(match_languages(names, model.languages)))
    if flags.get("prior", "flat") not in ("flat", "default"):
        shares = log_prior(flags["prior"], model.languages, np.zeros(0))
        flags["prior"] = f"a table with the digest {digest(shares.round(9).tolist())[:12]}"
    return dict(json.loads(json.dumps(flags)))


def _finish(folder: Folder, shard: Shard, model: Recogniser, choices: Mapping[str, Any]) -> None:
    rows = folder.plan.rows.count
    total = sum(map(len, shard.blocks(rows)))
    with appending(folder.journal(shard.index), chain.from_iterable(shard.blocks(rows))) as journal:
        if journal.count < total:
            folder.mark(shard.index, finished=False)
            if journal.count:
                say(f"Carrying on after {journal.count} of {total} rows.")
            work = zip(chain.from_iterable(shard.blocks(rows)), folder.sources(shard.blocks(rows)))
            with progress(f"labelling shard {shard}", total) as advance:
                advance(journal.count)
                for answer in _new_answers(work, journal, model, choices):
                    journal.append(answer)
                    advance(1)
    folder.mark(shard.index, finished=True)


def _new_answers(
    work: Iterable[tuple[int, Source]], journal: Journal, model: Recogniser, choices: Mapping[str, Any]
) -> Iterator[Answer]:
    """For the rows after the journal's last."""
    numbered, unread = tee(islice(work, journal.count, None))
    parts = {name: choices.get(name) for name in ("channel", "track")}
    if isinstance(parts["track"], str):  # the folder has a row for each
        parts["track"] = None
    opened = (one for _, source in unread for one in recordings(source, None, **parts))
    identification = model.identification(**{name: choices[name] for name in choices.keys() - parts})
    for result, (row, _) in zip(model.results(opened, identification), numbered, strict=True):
        second, second_probability = runner_up(result)
        yield Answer(
            row=row,
            unused=0,
            language=result.language,
            probability=result.probability,
            reason=result.error or result.reason,
            speech_seconds=result.speech_seconds,
            unreadable=bool(result.error),
            warnings=result.warnings,
            duration=None if result.error else result.duration,
            runner_up=second,
            runner_up_probability=second_probability,
            estimated=result.estimated,
            spans=[*map(astuple, result.timeline or ())],
        )
