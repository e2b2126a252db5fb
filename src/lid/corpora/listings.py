"""Tell which kind of manifest a file or folder is, and read its rows as they are written."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from lid.audio.folders import AUDIO_SUFFIXES, audio_files, packs_in
from lid.audio.packs.paths import PARQUET, is_pack
from lid.corpora import annotations, layouts, lhotse, releases
from lid.corpora.json_lines import is_json, json_parts
from lid.corpora.kaldi import read_kaldi, read_kaldi_parent
from lid.corpora.labelled import PLAN, Trust, read_labelled
from lid.corpora.packed.parquet import read_parquet
from lid.corpora.packed.reading import read_packs
from lid.corpora.pipes import locator
from lid.corpora.spreadsheets import is_workbook
from lid.corpora.tables import MissingColumn, Table, clean, gathered, missing_column, table_of, table_parts
from lid.corpora.text import opening, stream_lines
from lid.support.console import warn
from lid.support.errors import AudioError, LidError, some
from lid.support.languages import plain_tag

# Each standard column, with the names that other tools give it, best first.
COLUMNS = {
    "path": (
        *("file", "file_path", "file_name", "audio", "wav", "audio_filepath", "audio_path", "audio_file"),
        *("audio_filename", "wav_path", "wav_file", "wav_filename"),
    ),
    "language": ("language_code", "lang", "locale", "lang_code", "source_lang", "label"),
    "id": ("segmentid", "utt_id"),
    "speaker": ("speaker_id", "client_id", "spk_id", "spk"),
    "text": ("sentence", "transcript", "transcription"),
    **dict.fromkeys(("cluster", "split", "start", "end", "channel", "duration"), ()),
    **dict.fromkeys(("audio_track", "resample_to", "raw_format"), ()),
}
_METADATA = ("metadata.csv", "metadata.jsonl", "metadata.parquet")
_STRAY_FILES = 20  # such as the samples on a corpus's page
_JSON_SUFFIXES = (".jsonl", ".jsonl.gz", ".json", ".json.gz")


@dataclass(frozen=True)
class Listing:
    """Rows whose paths are relative to ``root``. In ``typed`` ones, a user named the columns."""

    table: Table
    root: Path
    typed: bool = False


def listings(
    location: str | Path,
    labelled: bool,
    command_output: Path | None,
    size: int | None = None,
    trust: Trust | None = None,
) -> Iterator[Listing]:
    """One listing; or, for a table or JSON lines, one for each ``size`` rows."""
    path = Path(location).expanduser()
    if not os.path.exists(path):
        raise LidError(f"{path}: no such file or folder. Check the manifest's path.")
    try:
        if path.name == "wav.scp" or (path / "wav.scp").is_file():
            folder = path if path.is_dir() else path.parent
            yield Listing(read_kaldi(folder, command_output), folder)
        elif (path / PLAN).is_file():
            table, manifest = read_labelled(path, COLUMNS, trust or Trust())
            yield Listing(table, _root(manifest, table.columns["path"][0]), typed=True)
        elif path.is_dir():
            yield _folder(path, labelled, command_output)
        elif is_pack(path) and (packed := _packs(path.parent, [path])):
            yield packed
        else:
            yield from _file(path, labelled, command_output, size)
    except OSError as error:
        raise LidError(f"{error.filename or path}: {error.strerror}.") from error


def _file(path: Path, labelled: bool, command_output: Path | None, size: int | None) -> Iterator[Listing]:
    required = ("path", "language") if labelled else ("path",)
    if is_pack(path, PARQUET):
        parts = iter([_parquet_table(path, required)])
    elif is_pack(path):
        raise LidError(f"{path}: none of its members is named as audio is, such as clip.wav or clip.flac.")
    elif is_workbook(path):
        parts = table_parts(path, COLUMNS, required, size)
    elif is_json(path):
        if lhotse.kind_of(path):
            yield Listing(lhotse.read_lhotse(path, command_output), path.parent)
            return
        parts = json_parts(path, COLUMNS, required, size)
    elif annotations.kind_of(path):
        recordings = annotations.Recordings(path.parent)
        yield Listing(annotations.read_timelines(path, [path], recordings, labelled), path.parent)
        return
    elif _lists_files(path) and not labelled:
        parts = _file_list(path, size)
    else:
        parts = table_parts(path, COLUMNS, required, size)
    first = next(parts)
    root = _root(path, first.columns["path"][0])
    for part in chain([first], parts):
        yield Listing(part, root, typed=True)


def _parquet_table(path: Path, required: Sequence[str]) -> Table:
    """One that lists files, and embeds none."""
    try:
        table, _ = read_parquet(path, COLUMNS)
    except AudioError as error:
        raise LidError(f"{path}: {error}.") from None
    if not set(required) <= set(table.columns):
        raise missing_column(path, list(table.columns), required)
    if not len(table):
        raise LidError(f"{path}: the file has no rows.")
    return table


def _packs(root: Path, packs: Sequence[Path], beside_files: bool = False) -> Listing | None:
    try:
        table = releases.read_packed_release(root, packs, COLUMNS) or read_packs(root, packs, COLUMNS)
    except LidError as error:
        if not beside_files:
            raise
        warn(f"{root}: its loose recordings are the corpus, since its packs cannot be read ({error})")
        return None
    return Listing(table, root) if table else None


def _root(manifest: Path, first: str) -> Path:
    """The folder that a table's paths start from: its own, unless the first file shows otherwise."""
    folder = manifest.parent
    if os.path.exists(folder / first):
        return folder
    if os.path.isfile(folder / "clips" / first):  # Common Voice
        return folder / "clips"
    if manifest.is_file() and is_json(manifest):  # NeMo's paths may start from the folder of a recipe
        found = locator(folder)(first)
        tail = os.sep + os.path.normpath(first)
        if os.path.isfile(found) and found.endswith(tail):
            return Path(found.removesuffix(tail) or os.sep)
    return folder


def _lists_files(path: Path) -> bool:
    """Whether the first line is a recording's path and not a header, as in the output of ``find``."""
    first = "".join(opening(path).splitlines()[:1]).strip()
    if os.path.splitext(first)[1].lower() not in AUDIO_SUFFIXES:
        return False
    return os.path.exists(path.parent / first) or not set(first) & set("\t,;|")


def _file_list(path: Path, size: int | None) -> Iterator[Table]:
    lines = ((number, line) for number, line in enumerate(stream_lines(path), start=1) if line.strip())
    while part := dict(islice(lines, size)):
        yield Table(path, {"path": clean(list(part.values()), compose=False)}, list(part))


def _folder(root: Path, labelled: bool, command_output: Path | None) -> Listing:
    table = releases.read_release(root, COLUMNS) or _lhotse_folder(root, command_output)
    if table := table or read_kaldi_parent(root, command_output):
        return Listing(table, root)
    notes = _notes(root)
    files = [path.relative_to(root) for path in audio_files(root)]
    packs = [path for path in packs_in(root) if path.name not in _METADATA]
    # Beside many loose files, packs are what those were unpacked from.
    if len(files) <= max(len(packs), _STRAY_FILES) and packs and (packed := _packs(root, packs, bool(files))):
        if len(packed.table) > len(files):
            if files:
                warn(f"{root}: its packs are the corpus, so {len(files)} loose recordings are left out.")
            return packed
    elif packs and files:
        unread = some([path.name for path in packs], 3)
        warn(f"{root}: its loose recordings are the corpus, so {unread} is not read.")
    table = _audiofolder(root, [path for path in notes if path.name in _METADATA])
    if table and ("language" in table.columns or not labelled):
        _warn_of_unlisted(root, files, table, "no metadata table lists")
        return Listing(table, root, typed=True)
    in_folders = [path for path in files if len(path.parts) > 1]
    table = table_of(root, layouts.folder_rows(in_folders or files))
    if not len(table):
        raise LidError(
            f"{root}: no corpus found. Expected a folder of audio per language; tar, zip or Parquet "
            "files of audio; or a Kaldi, lhotse, Common Voice, FLEURS, NIST LRE or audiofolder layout. "
            "Or name a manifest file."
        )
    if spans := _timelines(root, notes, table, files, labelled):
        return Listing(spans, root)
    if in_folders and len(in_folders) < len(files):
        if not labelled:
            loose = [{"path": str(path)} for path in files if len(path.parts) == 1]
            return Listing(table_of(root, [*table.rows(), *loose]), root)
        warn(f"{root}: left out {len(files) - len(in_folders)} recordings that are in no language's folder.")
    return Listing(table, root)


def _notes(root: Path) -> list[Path]:
    """The files below ``root`` that may describe its recordings."""
    found = []
    for parent, folders, files in os.walk(root):
        folders[:] = [name for name in folders if not name.startswith(".")]
        wanted = [name for name in files if name in _METADATA or name.lower().endswith(annotations.SUFFIXES)]
        found += [Path(parent, name) for name in wanted if not name.startswith(".")]
    return sorted(found)


def _lhotse_folder(root: Path, command_output: Path | None) -> Table | None:
    """All manifests of cuts, or else of supervisions. Their names give the splits."""
    manifests = sorted(path for path in root.glob("[!.]*") if path.name.endswith(_JSON_SUFFIXES))
    for kind in ("cuts", "supervisions"):
        paths = [path for path in manifests if kind in path.name and is_json(path)]
        tables = [lhotse.read_lhotse(path, command_output) for path in paths if lhotse.kind_of(path) == kind]
        for table in tables:
            if split := layouts.split_named(table.path.name):
                table.columns.setdefault("split", [split] * len(table))
        if tables:
            return gathered(root, tables)
    return None


def _audiofolder(root: Path, metadata: Sequence[Path]) -> Table | None:
    """Hugging Face's layout. A table's ``file_name`` is relative to it; folders give what it does not."""
    tables = []
    for path in metadata:
        try:
            (listing,) = _file(path, False, None, None)
        except MissingColumn:
            continue
        table = listing.table
        folder = listing.root.relative_to(root) if listing.root.is_relative_to(root) else listing.root
        table.columns["path"] = [str(folder / name.replace("\\", "/")) for name in table.filled("path")]
        tables.append(table)
    if not tables:
        return None
    table = gathered(root, tables)
    paths = [Path(os.path.relpath(root / path, root)) for path in table.columns["path"]]
    splits = [layouts.split_named(*path.parts[:-1]) for path in paths]
    if all(splits):
        table.columns.setdefault("split", splits)
    by_folder = table_of(root, layouts.folder_rows(paths)).columns
    if "language" not in table.columns and len(set(by_folder.get("language", ()))) > 1:
        table.columns["language"] = by_folder["language"]
        table.columns.setdefault("speaker", by_folder["speaker"])
    return table


def _timelines(
    root: Path, notes: Sequence[Path], by_folder: Table, files: Sequence[Path], labelled: bool
) -> Table | None:
    """The spans of the timelines below ``root``, unless they name speakers or words in languages' folders."""
    recordings = annotations.Recordings(root)
    timelines = annotations.timelines_among(notes, recordings)
    if not timelines:
        return None
    folders = by_folder.columns.get("language", [""])
    try:
        table = annotations.read_timelines(root, timelines, recordings, labelled)
    except LidError as error:
        if not _mostly_languages(folders):
            raise
        warn(f"{root}: the folders give the labels, since its timelines cannot be used ({error})")
        return None
    labels = table.columns["language"]
    if len(set(folders)) > 1 and not _mostly_languages(labels) and not set(labels) <= set(folders):
        warn(
            f"{root}: the folders give the labels, since those in its timelines "
            f"({some(sorted(set(labels)), 3)}) are not languages. "
            "To use the timelines, put all recordings in one folder."
        )
        return None
    paths = table.columns["path"]
    if _mostly_languages(folders) and len(set(paths)) < len(files) / 2:
        warn(f"{root}: the folders give the labels, since its timelines cover few of the recordings.")
        return None
    splits = [layouts.split_named(*Path(path).parts[:-1]) for path in paths]
    if all(splits):
        table.columns["split"] = splits
    _warn_of_unlisted(root, files, table, "no timeline labels")
    return table


def _warn_of_unlisted(root: Path, files: Sequence[Path], table: Table, cause: str) -> None:
    unlisted = len(files) - len(set(table.columns["path"]))
    if unlisted > 0:
        warn(f"{root}: left out {unlisted} recordings that {cause}.")


def _mostly_languages(labels: Sequence[str]) -> bool:
    """Only the languages with two-letter codes count: almost any three letters are the code of some other."""
    codes = [(plain_tag(label) or "").partition("-")[0] for label in labels]
    return sum(len(code) == 2 for code in codes) > len(codes) / 2
