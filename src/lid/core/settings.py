"""Annotations that the settings of many stages share."""

from typing import Annotated, TypeVar

from pydantic import Field

T = TypeVar("T")
ADDED = "added after a release"

Share = Annotated[float, Field(ge=0, le=1)]
Added = Annotated[T, ADDED]  # a setting that released checkpoints lack; its default is what they do
