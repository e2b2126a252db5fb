"""A row of a manifest as a row for each of its sound tracks."""

from collections.abc import Iterator, Sequence

from lid.audio.decode import Source
from lid.recognise.inputs import Choice, chosen_tracks
from lid.support.errors import AudioError

_COLUMNS = ("audio_track", "track_tag")


def with_track_columns(columns: Sequence[str]) -> list[str]:
    """A manifest's own, and then those of the track that it lacks."""
    return list(dict.fromkeys([*columns, *_COLUMNS]))


def track_rows(source: Source, cells: dict[str, str], choice: Choice) -> Iterator[tuple[Source, list[str]]]:
    """A file that cannot be read stays one row, which gets its error when it is labelled."""
    try:
        chosen = chosen_tracks(source, choice)
    except AudioError:
        chosen = [(source, None)]
    for one, tag in chosen:
        own = cells | dict(zip(_COLUMNS, ("" if one.track is None else str(one.track), tag or "")))
        yield one, list(own.values())
