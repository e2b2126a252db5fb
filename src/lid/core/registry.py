"""The stages that a config or checkpoint may name. Nothing outside this table is ever imported for one."""

import inspect
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from typing import Any, get_type_hints

from pydantic import BaseModel, ConfigDict, ValidationError, create_model

from lid.core.stage import Stage
from lid.support.errors import LidError, suggest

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
# Each family lists its stages by place, so that a stage's module is imported only when a chain needs it.
STAGES = {
    kind: f"stages.{family}.{place}"
    for family in _FAMILIES
    for kind, place in import_module(f"lid.stages.{family}").STAGES.items()
}


def stage_class(kind: str) -> type[Stage]:
    if kind not in STAGES:
        raise LidError(f"'{kind}' is not a stage of this package. {suggest(str(kind), STAGES)}")
    module, _, name = STAGES[kind].rpartition(".")
    return getattr(import_module(f"lid.{module}"), name)


def checked_settings(name: str, kind: str, given: Mapping[str, Any]) -> BaseModel:
    """The stage's keyword arguments, with defaults filled in and each checked against its annotation."""
    schema = _schema(kind)
    try:
        return schema.model_validate(dict(given))
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(map(str, problem["loc"]))
        if problem["type"] == "extra_forbidden":
            raise LidError(
                f"Stage '{name}' has no setting '{key}'. {suggest(key, schema.model_fields)}"
            ) from None
        raise LidError(f"Stage '{name}': {key}={problem['input']!r} is refused. {problem['msg']}.") from None


@cache
def _schema(kind: str) -> type[BaseModel]:
    constructor = stage_class(kind).__init__
    hints = get_type_hints(constructor, include_extras=True)
    fields: dict[str, Any] = {
        name: (hints[name], ... if parameter.default is parameter.empty else parameter.default)
        for name, parameter in inspect.signature(constructor).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    return create_model(kind, __config__=ConfigDict(extra="forbid", allow_inf_nan=False), **fields)
