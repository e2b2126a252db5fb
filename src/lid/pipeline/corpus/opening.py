"""From the ``data`` settings to a corpus."""

from collections.abc import Callable, Sequence

from lid.audio.decode import Source
from lid.audio.losses import ENDS_EARLY
from lid.audio.packs.members import exists
from lid.core.chain import Chain
from lid.corpora import demo
from lid.corpora.corpus import Corpus
from lid.corpora.labelled import Trust
from lid.corpora.labels import merged, one_spelling
from lid.corpora.manifest import read_corpus
from lid.data.view import View
from lid.pipeline import ranks
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.config.settings import DataSettings
from lid.pipeline.corpus.durations import with_durations
from lid.pipeline.corpus.reports import RowLists
from lid.support.console import say
from lid.support.digest import digest
from lid.support.errors import LidError

UNCAPPED = "\0uncapped"  # a column that marks the rows of data.also, under a name that no table can have
SHORTENED = "\0shortened"  # marks the rows whose end is that of data.max_train_seconds, and not the user's


def open_corpus(data: DataSettings, cache: Cache, labelled: bool = True) -> Corpus:
    """The rows of ``data.manifest`` and ``data.also``, or else the demo corpus."""
    if data.manifest is None:
        if data.also:
            raise LidError("data.also adds rows to data.manifest, which is not set. Name one corpus there.")
        return _demo_corpus(data, cache)
    commands = cache.root / "commands" if data.allow_commands else None
    corpora = [
        read_corpus(
            location, labelled, commands, data.merge_labels, Trust(data.min_probability, data.min_clips)
        )
        for location in (data.manifest, *data.also)
    ]
    if not data.also:
        return corpora[0]
    if data.max_train_clips or data.max_dev_clips:
        corpora[1:] = [more.with_columns(**{UNCAPPED: ["yes"] * len(more)}) for more in corpora[1:]]
    return joined(corpora, data.merge_labels)


def joined(corpora: Sequence[Corpus], merge_labels: bool) -> Corpus:
    """The rows of all, with the columns of any. An id that is taken gets its corpus's number in front."""
    name = " + ".join(corpus.name for corpus in corpora)
    columns: dict[str, list[str]] = {column: [] for corpus in corpora for column in corpus.columns}
    listed_in: dict[Source, Corpus] = {}
    for number, corpus in enumerate(corpora, start=1):
        for row_id, source in zip(corpus["id"], corpus.sources()):
            if (first := listed_in.setdefault(source, corpus)) is not corpus:
                raise LidError(f"{corpus.name}: '{row_id}' is already listed in {first.name}. List it once.")
        ids = corpus["id"]
        while not set(ids).isdisjoint(columns["id"]):
            ids = [f"{number}-{row_id}" for row_id in ids]
        if ids != corpus["id"]:
            say(f"{corpus.name}: some of its ids are taken, so all are renamed, as in '{ids[0]}'.")
        corpus = corpus.with_columns(id=ids)
        if "split" not in corpus and any("split" in other for other in corpora):
            say(f"{corpus.name} has no split column, so its rows join train.")
            corpus = corpus.with_columns(split=["train"] * len(corpus))
        for column, cells in columns.items():
            cells.extend(corpus[column])
    for column in columns.keys() & {"language", "cluster"}:
        columns[column] = one_spelling(columns[column])
    if merge_labels and "language" in columns:
        columns["language"] = merged(columns["language"], name)
    return Corpus(name, columns)


def _demo_corpus(data: DataSettings, cache: Cache) -> Corpus:
    say(
        "No data.manifest: using the demo corpus. "
        "It is synthetic speech, so its figures say nothing about real accuracy."
    )
    entry = cache.path("corpora", digest(demo.VERSION, data.demo_clips))
    with cache.locked(entry):
        if not cache.holds(entry):
            with cache.building(entry, "demo corpus") as draft:
                demo.generate(draft, data.demo_clips)
    return Corpus("demo corpus (synthetic)", read_corpus(entry / "manifest.tsv").columns)


def chosen_split(corpus: Corpus, split: str, default: str) -> Corpus:
    """The rows that ``data.split`` names; ``auto`` is ``default``, or all of a corpus with no splits."""
    split = default if split == "auto" and "split" in corpus else split
    chosen = corpus if split in ("auto", "all") else corpus.split(split)
    if not len(chosen):
        raise LidError(
            f"{corpus.name} has no '{split}' rows. Choose others with data.split=dev, train or all."
        )
    return chosen


def checked_rows(
    corpus: Corpus,
    extractor: Extractor,
    chain: Chain,
    outputs_of: Callable[[str], Sequence[str]],
    lists: RowLists,
    limit: float,
    fate: str,
) -> tuple[Corpus, list[str]]:
    """The corpus with its durations, and each row's problem. Stops if too many rows have one.

    A file is decoded once, for this check and for the outputs of ``chain`` that ``outputs_of`` its split
    names. Each split is stored apart, so that every command finds the same shards.
    """
    missing = ["" if exists(path) else f"{path}: no such file" for path in corpus["path"]]
    too_many_missing = sum(map(bool, missing)) > limit * len(corpus)
    if ranks.on_first(lambda: too_many_missing):  # refused before any audio is decoded
        lists.unusable(corpus, missing, limit, fate)
    for split in dict.fromkeys(corpus["split"]):
        view = View(split or "the corpus", corpus.split(split))
        extractor.homes.settle(view)
        extractor.survey(chain, view, outputs_of(split), limit)
    survey = extractor.survey(chain, View("the corpus", corpus))
    lists.unusable(corpus, survey.problems, limit, fate)
    warnings = [
        "" if shortened and warning.startswith(ENDS_EARLY) else warning
        for warning, shortened in zip(survey.warnings, corpus[SHORTENED])
    ]
    lists.warnings(corpus, warnings)
    return with_durations(corpus, survey.seconds), survey.problems
