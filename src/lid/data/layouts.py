"""Corpora as they are distributed: Common Voice, FLEURS, NIST LRE, or a folder per language."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from lid.audio.folders import audio_files
from lid.data.corpus import SPLITS
from lid.data.tables import Table, read_lines, read_table
from lid.support.errors import LidError

SPLIT_NAMES = {
    "training": "train",
    **dict.fromkeys(("development", "valid", "validation", "val"), "dev"),
    **dict.fromkeys(("testing", "eval", "evaluation"), "test"),
}
Names = Mapping[str, Sequence[str]]
Row = dict[str, str]


def table_of(path: Path, rows: Iterable[Row]) -> Table:
    rows = list(rows)
    names = dict.fromkeys(name for row in rows for name in row)
    return Table(path, {name: [row.get(name, "") for row in rows] for name in names}, range(1, len(rows) + 1))


def read_folder(root: Path, names: Names) -> Table:
    for layout in (_common_voice, _fleurs, _nist, _language_folders):
        if len(table := table_of(root, layout(root, names))):
            return table
    raise LidError(
        f"{root}: no corpus found. Expected a folder of audio per language, or a Kaldi, Common Voice, "
        "FLEURS or NIST LRE layout; or name a manifest file."
    )


def with_common_voice_paths(table: Table) -> Table:
    """Common Voice's tables name files that lie in ``clips`` beside them."""
    folder, paths = table.path.parent, table.columns["path"]
    if not os.path.exists(folder / paths[0]) and os.path.isfile(folder / "clips" / paths[0]):
        table.columns["path"] = [f"clips/{path}" for path in paths]
    return table


def _rows(table: Table) -> Iterator[Row]:
    return (dict(zip(table.columns, cells)) for cells in zip(*table.columns.values()))


def _split_of(name: str) -> str:
    return name.lower() if name.lower() in SPLITS else SPLIT_NAMES.get(name.lower(), "")


def _holding(root: Path, marker: str) -> list[Path]:
    """Folders with a child named ``marker``: the root, or up to two levels below it."""
    return sorted(
        found.parent for depth in range(3) for found in root.glob("*/" * depth + marker) if found.is_dir()
    )


def _common_voice(root: Path, names: Names) -> Iterator[Row]:
    folders = _holding(root, "clips")
    official = all((folder / f"{split}.tsv").is_file() for folder in folders for split in SPLITS)
    for folder in folders:
        for stem in SPLITS if official else ("validated",):
            listing = folder / f"{stem}.tsv"
            # Small languages are released with splits that have a header and no rows.
            if listing.is_file() and sum(map(bool, read_lines(listing))) > 1:
                for row in _rows(read_table(listing, names, ("path",))):
                    yield row | {
                        "path": str((folder / "clips" / row["path"]).relative_to(root)),
                        "language": row.get("language") or folder.resolve().name,
                        "split": _split_of(stem),
                    }


def _fleurs(root: Path, names: Names) -> Iterator[Row]:
    for folder in _holding(root, "audio"):
        for split in (split for split in SPLITS if (folder / f"{split}.tsv").is_file()):
            listing = folder / f"{split}.tsv"
            for number, line in enumerate(read_lines(listing), start=1):
                if not line.strip():
                    continue
                cells = line.split("\t")
                if len(cells) < 4:
                    raise LidError(
                        f"{listing}, line {number}: expected FLEURS's id, file, raw text and text."
                    )
                path, language = folder / "audio" / split / cells[1], folder.resolve().name
                identifier = f"{language}-{split}-{Path(cells[1]).stem}"
                row = {"id": identifier, "language": language, "split": split, "text": cells[3]}
                yield row | {"path": os.path.relpath(path, root)}


def _nist(root: Path, names: Names) -> Iterator[Row]:
    """Keys in ``docs`` or ``metadata`` name segments; the audio lies anywhere under ``data``."""
    suffixes = (".tsv", ".tab", ".txt", ".csv")
    folders = [folder for folder in (root / "docs", root / "metadata", root) if folder.is_dir()]
    keys = sorted(path for folder in folders for path in folder.iterdir() if path.suffix in suffixes)
    if not keys or not (root / "data").is_dir():
        return
    files = {name: path for path in audio_files(root / "data") for name in (path.stem, path.name)}
    rows: dict[str, Row] = {}
    for key in keys:
        try:
            table = read_table(key, names, ("id", "language"))
        except LidError:
            if "key" in key.stem.lower():
                raise
            continue  # trial lists and notes lie beside the keys
        for row in _rows(table):
            path = files.get(row["id"], root / "data" / row["id"]).relative_to(root)
            split = next(filter(None, map(_split_of, (*path.parts, *key.stem.split("_")))), "")
            rows[row["id"]] = rows.get(row["id"], {"split": split}) | row | {"path": str(path)}
    yield from rows.values()


def _language_folders(root: Path, names: Names) -> Iterator[Row]:
    """``[split/]language/[speaker/]file``."""
    files = [path.relative_to(root) for path in audio_files(root)]
    files = [path for path in files if len(path.parts) > 1] or files
    by_split = all(_split_of(path.parts[0]) and len(path.parts) > 2 for path in files)
    for path in files:
        row, folders = {"path": str(path)}, path.parts[:-1]
        if by_split:
            row["split"], folders = _split_of(folders[0]), folders[1:]
        if folders:
            row |= {"language": folders[0], "speaker": "/".join(folders[:2]) if len(folders) > 1 else ""}
        yield row
