"""Measuring a checkpoint on a corpus, or anyone's score and key files."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from pydantic import NonNegativeFloat, NonNegativeInt

from lid.core.chain import WORDS, Chain
from lid.corpora.annotations import kind_of
from lid.corpora.corpus import Corpus
from lid.corpora.labels import respelled
from lid.corpora.splits import clusters_of
from lid.engines.chains import load_chain
from lid.evaluation.publish import attention_examples, named_rows, publish
from lid.evaluation.run import Run, check_breakdown
from lid.evaluation.score_files import Scores, read_clusters, read_key
from lid.pipeline import ranks
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.config.settings import Common
from lid.pipeline.corpus.heard import heard_rows, without
from lid.pipeline.corpus.opening import checked_rows, chosen_split, open_corpus
from lid.pipeline.corpus.reports import RowLists
from lid.pipeline.hardware import Hardware
from lid.pipeline.jobs import timelines
from lid.pipeline.jobs.decision import Choices, check_choices, decide
from lid.pipeline.jobs.scoring import Conditions, Scorer
from lid.ready.rewiring import drop_word_check
from lid.support.console import warn
from lid.support.devices import pick_device
from lid.support.errors import LidError, some
from lid.support.languages import OUT_OF_SET

_OF_THE_MODEL = (*Choices.model_fields, "attention", "precision")
_NEEDS_THE_MODEL = "needs the model and the audio. Give checkpoint= in place of scores=."


class Settings(Common, Choices):
    """The keys of ``conf/evaluate.yaml``."""

    checkpoint: str | None
    encoder: str | None
    scores: str | None
    key: str | None
    clusters: str | None
    by: tuple[str, ...]
    compare: tuple[str, ...]
    resamples: NonNegativeInt
    conditions: Conditions
    attention: tuple[str, ...] = ()
    precision: str | None = None
    collar: NonNegativeFloat = 0.0
    min_turn: NonNegativeFloat | None = None

    @property
    def measures_timelines(self) -> bool:
        """Whether the key is a reference RTTM."""
        key = Path(self.key or "").expanduser()
        return key.suffix.lower() == ".rttm" or (key.is_file() and kind_of(key) == "rttm")

    def refuse(self, names: Sequence[str], reason: str) -> None:
        """Those of the settings that are given would be ignored."""
        for name in names:
            if getattr(self, name) not in ((True,) if name == WORDS else (None, False, ())):
                raise LidError(f"{name}= {reason}")


def from_timelines(settings: Settings, folder: Path) -> None:
    """Measure an RTTM, or a checkpoint's timelines, against the reference."""
    settings.refuse(
        ("clusters", "by", "compare", "attention"), "is for scores by clip, not for a reference RTTM."
    )
    key = Path(settings.key or "").expanduser()
    if settings.scores:
        settings.refuse((*_OF_THE_MODEL, "min_turn"), _NEEDS_THE_MODEL)
        answers = Path(settings.scores).expanduser()
        if kind_of(answers) != "rttm":
            raise LidError(
                f"{answers} is no RTTM, though the key is. Write it with lid identify --format rttm."
            )
        timelines.from_rttm(answers, key, settings.collar, folder)
        return
    chain = load_chain(settings.checkpoint, settings.encoder, settings.precision)
    chain.to(pick_device(settings.trainer.accelerator))
    audio = Path(settings.data.manifest).expanduser() if settings.data.manifest else key.parent
    if not audio.is_dir():
        raise LidError(f"With a reference RTTM, data.manifest is the folder of the audio; {audio} is none.")
    timelines.from_model(chain, key, audio, settings, settings.min_turn, settings.collar, folder)


def from_files(scores_path: str, key_path: str, settings: Settings, folder: Path, scratch: bool) -> None:
    """Measure a score file against a key. A ``scratch`` folder gets the metrics, but no report."""
    settings.refuse(_OF_THE_MODEL, _NEEDS_THE_MODEL)
    scores = Scores.read(scores_path)
    key = read_key(key_path)
    chosen = scores.rows(key.columns["segmentid"], key_path)
    if len(scores.ids) > len(key):
        warn(f"{len(scores.ids) - len(key)} segments of {scores_path} are not in the key and are left out.")
    if settings.data.merge_labels:
        key.columns["language"] = respelled(key.columns["language"], scores.languages, key_path)
    _warn_of_unknown(key.columns["language"], scores.languages, key_path)
    if settings.clusters:
        clusters = read_clusters(settings.clusters, scores.languages)
    else:
        clusters = dict(zip(key.columns["language"], key.columns.get("cluster", ())))
    others = [Run.load(other) for other in settings.compare]
    run = Run(Path(scores_path).stem, chosen, key.columns, clusters)
    run.measure(settings.resamples, settings.by)
    if scratch:
        run.save(folder)
    else:
        publish(run, folder, others, resamples=settings.resamples)


def from_checkpoint(hardware: Hardware, settings: Settings, folder: Path, scratch: bool) -> None:
    """Score a corpus and measure the result. A ``scratch`` folder gets the metrics, but no report."""
    chain = load_chain(settings.checkpoint, settings.encoder, settings.precision).to(hardware.device)
    if not settings.words:
        drop_word_check(chain)
    check_choices(chain, settings)
    if settings.attention and "attention" not in chain.roles:
        raise LidError(
            f"{settings.checkpoint} has no attention to show. Systems such as x-blstm and hgru do."
        )
    cache = Cache(settings.cache_dir)
    corpus = chosen_split(open_corpus(settings.data, cache), settings.data.split, "test")
    corpus, warnings = _unheard(chain, corpus, settings)
    if settings.data.merge_labels:
        corpus = corpus.with_columns(language=respelled(corpus["language"], chain.languages, corpus.name))
    # Whatever can be refused is read before any audio is.
    if settings.clusters:
        clusters = read_clusters(settings.clusters, chain.languages)
    else:
        clusters = chain.clusters | clusters_of(corpus)
    others = [Run.load(other) for other in settings.compare]
    check_breakdown(settings.by, corpus.columns)
    settings.conditions.noises()
    attended = named_rows(corpus, settings.attention)
    _warn_of_unknown(corpus["language"], chain.languages, corpus.name)
    name = str(chain.about.get("name", "model"))
    with closing(Extractor(cache, hardware)) as extractor:
        scorer = Scorer(chain, extractor)
        outputs = list(dict.fromkeys([*scorer.references(chain.final_role), chain.spoken]))
        corpus, problems = checked_rows(
            corpus,
            extractor,
            chain,
            lambda split: outputs,
            RowLists(folder),
            settings.data.max_unusable,
            "get no answer",
        )
        run = scorer.run(name, corpus, settings.conditions, clusters)
        decisions = decide(scorer, corpus, settings)

    def report() -> None:
        run.measure(settings.resamples, settings.by)
        run.metrics["decision"] = decisions.summary() | {"choices": settings.given()}
        if remarks := [*map(str, chain.about.get("warnings", ())), *warnings]:
            run.metrics["warnings"] = remarks
        if scratch:
            run.save(folder)
        else:
            decisions.write(folder / "decisions.tsv")
            attention = attention_examples(chain, corpus, problems, attended)
            publish(run, folder, others, attention, settings.resamples)

    ranks.on_first(report)


def _unheard(chain: Chain, corpus: Corpus, settings: Settings) -> tuple[Corpus, list[str]]:
    """Without the clips that trained the model, unless a split is named; and a warning if there are any."""
    heard = heard_rows(chain, corpus)
    if not heard:
        return corpus, []
    found = f"{len(heard)} of the {len(corpus)} clips of {corpus.name} were in the model's train or dev"
    if settings.data.split != "auto":
        warning = f"{found}. These figures are better than those on new speech."
    elif len(heard) == len(corpus):
        raise LidError(f"All {found}. Evaluate other clips, or score these with data.split=all.")
    else:
        warning = f"{found}, and are left out. data.split=all scores them too."
        corpus = without(corpus, heard)
    warn(warning)
    return corpus, [warning]


def _warn_of_unknown(languages: Sequence[str], scored: Sequence[str], where: str) -> None:
    known = {name.casefold() for name in scored}
    unknown = sorted({name for name in languages if name.casefold() not in known})
    if len(unknown) == len(set(languages)):
        raise LidError(
            f"None of the languages of {where} ({some(unknown)}) is among those scored ({some(scored)}). "
            "Use the same labels."
        )
    if unknown and OUT_OF_SET not in known:
        warn(f"{some(unknown)} of {where} have no scores. Their trials count in cavg_open_set only.")
