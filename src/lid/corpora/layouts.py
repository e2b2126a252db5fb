"""What the names of folders say of a recording, as in VoxLingua107: its language, split and speaker."""

import re
from collections.abc import Sequence
from pathlib import Path

from lid.corpora.corpus import SPLITS
from lid.corpora.tables import Row
from lid.support.console import say
from lid.support.errors import LidError, some
from lid.support.languages import plain_tag

SPLIT_NAMES = {
    **{name: name for name in SPLITS},
    "training": "train",
    **dict.fromkeys(("development", "valid", "validation", "val"), "dev"),
    **dict.fromkeys(("testing", "eval", "evaluation"), "test"),
}
WRAPPERS = ("data", "audio", "wav", "wavs", "clips")  # folders that hold a corpus and name no language
# VoxLingua107 names a clip VIDEO__U__S12---0752.680-0761.950, after the 11 characters of a video's id.
_VOXLINGUA_NAME = re.compile(r"(?:^|[/\\])([\w-]{11})__[A-Z]__S\d+---[^/\\]*$")


def folder_rows(paths: Sequence[Path]) -> list[Row]:
    """What the folders say of relative ``paths``: ``[split/][source/]language/[split/][speaker/]file``."""
    folders = [list(path.parts[:-1]) for path in paths]
    tops = {names[0] if names else "" for names in folders}
    if len(tops) == 1 and tops <= set(WRAPPERS) and all(len(names) > 1 for names in folders):
        folders = [names[1:] for names in folders]
    folders = [names[:1] + [name for name in names[1:] if name.lower() not in WRAPPERS] for names in folders]
    splits = _take_splits(folders, paths)
    sources = _take_sources(folders)
    if any(sources) and not any(splits):
        splits = _take_splits(folders, paths)
    rows = []
    for path, names, split, source in zip(paths, folders, splits, sources):
        row = (
            {"path": str(path)} | ({"split": split} if split else {}) | ({"source": source} if source else {})
        )
        if names:
            row["language"] = names[0]
            row["speaker"] = "/".join(filter(None, [source, *names[:2]])) if len(names) > 1 else ""
        rows.append(row)
    return rows


def video_of(path: str) -> str:
    """The id of the video that a VoxLingua107 clip is from, or an empty string."""
    named = _VOXLINGUA_NAME.search(path) if "---" in path else None
    return named[1] if named else ""


def split_named(*names: str) -> str:
    """The split that the first such word of ``names`` stands for, as in ``cuts_dev.jsonl``; or nothing."""
    words = (word for name in names for word in re.split(r"[-._ \d]", name.lower()))
    return next((SPLIT_NAMES[word] for word in words if word in SPLIT_NAMES), "")


def _take_splits(folders: list[list[str]], paths: Sequence[Path]) -> list[str]:
    """Remove the level of ``folders`` that names splits, and give each path's split."""
    for level in (0, 1):
        if all(len(names) > level and names[level].lower() in SPLIT_NAMES for names in folders):
            return [SPLIT_NAMES[names.pop(level).lower()] for names in folders]
    held_out = [len(names) > 1 and names[0] == "dev" for names in folders]
    if any(held_out) and all(video_of(path.name) for path in paths):
        say("VoxLingua107's 'dev' folder is the test split here, as in papers. Dev is drawn from the rest.")
        for names, held in zip(folders, held_out):
            del names[: 1 if held else 0]
        return ["test" if held else "train" for held in held_out]
    return [""] * len(folders)


def _take_sources(folders: list[list[str]]) -> list[str]:
    """Remove the first level of ``folders`` if the second names the languages, and give each path's."""
    pairs = {tuple(names[:2]) for names in folders}
    if any(len(pair) < 2 for pair in pairs):
        return [""] * len(folders)
    first, second = ({pair[level] for pair in pairs} for level in (0, 1))
    if len(second) < 2 or not _are_languages(second):
        return [""] * len(folders)
    if not _are_languages(first):
        say(f"Reading {some(sorted(first))} as sources, and the folders in them as languages.")
        return [names.pop(0) for names in folders]
    if len(pairs) > len(second):  # speakers' initials may be codes too, but do not recur
        raise LidError(
            f"Both the folders {some(sorted(first), 3)} and those in them, {some(sorted(second), 3)}, are "
            "named as languages. Rename one level, or list the files in a table with their language."
        )
    return [""] * len(folders)


def _are_languages(names: set[str]) -> bool:
    """Most short words are the code of some small language, so half must be of those with two letters."""
    codes = []
    for name in names:
        if not (tag := plain_tag(name)):
            return False
        codes.append(tag.partition("-")[0])
    return sum(len(code) == 2 for code in codes) > len(codes) / 2
