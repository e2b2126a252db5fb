"""``lid evaluate``: measure a checkpoint on a corpus, or anyone's score and key files."""

from pathlib import Path

from omegaconf import DictConfig
from pydantic import NonNegativeInt

from lid.cli.hydra_app import checked, job_folder, run_app
from lid.core import checkpoint
from lid.core.stage import OUT_OF_SET
from lid.data.splits import clusters_of
from lid.evaluation.publish import attention_examples, publish
from lid.evaluation.run import Run, check_breakdown
from lid.evaluation.score_files import Scores, read_clusters, read_key
from lid.inference.recogniser import model_path
from lid.pipeline import ranks
from lid.pipeline.cache import Cache
from lid.pipeline.corpora import checked_rows, chosen_split, open_corpus
from lid.pipeline.extraction import Extractor
from lid.pipeline.hardware import Hardware
from lid.pipeline.planning import plain
from lid.pipeline.scoring import Conditions, Scorer
from lid.pipeline.settings import Common
from lid.support.console import warn
from lid.support.errors import LidError, some
from lid.support.files import require_writable
from lid.training.launch import launch


class Settings(Common):
    checkpoint: str | None
    encoder: str | None
    scores: str | None
    key: str | None
    clusters: str | None
    by: tuple[str, ...]
    compare: tuple[str, ...]
    resamples: NonNegativeInt
    conditions: Conditions


def main(arguments: list[str]) -> None:
    run_app("evaluate", task, arguments)


def task(config: DictConfig) -> None:
    settings, folder = checked(Settings, plain(config)), job_folder()
    if bool(settings.checkpoint) == bool(settings.scores) or bool(settings.scores) != bool(settings.key):
        raise LidError("Give checkpoint=MODEL with data.manifest=CORPUS, or scores=FILE with key=FILE.")
    require_writable(folder)
    if settings.scores and settings.key:
        _from_files(settings.scores, settings.key, settings, folder)
    else:
        launch(_from_checkpoint, settings.trainer, settings, folder)


def _warn_of_unknown(languages: list[str], scored: list[str], where: str) -> None:
    known = {name.casefold() for name in scored}
    unknown = sorted({name for name in languages if name.casefold() not in known})
    if len(unknown) == len(set(languages)):
        raise LidError(
            f"None of the languages of {where} ({some(unknown)}) is among those scored ({some(scored)}). "
            "Use the same labels."
        )
    if unknown and OUT_OF_SET not in known:
        warn(f"{some(unknown)} of {where} have no scores. Their trials count in cavg_open_set only.")


def _from_files(scores_path: str, key_path: str, settings: Settings, folder: Path) -> None:
    scores, key = Scores.read(scores_path), read_key(key_path)
    for written, given in (("scores.tsv", scores_path), ("key.tsv", key_path)):
        if (folder / written).exists() and (folder / written).samefile(Path(given).expanduser()):
            raise LidError(
                f"output_dir holds {given}, which would be overwritten. Choose another output_dir."
            )
    clusters = dict(zip(key.columns["language"], key.columns.get("cluster", ())))
    chosen = scores.rows(key.columns["segmentid"], key_path)
    if len(scores.ids) > len(key):
        warn(f"{len(scores.ids) - len(key)} segments of {scores_path} are not in the key and are left out.")
    _warn_of_unknown(key.columns["language"], scores.languages, key_path)
    run = Run(
        Path(scores_path).stem,
        chosen,
        key.columns,
        read_clusters(settings.clusters) if settings.clusters else clusters,
    )
    run.measure(settings.resamples, settings.by)
    publish(run, folder, [*map(Run.load, settings.compare)], resamples=settings.resamples)


def _from_checkpoint(hardware: Hardware, settings: Settings, folder: Path) -> None:
    chain = checkpoint.load(model_path(settings.checkpoint), settings.encoder).to(hardware.device)
    extractor = Extractor(Cache(settings.cache_dir), hardware.device)
    corpus = chosen_split(open_corpus(settings.data, extractor.cache), settings.data.split, "test")
    clusters = read_clusters(settings.clusters) if settings.clusters else chain.clusters | clusters_of(corpus)
    others = [*map(Run.load, settings.compare)]
    check_breakdown(settings.by, corpus.columns)
    settings.conditions.noises()
    _warn_of_unknown(corpus["language"], list(chain.languages), corpus.name)
    corpus, problems = checked_rows(corpus, extractor, folder, settings.data.max_unusable, "get no answer")
    run = Scorer(chain, extractor).run(
        str(chain.about.get("name", "model")), corpus, settings.conditions, clusters
    )

    def report() -> None:
        run.measure(settings.resamples, settings.by)
        publish(run, folder, others, attention_examples(chain, corpus, problems), settings.resamples)

    ranks.on_first(report)
