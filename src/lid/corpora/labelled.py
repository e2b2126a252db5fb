"""The output folder of ``lid identify --manifest`` as a corpus, with the model's answers as its labels."""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from lid.corpora.tables import Names, Table, as_number, read_table
from lid.support.console import say
from lid.support.errors import LidError, some

PLAN = "labelling.json"
RESULTS = "results.tsv"
SPANS = "spans.tsv"
_ANSWER = ("identified", "reason", "runner_up", "runner_up_probability", "iso_639_2")
_BY_FLAG = {"channel": "channel", "track": "audio_track"}


@dataclass(frozen=True)
class Trust:
    """Which of a model's answers serve as labels."""

    min_probability: float = 0.9
    min_clips: int = 10


def read_labelled(folder: Path, names: Names, trust: Trust) -> tuple[Table, Path]:
    """The rows that are trusted, and the manifest that their paths start from."""
    if not (folder / RESULTS).is_file():
        raise LidError(f"{folder}: the labelling is not finished. Run its lid identify command again.")
    try:
        plan = json.loads((folder / PLAN).read_bytes())
        manifest, flags = Path(plan["rows"]["manifest"]), dict(plan["flags"])
    except (ValueError, KeyError, TypeError) as error:
        raise LidError(f"{folder / PLAN} is damaged, or not lid's.") from error
    table = read_table(folder / RESULTS, names, ("path", "identified", "probability"))
    if flags.get("timeline"):
        table = _spans(folder, names, table)
    else:
        if "language" in table.columns:
            table.columns["previous_language"] = table.columns["language"]
        table.columns["language"] = table.columns["identified"]
        table.columns.update(
            {
                column: [str(flags[flag])] * len(table)
                for flag, column in _BY_FLAG.items()
                if isinstance(flags.get(flag), int)
            }
        )
        if "duration" not in map(str.casefold, plan["rows"].get("columns", ())):
            table.columns.pop("duration", None)  # which would be taken for the end of a segment
        for name in _ANSWER:
            table.columns.pop(name, None)
    return _trusted(folder, table, trust), manifest


def _spans(folder: Path, names: Names, recordings: Table) -> Table:
    spans = read_table(folder / SPANS, names, ("path", "language", "probability", "row"))
    rows = [int(row) - 1 for row in spans.numbers("row")]
    for name in recordings.columns.keys() & {"speaker", "split"}:
        spans.columns[name] = [recordings.columns[name][row] for row in rows]
    del spans.columns["row"]
    return spans


def _trusted(folder: Path, table: Table, trust: Trust) -> Table:
    languages = table.columns["language"]
    probabilities = [*map(as_number, table.columns.pop("probability"))]
    answered = [row for row, language in enumerate(languages) if language]
    sure = [row for row in answered if probabilities[row] >= trust.min_probability]
    counts = Counter(languages[row] for row in sure)
    rare = sorted(language for language, count in counts.items() if count < trust.min_clips)
    kept = [row for row in sure if counts[languages[row]] >= trust.min_clips]
    left_out = (
        f"{len(table) - len(answered)} with no language, {len(answered) - len(sure)} under "
        f"data.min_probability={trust.min_probability:g}, and {len(sure) - len(kept)} in languages with "
        f"fewer than data.min_clips={trust.min_clips}{f' ({some(rare)})' if rare else ''}"
    )
    if not kept:
        raise LidError(f"{folder}: none of its rows is left: {left_out}. Lower either.")
    say(f"{folder}: {len(kept)} of {len(table)} model-labelled rows are used. Left out are {left_out}.")
    return table.take(kept)
