"""A phone recogniser trained with CTC on transcripts that eSpeak NG turns into phones.

Its units are language-independent IPA phones, not tied triphone states. Unit 0 is CTC's blank.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from lid.audio import espeak
from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Data, Examples, Loss, Network, Recipe, Share, Spec
from lid.stages.networks.classifier import SCALING_ITEMS
from lid.stages.networks.layers import Standardise, TimeDelay
from lid.support.errors import LidError

NO_TRANSCRIPTS = (
    "Add a 'text' column, or bring a recogniser: phones=checkpoint phones.checkpoint=MODEL, "
    "phones=hub phones.model=NAME, or phones=archive phones.path=FILE."
)
_RECIPE = Recipe(epochs=20, batch_size=8, balanced=False)


class PhoneRecogniser(Network):
    """Gives posteriors (blank first) and the ``bottleneck`` layer. Rare phones merge into common ones."""

    reads_columns = ("text",)

    def __init__(
        self,
        context: Context,
        *,
        phones: Annotated[int, Field(ge=2, le=254)] = 63,
        width: PositiveInt = 256,
        layers: PositiveInt = 3,
        bottleneck: PositiveInt = 80,
        dropout: Share = 0.15,
        recipe: Recipe = _RECIPE,
    ) -> None:
        super().__init__(context)
        if recipe.crop_seconds:
            raise LidError(
                "A phone recogniser cannot train on crops, which would not match their transcripts."
            )
        self.recipe, self.phones = recipe, phones
        self.standardise, self.dropout = Standardise(context.input.dim), nn.Dropout(dropout)
        self.first = TimeDelay(context.input.dim, width, (0,))
        step = context.input.steps(0.02)
        self.layers = nn.ModuleList(
            TimeDelay(width, width, (-step * n, 0, step * n)) for n in range(1, layers)
        )
        self.bottleneck, self.output = nn.Linear(width, bottleneck), nn.Linear(bottleneck, phones + 1)
        self.targets: dict[bool, list[list[int]]] = {}

    @property
    def specs(self) -> dict[str, Spec]:
        rate = self.context.input.rate
        return {MAIN: Spec(self.phones + 1, rate), "bottleneck": Spec(self.bottleneck.out_features, rate)}

    def start(self, data: Data) -> None:
        (train, left_out), (dev, _) = transcribe(data), transcribe(data.dev)
        if not any(train) or not any(dev):
            raise LidError(
                f"{'dev' if any(train) else 'train'} has no usable transcript {dict(left_out)}. "
                f"{NO_TRANSCRIPTS}"
            )
        inventory = [
            phone for phone, _ in Counter(phone for row in train for phone in row).most_common(self.phones)
        ]
        number = {phone: at for at, phone in enumerate(inventory, start=1)}
        for training, part, rows in ((True, data, train), (False, data.dev, dev)):
            part.keep([bool(row) for row in rows])
            self.targets[training] = [
                [unit for phone in row for unit in _units(phone, number)] for row in rows if row
            ]
        self.standardise.measure([examples.inputs[0] for examples in data.batches(SCALING_ITEMS)])
        self.notes |= {
            "transcripts_used": len(data),
            "left_out": dict(left_out),
            "phones": " ".join(inventory),
        }

    def _bottleneck(self, frames: Batch) -> Tensor:
        frames = self.standardise(frames)
        hidden = self.first(frames.with_values(self.dropout(frames.values)))
        for layer in self.layers:
            hidden = hidden.with_values(
                hidden.values + layer(hidden.with_values(self.dropout(hidden.values))).values
            )
        return self.bottleneck(self.dropout(hidden.values))

    def forward(self, frames: Batch) -> dict[str, Batch]:
        bottleneck = self._bottleneck(frames)
        return {
            MAIN: frames.with_values(self.output(bottleneck).softmax(2)),
            "bottleneck": frames.with_values(bottleneck),
        }

    def loss(self, examples: Examples) -> Loss:
        frames, rows = (
            examples.inputs[0],
            [self.targets[self.training][item] for item in examples.items.tolist()],
        )
        log_posteriors = self.output(self._bottleneck(frames)).float().log_softmax(2)
        targets, sizes = (
            frames.lengths.new_tensor([u for row in rows for u in row]),
            frames.lengths.new_tensor([*map(len, rows)]),
        )
        total = F.ctc_loss(
            log_posteriors.transpose(0, 1),
            targets,
            frames.lengths,
            sizes,
            reduction="sum",
            zero_infinity=True,
        )
        loss = Loss(total / sizes.sum().clamp(min=1), sizes.sum())
        if not self.training:
            paths = (log_posteriors.argmax(2) * frames.mask).tolist()
            errors = sum(
                edit_distance([unit for unit, _ in groupby(path) if unit], row)
                for path, row in zip(paths, rows)
            )
            loss.sums["phone_error_rate"] = total.new_tensor(errors)
        return loss


def transcribe(data: Data) -> tuple[list[list[str]], Counter[str]]:
    """Each item's phones, empty where it cannot be used, and how often each cause occurred."""
    texts, steps = data.column("text"), data.steps
    by_language: dict[str, list[int]] = defaultdict(list)
    for item, language in enumerate(data.column("language")):
        by_language[language] += [item] if texts[item] else []
    rows: list[list[str]] = [[] for _ in texts]
    causes = Counter({"no transcript": len(texts) - sum(map(len, by_language.values()))})
    whole = data.whole
    for language, items in by_language.items():
        spoken = espeak.phones([texts[item] for item in items], language)
        causes["language that eSpeak lacks"] += len(items) if spoken is None else 0
        for item, phones in zip(items, spoken or ()):
            # CTC needs a frame for each phone, and a blank between two that are the same.
            if len(phones) + sum(a == b for a, b in pairwise(phones)) > steps[item]:
                causes["longer than its audio allows"] += 1
            elif not whole[item]:
                causes["recording in several pieces"] += 1
            else:
                rows[item] = phones
                causes["no transcript"] += not phones
    return rows, +causes


def _units(phone: str, number: dict[str, int]) -> list[int]:
    """A rare phone becomes those of its symbols that are known: a long vowel becomes its short one."""
    return [number[phone]] if phone in number else [number[symbol] for symbol in phone if symbol in number]


def edit_distance(first: Sequence[int], second: Sequence[int]) -> int:
    positions, others = np.arange(len(second) + 1), np.asarray(second)
    row = positions
    for symbol in first:
        row = np.concatenate([[row[0] + 1], np.minimum(row[1:] + 1, row[:-1] + (others != symbol))])
        row = np.minimum.accumulate(row - positions) + positions  # insertions
    return int(row[-1])
