"""A phone recogniser trained with CTC on transcripts that eSpeak NG turns into phones.

Its units are language-independent IPA phones, not tied triphone states. Unit 0 is CTC's blank.
"""

from collections import Counter, defaultdict
from itertools import groupby, pairwise
from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from rapidfuzz.distance import Levenshtein
from torch import Tensor, nn
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import MAIN, Context, Data, Examples, Loss, Network, Recipe, Share, Spec
from lid.stages.networks.classifier import SCALING_ITEMS
from lid.stages.networks.layers import Standardise, TimeDelay
from lid.support import espeak
from lid.support.errors import LidError

NO_TRANSCRIPTS = (
    "Add a 'text' column, or bring a recogniser: phones=checkpoint phones.checkpoint=MODEL, "
    "phones=hub phones.model=NAME, or phones=archive phones.path=FILE."
)
_RECIPE = Recipe(epochs=20, batch_size=8, balanced=False)
_CONTEXT_SECONDS = 0.02  # layer n sees n times this far to each side


class PhoneRecogniser(Network):
    """A small phone recogniser, trained on the corpus's transcripts.

    It gives posteriors, blank first, and the output ``bottleneck``.

    Settings:
        phones: Size of the inventory. The most frequent phones are kept, and rarer ones merge into them.
        width: Units in each time-delay layer.
        layers: Time-delay layers; each sees further than the one before.
        bottleneck: Units in the linear layer before the output, which frontend=bottleneck reads.
        dropout: Share of the units dropped in training.
        recipe: How the network is trained. It cannot use crops.
    """

    reads_columns = ("text",)
    scores_languages = False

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
        self.recipe = recipe
        self.phones = phones
        self.standardise = Standardise(context.input.dim)
        self.dropout = nn.Dropout(dropout)
        self.first = TimeDelay(context.input.dim, width, (0,))
        step = context.input.steps(_CONTEXT_SECONDS)
        self.layers = nn.ModuleList(
            TimeDelay(width, width, (-step * n, 0, step * n)) for n in range(1, layers)
        )
        self.bottleneck = nn.Linear(width, bottleneck)
        self.output = nn.Linear(bottleneck, phones + 1)
        self.train_targets: list[list[int]] = []  # each item's units
        self.dev_targets: list[list[int]] = []

    @property
    def specs(self) -> dict[str, Spec]:
        rate = self.context.input.rate
        return {MAIN: Spec(self.phones + 1, rate), "bottleneck": Spec(self.bottleneck.out_features, rate)}

    @property
    def replayable(self) -> bool:
        """CTC takes the lengths of a batch's transcripts on the host."""
        return False

    def start(self, data: Data) -> None:
        train, left_out = transcribe(data)
        dev, _ = transcribe(data.dev)
        if not any(train) or not any(dev):
            split = "dev" if any(train) else "train"
            raise LidError(f"{split} has no usable transcript {dict(left_out)}. {NO_TRANSCRIPTS}")
        frequencies = Counter(phone for row in train for phone in row)
        inventory = [phone for phone, _ in frequencies.most_common(self.phones)]
        numbers = {phone: number for number, phone in enumerate(inventory, start=1)}
        data.keep([bool(row) for row in train])
        data.dev.keep([bool(row) for row in dev])
        self.train_targets = [_units(row, numbers) for row in train if row]
        self.dev_targets = [_units(row, numbers) for row in dev if row]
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
            residual = layer(hidden.with_values(self.dropout(hidden.values)))
            hidden = hidden.with_values(hidden.values + residual.values)
        return self.bottleneck(self.dropout(hidden.values))

    def forward(self, frames: Batch) -> dict[str, Batch]:
        bottleneck = self._bottleneck(frames)
        return {
            MAIN: frames.with_values(self.output(bottleneck).softmax(2)),
            "bottleneck": frames.with_values(bottleneck),
        }

    def loss(self, examples: Examples) -> Loss:
        frames = examples.inputs[0]
        all_targets = self.train_targets if self.training else self.dev_targets
        targets = [all_targets[item] for item in examples.items.tolist()]
        log_posteriors = self.output(self._bottleneck(frames)).float().log_softmax(2)
        total = ctc_loss(log_posteriors, frames.lengths, targets)
        phone_count = frames.lengths.new_tensor(sum(map(len, targets)))
        loss = Loss(total / phone_count.clamp(min=1), phone_count)
        if not self.training:
            best_paths = (log_posteriors.argmax(2) * frames.mask).tolist()
            loss.sums["phone_error_rate"] = total.new_tensor(sum(map(phone_errors, best_paths, targets)))
        return loss


def ctc_loss(log_posteriors: Tensor, lengths: Tensor, targets: list[list[int]]) -> Tensor:
    """Summed over the batch. log_posteriors: (batch, frames, units); lengths: (batch,).

    Only CUDA has a kernel for it besides the CPU, so on Apple's MPS this one step takes a trip there.
    """
    home = log_posteriors.device
    place = home if home.type == "cuda" else torch.device("cpu")
    total = F.ctc_loss(
        log_posteriors.to(place).transpose(0, 1),
        torch.tensor([unit for target in targets for unit in target], dtype=torch.long, device=place),
        lengths.to(place),
        torch.tensor([len(target) for target in targets], device=place),
        reduction="sum",
        zero_infinity=True,
    )
    return total.to(home)


def phone_errors(path: list[int], target: list[int]) -> int:
    """The edit distance from ``target`` of what a path of one unit a frame spells."""
    spelled = [unit for unit, _ in groupby(path) if unit]
    return Levenshtein.distance(spelled, target)


def transcribe(data: Data) -> tuple[list[list[str]], Counter[str]]:
    """Each item's phones, empty where it cannot be used, and how often each cause occurred."""
    texts = data.column("text")
    steps = data.steps
    whole = data.whole
    causes = Counter({"no transcript": sum(not text for text in texts)})
    by_language: dict[str, list[int]] = defaultdict(list)
    for item, language in enumerate(data.column("language")):
        if texts[item]:
            by_language[language].append(item)
    rows: list[list[str]] = [[] for _ in texts]
    for language, items in by_language.items():
        spoken = espeak.phones([texts[item] for item in items], language)
        if spoken is None:
            causes["language that eSpeak lacks"] += len(items)
            continue
        for item, phones in zip(items, spoken):
            # CTC needs a frame for each phone, and a blank between two that are the same.
            frames_needed = len(phones) + sum(first == second for first, second in pairwise(phones))
            if frames_needed > steps[item]:
                causes["longer than its audio allows"] += 1
            elif not whole[item]:
                causes["recording in several pieces"] += 1
            elif not phones:
                causes["no transcript"] += 1
            else:
                rows[item] = phones
    return rows, Counter({cause: count for cause, count in causes.items() if count})


def _units(phones: list[str], numbers: dict[str, int]) -> list[int]:
    """A rare phone becomes those of its symbols that are known: a long vowel becomes its short one."""
    units = []
    for phone in phones:
        symbols = [phone] if phone in numbers else list(phone)
        units += [numbers[symbol] for symbol in symbols if symbol in numbers]
    return units
