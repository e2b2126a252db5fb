"""Corpora whose own tables list the clips: Common Voice, FLEURS and NIST's LRE."""

import os
import shutil
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

from lid.audio.folders import audio_files
from lid.audio.packs import archives
from lid.audio.packs.paths import GZIPPED, is_pack
from lid.corpora.corpus import SPLITS
from lid.corpora.layouts import split_named
from lid.corpora.packed.reading import by_file_name
from lid.corpora.tables import Names, Row, Table, read_table, table_of
from lid.corpora.text import stream_lines
from lid.support.console import warn
from lid.support.errors import LidError

_TARS = (".tar", *GZIPPED)


def read_release(root: Path, names: Names) -> Table | None:
    """The rows of a Common Voice, FLEURS or NIST release, or None if ``root`` is none of these."""
    for layout in (_common_voice, _common_voice_of_the_hub, _fleurs, _nist):
        if len(table := table_of(root, layout(root, names))):
            return table
    return None


def read_packed_release(root: Path, packs: Sequence[Path], names: Names) -> Table | None:
    """Common Voice as Mozilla gives it: a tar for each language, with the tables inside."""
    rows: list[Row] = []
    for pack in (pack for pack in packs if is_pack(pack, _TARS)):
        members = archives.contents(str(pack)).names
        if not (validated := [name for name in members if name.endswith("/validated.tsv")]):
            return None
        clips = by_file_name(root, [pack])
        for folder in (name.rpartition("/")[0] for name in validated):
            with TemporaryDirectory() as copies:
                for name in (f"{stem}.tsv" for stem in (*SPLITS, "validated")):
                    if f"{folder}/{name}" in members:
                        with (
                            archives.opened(str(pack), f"{folder}/{name}") as content,
                            Path(copies, name).open("wb") as copy,
                        ):
                            shutil.copyfileobj(content.open(), copy)
                listed = _voices(Path(copies), folder.rpartition("/")[2], names, _is_split(Path(copies)))
                rows += _in_packs(pack, list(listed), clips)
    return table_of(root, rows) if rows else None


def _holding(root: Path, marker: str) -> list[Path]:
    """Folders with a child named ``marker``: the root, or up to two levels below it."""
    return sorted(
        found.parent for depth in range(3) for found in root.glob("*/" * depth + marker) if found.is_dir()
    )


def _in_packs(where: Path, rows: list[Row], paths: dict[str, str]) -> list[Row]:
    """The rows whose file is among ``paths``, in the packs' order, in which they are fastest to read."""
    by_name = {row["path"]: row for row in rows}
    found = [by_name[name] | {"path": path} for name, path in paths.items() if name in by_name]
    if len(found) < len(by_name):
        warn(f"{where}: left out {len(by_name) - len(found)} listed clips that none of its tars holds.")
    return found


def _common_voice(root: Path, names: Names) -> Iterator[Row]:
    folders = _holding(root, "clips")
    is_split = all(map(_is_split, folders))
    for folder in folders:
        clips = (folder / "clips").relative_to(root)
        for row in _voices(folder, folder.resolve().name, names, is_split):
            yield row | {"path": str(clips / row["path"])}


def _common_voice_of_the_hub(root: Path, names: Names) -> Iterator[Row]:
    """``transcript/LOCALE/SPLIT.tsv``, and the clips in ``audio/LOCALE/SPLIT/*.tar``."""
    for release in _holding(root, "transcript"):
        for folder in sorted((release / "transcript").iterdir()):
            audio = release / "audio" / folder.name
            if packs := [
                pack for split in SPLITS for pack in sorted(audio.glob(f"{split}/*")) if is_pack(pack, _TARS)
            ]:
                yield from _in_packs(
                    audio, list(_voices(folder, folder.name, names, True)), by_file_name(root, packs)
                )


def _is_split(folder: Path) -> bool:
    return all((folder / f"{split}.tsv").is_file() for split in SPLITS)


def _voices(folder: Path, locale: str, names: Names, is_split: bool) -> Iterator[Row]:
    """The rows of one language's tables, each with the name of its file as its path."""
    for stem in SPLITS if is_split else ("validated",):
        listing = folder / f"{stem}.tsv"
        # Small languages are released with splits that have a header and no rows.
        if listing.is_file() and any(islice(filter(None, stream_lines(listing)), 1, 2)):
            for row in read_table(listing, names, ("path",)).rows():
                yield row | {"language": row.get("language") or locale, "split": split_named(stem)}


def _fleurs(root: Path, names: Names) -> Iterator[Row]:
    for folder in _holding(root, "audio"):
        for split in SPLITS:
            rows = list(_fleurs_table(folder / f"{split}.tsv", folder.resolve().name))
            clips = folder / "audio" / split
            packs = [pack for suffix in _TARS if (pack := clips.with_name(split + suffix)).is_file()]
            if rows and packs and not clips.is_dir():
                yield from _in_packs(packs[0], rows, by_file_name(root, packs[:1]))
            else:
                yield from (row | {"path": os.path.relpath(clips / row["path"], root)} for row in rows)


def _fleurs_table(listing: Path, language: str) -> Iterator[Row]:
    split = listing.stem
    for number, line in enumerate(stream_lines(listing) if listing.is_file() else (), start=1):
        if not line.strip():
            continue
        cells = line.split("\t")
        if len(cells) < 4:
            raise LidError(f"{listing}, line {number}: expected FLEURS's id, file, raw text and text.")
        _, file, _, text, *_ = cells
        row_id = f"{language}-{split}-{Path(file).stem}"
        yield {"id": row_id, "language": language, "split": split, "text": text, "path": file}


def _nist(root: Path, names: Names) -> Iterator[Row]:
    """Keys in ``docs`` or ``metadata`` name segments; the audio lies anywhere under ``data``."""
    suffixes = (".tsv", ".tab", ".txt", ".csv")
    folders = [folder for folder in (root / "docs", root / "metadata", root) if folder.is_dir()]
    keys = sorted(path for folder in folders for path in folder.iterdir() if path.suffix in suffixes)
    if not keys or not (root / "data").is_dir():
        return
    files = {name: path for path in audio_files(root / "data") for name in (path.stem, path.name)}
    # LRE22's metadata calls a segment file_name. Segments of one person, or else one call, stay together.
    names = {name: others for name, others in names.items() if name != "path"}
    names["id"] = (*names["id"], "file_name")
    names["speaker"] = (*names["speaker"], "subject_id", "session_id")
    rows: dict[Path, Row] = {}
    for key in keys:
        try:
            table = read_table(key, names, ("id", "language"))
        except LidError:
            if "key" in key.stem.lower():
                raise
            continue  # trial lists and notes lie beside the keys
        if key.name == "metadata.csv":
            continue  # Hugging Face's, whose file_name is a path
        for row in table.rows():
            path = files.get(row["id"], root / "data" / row["id"])
            path = Path(os.path.relpath(path, root))
            split = split_named(*path.parts[:-1], key.stem)
            rows[path] = rows.get(path, {"split": split}) | row | {"path": str(path)}
    yield from rows.values()
