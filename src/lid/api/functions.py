"""``lid.train``, ``lid.evaluate`` and ``lid.extract``: the commands of those names, called from Python."""

import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lid.api import jobs
from lid.api.arguments import (
    Overrides,
    PathLike,
    as_path,
    is_in_memory,
    override_list,
    save_rows,
    save_system,
    with_arguments,
)
from lid.api.process import left_as_found
from lid.core import checkpoint
from lid.core.code import code_key
from lid.data.export import read_arrays
from lid.engines import loading
from lid.engines.pytorch import TorchEngine
from lid.pipeline.config.composing import compose, literal, searched
from lid.recognise.recogniser import Recogniser


@dataclass(frozen=True)
class TrainingRun:
    """What ``lid.train`` gives.

    Attributes:
        folder: Holds ``model.ckpt``, the scores, ``metrics.json`` and ``report.html``.
        model: The trained system, as ``lid.load`` gives it.
        metrics: The content of ``metrics.json``, measured on the test split, or with ``data.folds`` on the
            pooled folds. Empty if nothing was tested.
        dev_metrics: The main figures on dev, where the calibration was fitted. Choose settings by these.
    """

    folder: Path
    model: Recogniser = field(repr=False)
    metrics: dict[str, Any] = field(repr=False)
    dev_metrics: dict[str, Any] = field(repr=False)


def train(
    data: Any = None,
    system: str | Mapping[str, Any] | None = None,
    *,
    output_dir: PathLike | None = None,
    overrides: Overrides = None,
    config_dir: PathLike | None = None,
) -> TrainingRun:
    """Fit a system on the train split, calibrate it on dev, and measure it on test.

    Args:
        data: A manifest, a corpus folder, or rows with a manifest's columns, as a list of dicts or a
            DataFrame. None is the synthetic demo.
        system: A name that ``lid systems`` lists; by default ``i-gaussian``. Or a system of your own,
            as a mapping with the content of a system file's ``system`` section.
        output_dir: Where the run's files go; by default a new folder under ``runs/``.
        overrides: The keys of the command line, as ``["seed=1"]`` or ``{"seed": 1}``.
        config_dir: A folder of your own YAML files, such as ``system/mine.yaml``.
    """
    with _call() as temporary:
        config_folders = searched(as_path(config_dir, "config_dir"))
        name = system
        if isinstance(system, Mapping):
            name = save_system(system, temporary)
            config_folders.append(str(temporary))
        given = with_arguments(override_list(overrides), {"system": name})
        request = _request("train", data, as_path(output_dir, "output_dir"), given, config_folders)
        jobs.train(request)
        folder = request.folder
        accelerator = request.config.trainer.accelerator
        return TrainingRun(
            folder,
            model=loading.load(folder / "model.ckpt", accelerator),
            metrics=_read_json(folder / "metrics.json"),
            dev_metrics=_read_json(folder / "training.json").get("dev", {}),
        )


def evaluate(
    model: Recogniser | PathLike | None = None,
    data: Any = None,
    *,
    output_dir: PathLike | None = None,
    overrides: Overrides = None,
    config_dir: PathLike | None = None,
) -> dict[str, Any]:
    """Measure a model on a corpus's test split, or on all of a corpus with no splits.

    Args:
        model: A loaded model, a checkpoint, or a ready model's name. Leave it out to measure the files
            that the overrides ``scores`` and ``key`` name.
        data: As for ``train``.
        output_dir: Where to write the scores, ``metrics.json`` and the report. By default they are not kept.
        overrides: The keys of ``lid evaluate``.
        config_dir: As for ``train``.

    Returns:
        The content of ``metrics.json``.
    """
    with _using("evaluate", model, data, output_dir, override_list(overrides), config_dir) as request:
        jobs.evaluate(request)
        return _read_json(request.folder / "metrics.json")


def extract(
    model: Recogniser | PathLike,
    data: Any = None,
    what: str | None = None,
    *,
    output_dir: PathLike | None = None,
    overrides: Overrides = None,
    config_dir: PathLike | None = None,
) -> dict[str, np.ndarray]:
    """What a model computes for each row of a corpus, which needs no labels.

    Args:
        model: A loaded model, a checkpoint, or a ready model's name.
        data: As for ``train``.
        what: ``embeddings`` (the default), ``features``, ``segments``, ``attention`` or ``scores``.
        output_dir: Where to write the files of ``lid extract``. By default they are not kept.
        overrides: The keys of ``lid extract``.
        config_dir: As for ``train``.

    Returns:
        An array for each id. Rows that are unreadable or silent are left out, with a warning.
    """
    given = with_arguments(override_list(overrides), {"what": what})
    with _using("extract", model, data, output_dir, given, config_dir) as request:
        jobs.extract(request)
        suffix = "npz" if request.config.format == "npz" else "ark"
        return read_arrays(request.folder / f"{request.config.what}.{suffix}")


@contextmanager
def _call() -> Iterator[Path]:
    """What surrounds each of the three functions. Gives a folder that lasts as long as the call."""
    code_key.cache_clear()  # a notebook may have changed a stage's helpers since the last call
    with left_as_found(), jobs.short_errors(), _temporary_folder() as temporary:
        yield temporary


@contextmanager
def _using(
    command: str,
    model: object,
    data: Any,
    output_dir: PathLike | None,
    overrides: list[str],
    config_dir: PathLike | None,
) -> Iterator[jobs.Request]:
    """The request for a command that uses a trained model, and that need not keep its files."""
    folder = as_path(output_dir, "output_dir")
    scratch = folder is None and not _sets(overrides, "output_dir")
    with _call() as temporary:
        arguments: dict[str, object] = {}
        if isinstance(model, Recogniser):
            # Saved anew, since its file may be gone or may name another encoder; each rank loads its own.
            assert isinstance(model.engine, TorchEngine)
            checkpoint.save(model.engine.chain, temporary / "model.ckpt")
            arguments["checkpoint"] = temporary / "model.ckpt"
            if model.engine.chain.device.type == "cpu" and not _sets(
                overrides, "trainer", "trainer.accelerator"
            ):
                arguments["trainer.accelerator"] = "cpu"
        elif isinstance(model, str) and model:  # a name on the hub is no path
            arguments["checkpoint"] = literal(model)
        else:
            arguments["checkpoint"] = as_path(model, "model")
        given = with_arguments(overrides, arguments)
        config_folders = searched(as_path(config_dir, "config_dir"))
        yield _request(command, data, temporary if scratch else folder, given, config_folders, scratch)


def _request(
    command: str,
    data: Any,
    folder: Path | None,
    overrides: list[str],
    config_folders: list[str],
    scratch: bool = False,
) -> jobs.Request:
    in_memory = is_in_memory(data)
    manifest = "rows" if in_memory else as_path(data, "data")
    arguments: Mapping[str, object] = {"data.manifest": manifest, "output_dir": folder}
    overrides = with_arguments(overrides, arguments)
    config = compose(command, overrides, config_folders)
    folder = Path(config.output_dir).expanduser().absolute()
    if in_memory:
        saved = save_rows(data, folder)
        config.data.manifest = literal(str(saved))
        overrides[0] = override_list({"data.manifest": saved})[0]
    return jobs.Request(config, overrides, folder, config_folders, scratch=scratch)


@contextmanager
def _temporary_folder() -> Iterator[Path]:
    """Removed afterwards, but for the list of unusable rows, to which a warning or an error points."""
    folder = Path(tempfile.mkdtemp(prefix="lid-"))
    try:
        yield folder
    finally:
        unusable = folder / "unusable.tsv"
        listed = unusable.read_bytes() if unusable.exists() else None
        shutil.rmtree(folder, ignore_errors=True)
        if listed:
            folder.mkdir(mode=0o700, exist_ok=True)
            unusable.write_bytes(listed)


def _sets(overrides: list[str], *keys: str) -> bool:
    return any(override.lstrip("+").partition("=")[0] in keys for override in overrides)


def _read_json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
