"""Composing and checking the configs under ``conf/``, apart from whatever else uses Hydra in the process."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.basecontainer import BaseContainer
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from pydantic import BaseModel, ValidationError
from yaml import YAMLError

from lid.core import plugins
from lid.support.console import warn
from lid.support.errors import LidError, suggest

M = TypeVar("M", bound=BaseModel)
CONFIG_ERRORS = (HydraException, OmegaConfBaseException, YAMLError)
HYDRA_VERSION_BASE = "1.3"
_HYDRA_STATE: tuple[type, ...] = (GlobalHydra, HydraConfig, JobRuntime, VersionBase)
_PATH_OVERRIDE = re.compile(
    r"((?!-)[+~\w./@-]*(?:manifest|_dir|checkpoint|scores|key|clusters|encoder|model|path|(?<![\w.])(?:init|prior)))=([^'\"].*)"
)


def config_folder() -> Path:
    """The package's own configs: packed into the wheel, or at the top of a checkout."""
    package = Path(__file__).parents[2]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


@contextmanager
def own_hydra() -> Iterator[None]:
    """Hydra keeps its state in singletons. The block gets fresh ones, and the caller's come back after it."""
    singletons = Singleton._instances
    callers = {kind: singletons.pop(kind) for kind in _HYDRA_STATE if kind in singletons}
    resolvers = dict(BaseContainer._resolvers)
    try:
        yield
    finally:
        for kind in _HYDRA_STATE:
            singletons.pop(kind, None)
        singletons.update(callers)
        BaseContainer._resolvers.clear()
        BaseContainer._resolvers.update(resolvers)


def searched(config_dir: Path | None = None) -> list[str]:
    """The folders in which YAML is looked for, in order: the package's, the user's, and the plug-ins'."""
    if config_dir and not config_dir.is_dir():
        raise LidError(f"{config_dir}: no such folder of configs.")
    own = [str(config_dir.absolute())] if config_dir else []
    return [str(config_folder()), *own, *plugin_folders()]


def plugin_folders() -> list[str]:
    """The ``conf`` folder of each installed plug-in that has one."""
    return [str(plugin.config_folder) for plugin in plugins.installed() if plugin.config_folder]


def system_files(folders: Sequence[str]) -> dict[str, list[Path]]:
    """Each system's files, in the order of ``folders``. Hydra takes the first."""
    files: dict[str, list[Path]] = {}
    for folder in folders:
        for path in Path(folder, "system").glob("*.yaml"):
            files.setdefault(path.stem, []).append(path)
    return files


def check_system_file(name: str, folders: Sequence[str]) -> None:
    """Refuse a system that hides the user's own of that name, or whose plug-in cannot be imported."""
    paths = system_files(folders or searched()).get(name)
    if not paths:
        return
    owners = {plugin.config_folder: plugin for plugin in plugins.installed()}
    used, *hidden = paths
    for path in hidden:
        if path.read_bytes() == used.read_bytes():
            continue
        if path.parents[1] not in owners:
            raise LidError(f"{path}: the name '{name}' is taken by {used}. Rename the file.")
        warn(f"{path} is passed over: the name '{name}' is taken by {used}.")
    plugin = owners.get(used.parents[1])
    if plugin and plugin.failure:
        raise LidError(f"system={name} cannot be used. {plugin.failure}")


def compose(name: str, overrides: Sequence[str], folders: Sequence[str] = ()) -> DictConfig:
    """``NAME.yaml`` with ``overrides``, from ``folders``, which are by default those that ``searched`` gives.

    The config's ``hydra`` node is kept, for the choice that it records of each group.
    """
    primary, *others = folders or searched()
    with own_hydra(), hydra.initialize_config_dir(primary, "lid", HYDRA_VERSION_BASE):
        try:
            config = hydra.compose(name, with_search_path(overrides, others), return_hydra_config=True)
            # The default reads the clock through a resolver that exists only inside this block.
            config.output_dir = literal(str(config.output_dir))
        except CONFIG_ERRORS as error:
            raise config_error(error) from error
    return config


def with_search_path(arguments: Sequence[str], folders: Sequence[str]) -> list[str]:
    """Overrides, or a whole command line, changed so that Hydra also looks in ``folders``."""
    arguments = list(arguments)
    if not folders:
        return arguments
    listed = ",".join(quoted(literal(folder)) for folder in folders)
    for at, argument in enumerate(arguments):
        if own := re.fullmatch(r"hydra\.searchpath=\[(.*)\]", argument):
            arguments[at] = f"hydra.searchpath=[{own[1]}{',' if own[1].strip() else ''}{listed}]"
            return arguments
    # Hydra's command line wants its overrides side by side, with no flag between them.
    places = [at for at, argument in enumerate(arguments) if re.match(r"~|[+\w./@]+=", argument)]
    arguments.insert(places[0] if places else 0, f"hydra.searchpath=[{listed}]")
    return arguments


def plain(config: Any) -> Any:
    """A config or a section of one as plain data, with its interpolations resolved."""
    if isinstance(config, DictConfig) and "hydra" in config:
        config = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def checked(schema: type[M], values: Any) -> M:
    """``values`` as an instance of ``schema``. The first one that does not fit is named in the error."""
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(map(str, problem["loc"]))
        subject = f"{key}={problem['input']!r}" if key else "This combination of settings"
        raise LidError(f"{subject} is refused. {problem['msg'].rstrip('.')}.") from None


def config_error(error: Exception) -> LidError:
    """What Hydra or OmegaConf raised, in a line or two."""
    lines = str(error).strip().splitlines() or [str(error.__cause__).partition("\n")[0]]
    if isinstance(error, YAMLError):
        return LidError(f"Not valid YAML: {' '.join(str(error).split())}")
    if isinstance(error, MissingMandatoryValue):
        return LidError(f"{error.full_key} needs a value. Pass {error.full_key}=...")
    if options := getattr(error, "options", None):
        group, _, name = str(getattr(error, "missing_cfg_file", "")).rpartition("/")
        return LidError(f"There is no {group}={name}. {suggest(name, options)}")
    if match := re.match(r"Could not override '(.+?)'", lines[0]):
        return LidError(
            f"'{match[1]}' is not a setting. --help lists the settings, and 'lid systems NAME' those of "
            "a system's stages, with a + before any that needs one."
        )
    if match := re.match(r"Could not append to config\. An item is already at '(.+?)'", lines[0]):
        return LidError(f"'{match[1]}' is a setting already. Leave out the + before it.")
    return LidError(
        f"{lines[0].rstrip('.')}. Check the overrides; quote values that hold spaces or brackets."
    )


def quoted(text: str) -> str:
    """``text`` as one string of Hydra's override grammar."""
    return QuotedString(text, Quote.single).with_quotes()


def literal(text: str) -> str:
    """``text`` with what OmegaConf would take for an interpolation escaped."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def for_hydra(override: str, sweeping: bool = False) -> str:
    """A user's override as Hydra wants it. Shares by language, as in ``prior={en:3,es:1}``, add keys."""
    return with_quoted_path(re.sub(r"^(?=prior(=\{|\.))", "++", override), sweeping)


def for_sweep(arguments: Sequence[str]) -> list[str]:
    """Hydra first composes a sweep with none of the swept choices, where their keys do not exist.

    So with ``system=a,b`` the values are forced, and each job refuses those that nothing reads.
    """
    if not any(re.fullmatch(r"\+?\w+=(\w[^\[{]*,.*|(glob|choice)\(.*)", argument) for argument in arguments):
        return list(arguments)
    return [re.sub(r"^(?!hydra\.)(?=\w+(\.\w+)+=)", "++", argument) for argument in arguments]


def with_quoted_path(override: str, sweeping: bool = False) -> str:
    """Paths may hold spaces, commas, brackets and umlauts, which Hydra's grammar takes only in quotes."""
    match = _PATH_OVERRIDE.fullmatch(override)
    if not match:
        return override
    key, value = match.groups()
    if value.lower() in ("true", "false", "none"):
        raise LidError(f"{key} takes a path, or null for its default. For one of that name, write ./{value}")
    lists_choices = sweeping and "," in value
    lists_shares = key.endswith("prior") and value.startswith("{")
    if value.lower() == "null" or lists_choices or lists_shares or key.startswith("hydra"):
        return override
    return f"{key}={quoted(value)}"


def override_value(value: object) -> str:
    """Plain data, written as the right side of an override."""
    if value is None:
        return "null"
    if isinstance(value, bool | int | float):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(override_value, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{override_value(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, str):
        return value if value.isascii() and value.isidentifier() and not _is_keyword(value) else quoted(value)
    raise LidError(f"{value!r} cannot be a setting. Use text, numbers, None, lists or dicts.")


def _is_keyword(text: str) -> bool:
    return text.lower() in ("null", "true", "false", "inf", "nan")
