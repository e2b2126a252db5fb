"""What the Hydra commands share: Hydra's own command line, with short errors."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from lid.api.jobs import Request, short_errors
from lid.pipeline.config.composing import (
    CONFIG_ERRORS,
    HYDRA_VERSION_BASE,
    config_folder,
    for_hydra,
    for_sweep,
    own_hydra,
    plugin_folders,
    with_search_path,
)
from lid.support.errors import LidError

__all__ = ["config_folder", "current_request", "run_app"]


def run_app(name: str, task: Callable[[DictConfig], Any], arguments: list[str]) -> None:
    """Call ``task`` with ``conf/NAME.yaml`` as ``arguments`` change it: once, or for each job of a sweep."""
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    if sweeping and {"-c", "--cfg", "-i", "--info"} & set(arguments):
        raise LidError("--cfg and --info show one job's settings. Leave out -m.")
    arguments = [for_hydra(argument, sweeping) for argument in arguments]
    if sweeping:
        # Hydra's command line takes no flag between two overrides.
        arguments = ["-m", *for_sweep([one for one in arguments if one not in ("-m", "--multirun")])]
    if "search=optuna" in arguments:
        _check_search(sweeping)
    if not {"-sc", "--shell-completion"} & set(arguments):
        arguments = with_search_path(arguments, plugin_folders())
    failures: list[Exception] = []

    def quietly(config: DictConfig) -> Any:
        """Hydra announces a failed job with all its overrides, which helps only in a sweep."""
        try:
            return task(config)
        except (LidError, *CONFIG_ERRORS) as error:
            failures.append(error)

    with _command_line(f"lid {name}", arguments), own_hydra(), short_errors():
        hydra.main(str(config_folder()), name, HYDRA_VERSION_BASE)(task if sweeping else quietly)()
        if failures:
            raise failures[0]


def current_request(config: DictConfig) -> Request:
    """The job that Hydra is running. In a sweep, its folder is one within ``output_dir``."""
    job = HydraConfig.get()
    folders = [
        source.path if source.schema == "file" else f"{source.schema}://{source.path}"
        for source in job.runtime.config_sources
        if source.provider not in ("hydra", "schema")
    ]
    return Request(
        config,
        overrides=list(job.overrides.task),
        folder=Path(job.runtime.output_dir),
        config_folders=folders,
        sweeping=job.mode == RunMode.MULTIRUN,
    )


def _check_search(sweeping: bool) -> None:
    if not sweeping:
        raise LidError("search=optuna runs many jobs. Add -m.")
    if not find_spec("optuna") or not find_spec("hydra_plugins.hydra_optuna_sweeper"):
        raise LidError("search=optuna needs Hydra's Optuna sweeper: pip install 'lid[search]'")


@contextmanager
def _command_line(program: str, arguments: list[str]) -> Iterator[None]:
    """Hydra reads only ``sys.argv``, and prints its own account of an error unless told to pass it on."""
    argv = sys.argv
    full_error = os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = [program, *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = full_error
