"""The keys that the Hydra commands share, checked before any work."""

from typing import Annotated, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)

Fraction = Annotated[float, Field(ge=0, le=1)]


class Section(BaseModel):
    """A group of keys, of which none may be unknown."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class DataSettings(Section):
    """The keys under ``data``; the files in ``conf/data`` explain each."""

    manifest: str | None
    also: tuple[str, ...] = ()
    merge_labels: bool = True
    min_probability: Fraction = 0.9
    min_clips: PositiveInt = 10
    stream: bool | Literal["auto"] = "auto"
    folds: Annotated[int, Field(ge=2)] | None = None
    split: Literal["auto", "all", "train", "dev", "test"] = "auto"
    split_seed: int = 0
    dev_fraction: Annotated[float, Field(gt=0, lt=1)] = 0.15
    test_fraction: Annotated[float, Field(ge=0, lt=1)] = 0.15
    max_unusable: Fraction = 0.2
    out_of_set: tuple[str, ...] = ()
    held_out: tuple[str, ...] = ()
    max_train_clips: PositiveInt | None = None
    max_dev_clips: PositiveInt | None = None
    max_train_seconds: PositiveFloat | None = None
    allow_commands: bool = False
    demo_clips: PositiveInt = 6


class TrainerSettings(Section):
    """The keys under ``trainer``: the devices, and how they are used."""

    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    devices: PositiveInt = 1
    num_nodes: PositiveInt = 1
    precision: Literal["auto", "32-true", "bf16-mixed", "16-mixed"] = "auto"
    workers: NonNegativeInt | Literal["auto"] = "auto"
    batch_seconds: Annotated[float, Field(ge=1, le=100_000)] | Literal["auto"] = "auto"
    graphs: bool = True
    compile: bool | Literal["auto"] = "auto"
    save_seconds: NonNegativeFloat = 60


class Common(Section):
    """Other keys belong to one command."""

    model_config = ConfigDict(extra="ignore")

    data: DataSettings
    trainer: TrainerSettings
    cache_dir: str | None
