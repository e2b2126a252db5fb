"""The stages that a config or checkpoint may name: the package's own, and those that a user has registered.

A name is only ever looked up here. It is never taken for the name of something to import.
"""

import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from typing import Any, get_type_hints

from pydantic import BaseModel, ConfigDict, PydanticUserError, ValidationError, create_model

from lid.core import plugins
from lid.core.stage import Stage
from lid.support.errors import LidError, suggest

IMPORT = "import"  # not a stage: in a config, it names an output of another checkpoint
_WIRING = ("stage", "input", "uses", "fit")  # the keys of a stage's section that are not its settings
_FAMILIES = (
    "frontends",
    "detectors",
    "whisper",
    "encoders",
    "ivector",
    "networks",
    "phonetics",
    "backends",
    "selection",
)
_PACKAGES = (*(f"stages.{family}" for family in _FAMILIES), "ready")
# Each package lists its stages by place, so that a stage's module is imported only when a chain needs it.
STAGES = {
    kind: f"{package}.{place}"
    for package in _PACKAGES
    for kind, place in import_module(f"lid.{package}").STAGES.items()
}


@dataclass(frozen=True)
class Entry:
    """A stage's class, and the type and default of each of its settings. A default of ``...`` is none."""

    kind: str
    stage: type[Stage]
    settings: dict[str, Any]

    @cached_property
    def schema(self) -> type[BaseModel]:
        """Checks the settings against their annotations."""
        config = ConfigDict(extra="forbid", allow_inf_nan=False, protected_namespaces=())
        return create_model(self.kind, __config__=config, **self.settings)


class UnknownStage(LidError):
    """No stage of that name is built in, registered or installed."""


_registered: dict[str, Entry] = {}


def register(kind: str, stage: type[Stage]) -> None:
    """Add a stage from outside the package. A class that a notebook defines again replaces itself."""
    if not isinstance(kind, str) or not re.fullmatch(r"[A-Za-z][\w-]*", kind):
        raise LidError(f"{kind!r} cannot name a stage. Use letters, digits and underscores.")
    if not (isinstance(stage, type) and issubclass(stage, Stage)):
        raise LidError(
            f"Stage '{kind}' must be a subclass of lid.Stage. For a plain torch module, use register_network."
        )
    if kind in STAGES or kind == IMPORT:
        raise LidError(f"The name '{kind}' is taken by one of lid's own stages. Choose another.")
    if kind in _registered and _place(_registered[kind].stage) != _place(stage):
        raise LidError(f"The name '{kind}' is taken by {_place(_registered[kind].stage)}. Choose another.")
    try:
        entry = Entry(kind, stage, _settings(stage, keyword_only=False))
        _ = entry.schema
    except (NameError, PydanticUserError) as error:
        cause = str(error).split(". ")[0]
        raise LidError(f"Stage '{kind}': a setting's annotation must be plain data ({cause}).") from error
    if reserved := [name for name in _WIRING if name in entry.settings]:
        raise LidError(f"Stage '{kind}' cannot have a setting '{reserved[0]}', a key of its YAML. Rename it.")
    _registered[kind] = entry


def registered() -> list[Entry]:
    """Copies of the entries from outside the package, for ``adopt`` in another process."""
    return [Entry(entry.kind, entry.stage, entry.settings) for entry in _registered.values()]


def adopt(entry: Entry) -> None:
    """Take over what the process that started this one had registered."""
    _registered[entry.kind] = entry


def stage_class(kind: str) -> type[Stage]:
    """The class of the stage called ``kind``."""
    return entry_of(kind).stage


def entry_of(kind: str) -> Entry:
    """A name that is not known makes all installed plug-ins load, whatever the name is."""
    if not isinstance(kind, str):
        raise UnknownStage(f"{kind!r} is not a stage. Give its name.")
    if kind in STAGES:
        return _built_in(kind)
    failures = [] if kind in _registered else plugins.import_all()
    if kind not in _registered:
        hint = " ".join(failures) or suggest(kind, [*STAGES, *_registered])
        raise UnknownStage(
            f"'{kind}' is not a stage of lid or of an installed plug-in, and was not registered. {hint}"
        )
    return _registered[kind]


def provider(kind: str) -> str | None:
    """Where a stage from outside the package comes from, in words. None for a built-in one."""
    if kind not in _registered:
        return None
    stage = _registered[kind].stage
    package = plugins.package_of(stage.__module__)
    return f"the package {package}" if package else f"the class {_place(stage)}"


def checked_settings(name: str, kind: str, given: Mapping[str, Any]) -> BaseModel:
    """The stage's keyword arguments, with defaults filled in and each checked against its annotation."""
    schema = entry_of(kind).schema
    try:
        return schema.model_validate(dict(given))
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(map(str, problem["loc"]))
        if problem["type"] == "extra_forbidden":
            message = f"Stage '{name}' has no setting '{key}'. {suggest(key, schema.model_fields)}"
        elif problem["type"] == "missing":
            message = f"Stage '{name}' needs a value for its setting '{key}'."
        else:
            message = f"Stage '{name}': {key}={problem['input']!r} is refused. {problem['msg']}."
        raise LidError(message) from None


@cache
def _built_in(kind: str) -> Entry:
    module, _, name = STAGES[kind].rpartition(".")
    stage = getattr(import_module(f"lid.{module}"), name)
    return Entry(kind, stage, _settings(stage, keyword_only=True))


def _settings(stage: type[Stage], keyword_only: bool) -> dict[str, Any]:
    """The arguments of the constructor that follow the context, and those of a module that it wraps."""
    settings = {}
    for owner in filter(None, (stage.wraps, stage)):
        constructor = owner.__init__
        hints = get_type_hints(constructor, include_extras=True)
        for parameter in list(inspect.signature(constructor).parameters.values())[2:]:
            is_positional = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
            if parameter.kind is parameter.KEYWORD_ONLY or (is_positional and not keyword_only):
                default = ... if parameter.default is parameter.empty else parameter.default
                settings[parameter.name] = (hints.get(parameter.name, Any), default)
    return settings


def _place(stage: type[Stage]) -> str:
    # A spawned process knows the script that started it under another name.
    return f"{stage.__module__.replace('__mp_main__', '__main__')}.{stage.__qualname__}"
