"""One table for all the packs of a corpus."""

import os
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lid.audio.feed.pool import Feed, own_cores
from lid.audio.packs.archives import contents, is_indexed
from lid.audio.packs.paths import PARQUET, UNREAD, is_pack
from lid.corpora.packed.archives import TEXT_NOTE, read_archive, recordings
from lid.corpora.packed.parquet import read_parquet
from lid.corpora.packed.places import Place, described
from lid.corpora.tables import Names, Table, gathered
from lid.support.console import progress, say, warn
from lid.support.errors import AudioError, LidError, some

_PACKS_A_WORKER = 4  # fewer do not repay its start
_MOST_WORKERS = 16
_LABEL_CHARACTERS = 40
_BY_PLACE = ("split", "language", "speaker", "source")


class _Pack(NamedTuple):
    """Each ``path`` of its ``table`` is a member's name."""

    path: Path
    table: Table | None
    damage: str = ""


def read_packs(root: Path, packs: Sequence[Path], names: Names) -> Table | None:
    """The rows of ``packs``, with paths from ``root``. None if they are sound and hold no recording."""
    found = []
    with progress("indexing", len(packs)) as advance, closing(_indexed(packs)) as ready:
        for path in ready:
            found.append(_read(path, names))
            advance(1)
    tables = [pack.table for pack in found if pack.table]
    damaged = [pack for pack in found if pack.damage]
    if damaged and not tables:
        raise LidError(f"{damaged[0].path}: {damaged[0].damage}. Fetch it again.")
    for pack in damaged:
        report_damage(pack.path, pack.damage, len(pack.table or ()))
    if not tables:
        return None
    _settle_text_notes(tables)
    table = gathered(root, list(_placed(root, tables)))
    if len(set(ids := table.columns.get("id", ()))) < len(ids) or not all(ids):
        table.columns["own_id"] = table.columns.pop("id")  # FLEURS numbers its sentences, not its clips
    return table


def by_file_name(root: Path, packs: Sequence[Path]) -> dict[str, str]:
    """The path from ``root`` of each recording in some tars, in their order."""
    paths: dict[str, str] = {}
    for pack in packs:
        found = contents(str(pack))
        members = recordings(found)
        if found.damage:
            report_damage(pack, found.damage, len(members))
        prefix = os.path.relpath(pack, root)
        paths |= {member.rpartition("/")[2]: f"{prefix}/{member}" for member in members}
    return paths


def report_damage(pack: Path, damage: str, recordings: int) -> None:
    """For a pack that has lost rows of which nothing is known."""
    fate = f"Its other rows are lost; {recordings} are listed" if recordings else "It is left out"
    warn(f"{pack}: {damage}. {fate}. Fetch it again.")


class _Indexing(NamedTuple):
    """To a feed it is a recording with no samples."""

    name: str
    file_bytes: int = 1 << 30

    def pieces(self, sample_rate: int, warnings: list[str] | None = None) -> Iterator[np.ndarray]:
        contents(self.name)
        return iter(())


def _indexed(packs: Sequence[Path]) -> Generator[Path, None, None]:
    """Each of ``packs`` in turn, while other processes index those to come."""
    new = {path: None for path in packs if not is_pack(path, PARQUET) and not is_indexed(str(path))}
    workers = min(len(new) // _PACKS_A_WORKER, own_cores(), _MOST_WORKERS) if new else 0
    with closing(Feed(workers)) as feed, closing(feed.decoded(map(_Indexing, map(str, new)), 0)) as done:
        for path in packs:
            if path in new:
                next(done)
            yield path


def _read(path: Path, names: Names) -> _Pack:
    try:
        if is_pack(path, PARQUET):
            table, has_audio = read_parquet(path, names)
            return _Pack(path, table if has_audio else None)
        found = contents(str(path))
    except AudioError as error:
        if is_pack(path, UNREAD) or not is_pack(path, PARQUET):
            raise
        return _Pack(path, None, str(error))
    return _Pack(path, read_archive(path, found, names), found.damage)


def _settle_text_notes(tables: Sequence[Table]) -> None:
    """They are the labels if nothing else is and they are short and recur; or else transcripts."""
    texts = [text for table in tables for text in table.columns.get(TEXT_NOTE, ())]
    distinct = set(texts)
    are_labels = len(distinct) <= len(texts) / 2 and all(len(text) <= _LABEL_CHARACTERS for text in distinct)
    for table in tables:
        if cells := table.columns.pop(TEXT_NOTE, None):
            name = "language" if are_labels and "language" not in table.columns else "text"
            table.columns.setdefault(name, cells)


def _placed(root: Path, tables: Sequence[Table]) -> Iterator[Table]:
    """With whole paths, and with what the folders tell where the rows themselves do not."""
    folders = [_folders(table) for table in tables]
    places = {
        (number, folder): Place(table.path.relative_to(root), folder, member.rpartition("/")[2])
        for number, table in enumerate(tables)
        for folder, member in dict(zip(folders[number], table.columns["path"])).items()
    }
    told = dict(zip(places, described(list(places.values()))))
    has_labels = all("language" in table.columns for table in tables)
    # Beside labels of their own, a folder's name may mean anything.
    wanted = [
        name
        for name in _BY_PLACE[: 1 if has_labels else None]
        if any(name in (row or ()) for row in told.values())
    ]
    unsplit = []
    for number, table in enumerate(tables):
        rows = [told[number, folder] for folder in folders[number]]
        prefix = table.path.relative_to(root).as_posix()
        table.columns["path"] = [f"{prefix}/{member}" for member in table.columns["path"]]
        for name in wanted:
            table.columns.setdefault(name, [row.get(name, "") if row else "" for row in rows])
        if None in rows:
            unsplit.append(table.path.name)
            table = table.take([at for at, row in enumerate(rows) if row is not None])
        yield table
    if unsplit:
        say(f"{root}: left out the clips that lie beside the splits, in {some(unsplit, 3)}.")


def _folders(table: Table) -> list[str]:
    """Of each member, inside the pack."""
    if is_pack(table.path, PARQUET):
        return [""] * len(table)
    return [member.rpartition("/")[0] for member in table.columns["path"]]
