"""What the Hydra commands share: the config folder and short errors."""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig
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
