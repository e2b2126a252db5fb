"""The query of each route. None of it can name a file or an address."""

import json
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt
from starlette.datastructures import QueryParams

from lid.audio.live import Encoding
from lid.support.errors import LidError

_LISTS = ("languages", "prior")
_PRIOR_FORMS = "The prior is flat, default, or shares as in en:3,es:1. The service reads no table."


class Choices(BaseModel):
    """Those that requests and streams share."""

    model_config = ConfigDict(extra="forbid")

    languages: Annotated[
        str | None, Field(max_length=4000, description="Choose among these, as in de,nl")
    ] = None
    prior: Annotated[
        str | None, Field(max_length=16_000, description="flat, or shares as in en:3,es:1 or a JSON object")
    ] = None
    force: Annotated[bool, Field(description="Name a language even where none seems to fit")] = False
    min_probability: Annotated[float | None, Field(description="Name none that is less likely")] = None
    top: Annotated[PositiveInt | None, Field(description="List only the likeliest so many")] = None
    key: Annotated[str | None, Field(description="The API key, for a client that can set no header")] = None

    @classmethod
    def of(cls, query: QueryParams) -> Self:
        """A list may come as one key several times, as most clients write one. Nothing else may."""
        given = {name: list(dict.fromkeys(query.getlist(name))) for name in query}
        for name, values in given.items():
            if len(values) > 1 and name not in _LISTS:
                raise LidError(f"'{name}' is given {len(values)} values. Give one.")
        return cls.model_validate({name: ",".join(values) for name, values in given.items()})

    def for_decision(self) -> dict[str, Any]:
        """As keyword arguments of the recogniser."""
        return self.model_dump(include={"languages", "force", "min_probability"}) | {"prior": self._shares()}

    def _shares(self) -> str | dict[str, Any] | None:
        """The library would take any other text for a path."""
        if self.prior is None or self.prior in ("flat", "default"):
            return self.prior
        try:
            if self.prior.startswith("{"):
                return {name: float(share) for name, share in json.loads(self.prior).items()}
            shares: dict[str, float] = {}
            for name, share in (part.rsplit(":", 1) for part in self.prior.split(",")):
                shares[name] = shares.get(name, 0.0) + float(share)
            return shares
        except (ValueError, TypeError, OverflowError, RecursionError):
            raise LidError(_PRIOR_FORMS) from None


class Identify(Choices):
    """``POST /identify``."""

    timeline: Annotated[bool, Field(description="Also give the spans of language")] = False
    min_turn: Annotated[float | None, Field(description="The shortest turn of a timeline, in seconds")] = None
    listen: Annotated[str | None, Field(description="all, auto, or the most seconds of speech to use")] = None
    words: Annotated[bool, Field(description="Settle a doubt by transcribing the first words")] = True
    channel: Annotated[NonNegativeInt | Literal["each"] | None, Field(description="From 0")] = None
    track: Annotated[NonNegativeInt | Literal["each", "untagged"] | None, Field(description="From 0")] = None
    name: Annotated[
        str | None,
        Field(max_length=4096, description="What the reply calls it. .ulaw or the like gives its format"),
    ] = None


class Live(Choices):
    """``WS /stream``, which has no word check."""

    rate: int | None = None
    encoding: Encoding | None = None
