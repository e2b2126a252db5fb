"""What the Hydra commands share: the config folder, short errors, and starting the ranks of a run."""

import os
import re
import sys
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from pydantic import BaseModel, ValidationError

from lid.support.errors import LidError, suggest

M = TypeVar("M", bound=BaseModel)
_PATH_OVERRIDE = re.compile(
    r"(\S*(?:manifest|_dir|checkpoint|scores|key|clusters|encoder|model|path))=([^'\"].*)"
)


def config_folder() -> Path:
    """Packed into the wheel, or at the top of a checkout."""
    package = Path(__file__).parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def run_app(name: str, task: Callable[[DictConfig], Any], arguments: list[str]) -> None:
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    if sweeping and {"-c", "--cfg", "-i", "--info"} & set(arguments):
        raise LidError("--cfg and --info show one job's settings. Leave out -m.")
    arguments = [_quoted(argument, sweeping) for argument in arguments]
    failures: list[Exception] = []

    def quietly(config: DictConfig) -> Any:
        """Hydra announces a failed job with all its overrides, which helps only in a sweep."""
        try:
            return task(config)
        except (LidError, HydraException, OmegaConfBaseException) as error:
            failures.append(error)

    # With HYDRA_FULL_ERROR, Hydra passes errors on instead of printing its own account of them.
    with patch.object(sys, "argv", [f"lid {name}", *arguments]), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        try:
            hydra.main(str(config_folder()), name, version_base="1.3")(task if sweeping else quietly)()
            if failures:
                raise failures[0]
        except (HydraException, OmegaConfBaseException) as error:
            raise config_error(error) from error
        except BrokenPipeError:
            raise
        except OSError as error:
            raise LidError(
                f"{error.filename or name}: {error.strerror or error}. "
                "Check the path, its permissions and the free space."
            ) from error


def config_error(error: Exception) -> LidError:
    lines = str(error).strip().splitlines() or [str(error.__cause__).partition("\n")[0]]
    if isinstance(error, MissingMandatoryValue):
        return LidError(f"{error.full_key} needs a value. Pass {error.full_key}=...")
    if options := getattr(error, "options", None):
        group, _, name = str(getattr(error, "missing_cfg_file", "")).rpartition("/")
        return LidError(f"There is no {group}={name}. {suggest(name, options)}")
    if match := re.match(r"Could not override '(.+?)'", lines[0]):
        return LidError(
            f"'{match[1]}' is not a setting. "
            f"See the settings with --help, or add a new one with +{match[1]}=..."
        )
    return LidError(
        f"{lines[0].rstrip('.')}. Check the overrides; quote values that hold spaces or brackets."
    )


def _quoted(argument: str, sweeping: bool) -> str:
    """Paths may hold spaces, commas, brackets and umlauts, which Hydra's grammar takes only in quotes."""
    match = _PATH_OVERRIDE.fullmatch(argument)
    if not match or match[2] == "null" or (sweeping and "," in match[2]) or match[1].startswith("hydra"):
        return argument
    return "{}='{}'".format(match[1], match[2].replace("'", "\\'"))


def plain(config: Any) -> Any:
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def checked(schema: type[M], values: Any, prefix: str = "") -> M:
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(map(str, filter(None, (prefix, *problem["loc"]))))
        raise LidError(f"{key}={problem['input']!r} is refused. {problem['msg']}.") from None


def job_folder() -> Path:
    """``output_dir``, or in a multirun this job's folder within it."""
    return Path(HydraConfig.get().runtime.output_dir)


def launch(work: Callable[..., Any], trainer: Any, *arguments: Any) -> Any:
    """Call ``work(hardware, *arguments)`` in this process, or in one process a device."""
    from lid.pipeline.hardware import Hardware
    from lid.support.devices import pick_device

    device = pick_device(trainer.accelerator)
    if trainer.devices * trainer.num_nodes == 1:
        return work(Hardware(device, precision=trainer.precision, workers=trainer.workers), *arguments)
    from lightning_fabric import Fabric
    from lightning_fabric.strategies import DDPStrategy

    # Under srun or torchrun the ranks exist already. Ranks wait long while one fits a closed form.
    started = "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", "1")) > 1
    strategy = DDPStrategy(start_method="popen" if started else "spawn", timeout=timedelta(days=1))
    try:
        fabric = Fabric(
            accelerator=device.type, devices=trainer.devices, num_nodes=trainer.num_nodes, strategy=strategy
        )
    except Exception as error:  # Lightning's MisconfigurationException has no narrower base
        raise LidError(
            f"trainer.devices={trainer.devices} cannot be used: {str(error).splitlines()[0]}"
        ) from error
    result = fabric.launch(partial(_on_rank, work, trainer, arguments))
    if isinstance(result, LidError):
        raise result
    return result


def _on_rank(work: Callable[..., Any], trainer: Any, arguments: tuple, fabric: Any) -> Any:
    import torch

    from lid.pipeline.hardware import Hardware

    torch.set_num_threads(max(1, torch.get_num_threads() // trainer.devices))
    try:
        return work(
            Hardware(fabric.device, trainer.devices, trainer.num_nodes, trainer.precision, trainer.workers),
            *arguments,
        )
    except LidError as error:
        return LidError(str(error))
