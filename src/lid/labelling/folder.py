"""The output folder of a labelling run, which several processes share.

labelling.json     what the folder was begun with, and each change of its model
progress/rows      the manifest's rows, one JSON list a line, so that no process need hold them
progress/N.jsonl   the answers of shard N; N.done marks it as finished
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from filelock import FileLock, Timeout

from lid.audio.decode import Source
from lid.audio.packs.members import exists
from lid.corpora.labelled import PLAN, RESULTS, SPANS
from lid.corpora.manifest import stream_rows
from lid.labelling.shards import Array, Shard
from lid.labelling.tracks import track_rows, with_track_columns
from lid.recognise.inputs import Choice
from lid.support.errors import LidError, some
from lid.support.files import atomic, write_text, writing

FORMAT_VERSION = 3  # 1 had no durations, runners-up or spans; 2 had no name for its model
HOURS = "hours.tsv"
WARNINGS = "warnings.tsv"
_SOURCE_FIELDS = ("path", "start", "end", "channel", "track", "raw", "rate")
_PROBED_ROWS = 100  # if none of so many files exists, the paths are wrong
_REMEDY = "Give the same as before, or choose another --output."


@dataclass(frozen=True)
class Rows:
    """A manifest as it was read: its ``columns``, its ``count`` of rows, and a ``digest`` of them."""

    manifest: str
    columns: list[str]
    count: int
    digest: str


class Model(NamedTuple):
    """``name`` is set where a later release may mean a better model by it, as by ``default``."""

    fingerprint: str
    name: str | None = None


@dataclass(frozen=True)
class Plan:
    """Everything that settles the results. ``model`` is a fingerprint; ``flags`` holds those that are set.

    Each of ``earlier_models`` has its ``model``, and the ``rows`` that each shard had when it was replaced.
    """

    model: str
    flags: dict[str, Any]
    rows: Rows
    shards: int
    array: Array | None
    format_version: int = FORMAT_VERSION
    model_name: str | None = None
    earlier_models: list[dict[str, Any]] = field(default_factory=list)


class Folder:
    """Made by ``Folder.open``."""

    def __init__(self, path: Path, plan: Plan) -> None:
        self.path = path
        self.plan = plan
        self._progress = path / "progress"

    @classmethod
    def open(
        cls,
        path: Path,
        manifest: str | Path,
        model: Model,
        flags: dict[str, Any],
        shard: Shard | None,
        allow_commands: bool = False,
    ) -> tuple[Folder, Shard | None]:
        """Begin the folder, or check that it was begun with the same. Gives ``shard`` in its terms."""
        progress = path / "progress"
        commands = progress / "commands" if allow_commands else None
        with _locked(progress / "begin.lock"):
            if not (path / PLAN).exists():
                _check_unused(path, shard)
                with atomic(progress / "rows") as temporary, temporary.open("wb") as copy:
                    rows = _read_manifest(manifest, commands, copy, flags.get("track"))
                count, array = (shard.count, shard.array) if shard else (1, None)
                plan = Plan(model.fingerprint, flags, rows, count, array, model_name=model.name)
                _write_plan(path / PLAN, plan)
                return cls(path, plan), shard
        plan = _read_plan(path / PLAN)
        if shard and plan.array:
            shard = shard.within(plan.array, plan.shards)
        _check_same(path, plan, model, flags, shard)
        if _read_manifest(manifest, commands).digest != plan.rows.digest:
            raise LidError(
                f"{path} was begun with another manifest: {plan.rows.manifest} as it then was, "
                f"of {plan.rows.count} rows. {_REMEDY}"
            )
        return cls(path, plan), shard

    def carry_on_with(self, model: Model) -> int:
        """Record it if ``model`` takes over from an earlier version of itself. Gives the rows of that one."""
        with self.locked("begin", wait=True):
            plan = _read_plan(self.path / PLAN)
            if plan.model == model.fingerprint:
                return 0
            rows = [_count_lines(self.journal(shard)) for shard in range(plan.shards)]
            earlier = [*plan.earlier_models, {"model": plan.model, "rows": rows}]
            self.plan = replace(plan, model=model.fingerprint, model_name=model.name, earlier_models=earlier)
            _write_plan(self.path / PLAN, self.plan)
        return sum(rows)

    def journal(self, shard: int) -> Path:
        """Where a shard's answers are."""
        return self._progress / f"{shard}.jsonl"

    def mark(self, shard: int, finished: bool) -> None:
        """Tell the other processes whether all of a shard's answers are on the disk."""
        marker = self._progress / f"{shard}.done"
        with writing(marker):
            if finished:
                marker.touch()
            else:
                marker.unlink(missing_ok=True)

    def unfinished(self) -> list[int]:
        """The shards that are not marked as finished."""
        names = set(os.listdir(self._progress))
        return [shard for shard in range(self.plan.shards) if f"{shard}.done" not in names]

    @contextmanager
    def locked(self, name: object, wait: bool) -> Iterator[bool]:
        """Yield whether this process has ``name`` to itself."""
        with _locked(self._progress / f"{name}.lock", wait) as taken:
            yield taken

    def cells(self) -> Iterator[list[str]]:
        """The manifest's own cells, row by row."""
        return (cells for _, cells in self._rows([range(self.plan.rows.count)]))

    def sources(self, blocks: Iterable[range]) -> Iterator[Source]:
        """What to decode for the rows of ``blocks``, which must be in order."""
        return (Source(**dict(zip(_SOURCE_FIELDS, fields))) for fields, _ in self._rows(blocks))

    def _rows(self, blocks: Iterable[range]) -> Iterator[list[Any]]:
        path = self._progress / "rows"
        try:
            with path.open("rb") as file:
                reached = 0
                for block in blocks:
                    lines = islice(file, block.start - reached, None)
                    for _ in block:
                        yield json.loads(next(lines, b""))
                    reached = block.stop
        except (OSError, ValueError) as error:
            raise LidError(f"{path} is missing or damaged. Choose another --output.") from error


def claim_csv_names(path: Path) -> None:
    """Before any work: the tables as CSV must not replace a user's own files."""
    claimed = path / "progress" / "csv.claimed"
    tables = [(path / name).with_suffix(".csv") for name in (RESULTS, HOURS, WARNINGS, SPANS)]
    is_written = tables[0].exists() and (path / RESULTS).exists()
    if claimed.exists() or is_written:
        return
    if found := [table.name for table in tables if table.exists()]:
        raise LidError(f"{path} holds {some(found)}, which would be overwritten. Choose another --output.")
    with writing(claimed):
        claimed.parent.mkdir(parents=True, exist_ok=True)
        claimed.touch()


def _count_lines(journal: Path) -> int:
    with suppress(FileNotFoundError), journal.open("rb") as file:
        return sum(line.endswith(b"\n") for line in file)
    return 0


@contextmanager
def _locked(path: Path, wait: bool = True) -> Iterator[bool]:
    """The system releases the lock if the process dies."""
    lock = FileLock(path)
    # Timeout is an OSError, so it is dropped before it can be taken for a refusal to write.
    with writing(path.parent.parent), suppress(Timeout):
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=wait)
    try:
        yield lock.is_locked
    finally:
        lock.release()


def _read_manifest(
    manifest: str | Path, commands: Path | None, copy: BinaryIO | None = None, track: Choice = None
) -> Rows:
    """Check every row before any long work, and write them to ``copy``: one for each chosen ``track``.

    The digest is of the manifest alone, so the files may be tagged meanwhile.
    """
    hashed = hashlib.sha256()
    columns: list[str] = []
    count = 0
    for own, sources in stream_rows(manifest, commands):
        if not columns:
            columns = list(own)
            hashed.update(json.dumps(columns).encode())
            if copy and not any(exists(source.path) for source in sources[:_PROBED_ROWS]):
                raise LidError(
                    f"{manifest}: none of the first files exists, such as {sources[0].path}. "
                    "Paths start from the manifest's folder."
                )
        rows: list[tuple[Source, Sequence[str]]] = list(zip(sources, zip(*own.values())))
        hashed.update(lines := _lines(rows))
        if track is not None:
            rows = [row for source, cells in rows for row in track_rows(source, dict(zip(own, cells)), track)]
            lines = _lines(rows)
        if copy:
            copy.write(lines)
        count += len(rows)
    columns = columns if track is None else with_track_columns(columns)
    return Rows(os.path.abspath(os.path.expanduser(manifest)), columns, count, hashed.hexdigest()[:32])


def _lines(rows: Iterable[tuple[Source, Sequence[str]]]) -> bytes:
    fields = (([getattr(source, name) for name in _SOURCE_FIELDS], cells) for source, cells in rows)
    return "".join(json.dumps(row) + "\n" for row in fields).encode()


def _write_plan(path: Path, plan: Plan) -> None:
    write_text(path, json.dumps({"format_version": plan.format_version} | asdict(plan), indent=1) + "\n")


def _read_plan(path: Path) -> Plan:
    try:
        stored = json.loads(path.read_bytes())
        if (version := stored["format_version"]) not in range(1, FORMAT_VERSION + 1):
            raise LidError(f"{path}: a folder of format {version} needs a newer lid. Upgrade it.")
        stored["rows"] = Rows(**stored["rows"])
        stored["array"] = stored["array"] and Array(**stored["array"])
        return Plan(**stored)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise LidError(f"{path} is damaged, or not lid's. Choose another --output.") from error


def _check_unused(path: Path, shard: Shard | None) -> None:
    found = [name for name in (RESULTS, HOURS, WARNINGS, SPANS) if (path / name).exists()]
    found += [f"progress/{journal.name}" for journal in (path / "progress").glob("*.jsonl")]
    if found:
        raise LidError(f"{path} holds {some(found, 3)} but no {PLAN}. Choose another --output.")
    if shard and shard.has_gaps:
        raise LidError("The Slurm array's ids have gaps. Use a range such as --array=0-63, or --shard I/N.")


def _check_same(path: Path, plan: Plan, model: Model, flags: dict[str, Any], shard: Shard | None) -> None:
    is_unnamed = plan.format_version < 3 and not plan.model_name
    is_successor = model.name and (model.name == plan.model_name or is_unnamed)
    if model.fingerprint != plan.model and not is_successor:
        raise LidError(f"{path} was begun with another model, or at another precision. {_REMEDY}")
    names = sorted(flags.keys() | plan.flags.keys())
    if changed := [name for name in names if flags.get(name) != plan.flags.get(name)]:
        before = [f"--{name.replace('_', '-')} was {plan.flags.get(name, 'not given')}" for name in changed]
        raise LidError(f"{path} was begun with other flags: {some(before)}. {_REMEDY}")
    if shard and (shard.count != plan.shards or shard.has_gaps):
        raise LidError(
            f"{path} was begun in {plan.shards} shards, and this is shard {shard}. "
            f"Give --shard I/{plan.shards}, or choose another --output."
        )
