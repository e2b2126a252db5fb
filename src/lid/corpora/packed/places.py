"""What the names of a pack, of its folders and of those inside it say of a recording."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lid.audio.packs.paths import SUFFIXES
from lid.corpora.layouts import SPLIT_NAMES, WRAPPERS, folder_rows, video_of
from lid.corpora.tables import Row

_UNSPLIT = ("other", "invalidated", "validated")  # Common Voice's clips that are in no split, or in any
_NO_MEANING = (*WRAPPERS, "shard", "shards", "part", "partial", "default", "")
_NUMBERING = re.compile(r"[-_.]?\d+(-of-\d+(-[0-9a-f]{16})?)?$")
_SPLIT_WORD = re.compile(rf"(?:^|[-_.])({'|'.join([*SPLIT_NAMES, *_UNSPLIT])})(?:$|[-_.])", re.IGNORECASE)


class Place(NamedTuple):
    """A ``pack``'s path in the corpus, a ``folder`` in it, and the ``name`` of a recording there."""

    pack: Path
    folder: str
    name: str


def described(places: Sequence[Place]) -> list[Row | None]:
    """Each one's ``split``, ``language``, ``speaker`` and ``source``, as far as they are told.

    None is for a part of the release that lies beside its splits.
    """
    splits, levels = zip(*map(_split_and_levels, places))
    has_splits = any(split in SPLIT_NAMES for split in splits)
    kept = [at for at, split in enumerate(splits) if not (has_splits and split in _UNSPLIT)]
    folders = _without_common_top([levels[at] for at in kept])
    # There, folder_rows knows what a lone dev means.
    is_voxlingua = set(splits) == {"", "dev"} and all(video_of(place.name) for place in places)
    rest = "train" if has_splits and not is_voxlingua else ""
    paths = [
        Path(splits[at] if splits[at] in SPLIT_NAMES else rest, *names, places[at].name)
        for at, names in zip(kept, folders)
    ]
    rows = dict(zip(kept, folder_rows(paths)))
    return [rows.get(at) for at in range(len(places))]


def _split_and_levels(place: Place) -> tuple[str, list[str]]:
    """The pack's own name counts as a folder only where no real one tells anything."""
    suffix = next(suffix for suffix in SUFFIXES if place.pack.name.lower().endswith(suffix))
    stem = _NUMBERING.sub("", place.pack.name[: -len(suffix)])
    split = ""
    levels: list[list[str]] = []
    for names in (place.pack.parts[:-1], place.folder.split("/"), [stem]):
        levels.append([])
        for name in names:
            if word := _SPLIT_WORD.search(name):
                split = split or word[1].lower()
                name = name[: word.start()] or name[word.end() :]
            if name.lower() not in _NO_MEANING and not name.isdecimal():
                levels[-1].append(name)
    outer, inner, own = levels
    return split, list(dict.fromkeys(outer + inner)) or own


def _without_common_top(folders: list[list[str]]) -> list[list[str]]:
    """Such as the corpus's own name."""
    while all(len(names) > 1 for names in folders) and len({names[0] for names in folders}) == 1:
        folders = [names[1:] for names in folders]
    return folders
