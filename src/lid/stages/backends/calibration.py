"""The stage that calibrates one system or fuses several. The mathematics is in ``score_fusion``."""

from collections.abc import Sequence
from typing import Literal

import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor, nn

from lid.core.batch import Batch
from lid.core.pooling import ReadsDuration
from lid.core.stage import MAIN, ClosedForm, Context, Data, Spec
from lid.numerics.optimise import fastest_device
from lid.stages.backends.gaussian import MAX_ITEMS
from lid.stages.backends.score_fusion import Divisor, Method, ScoreFusion
from lid.support.errors import LidError, some

__all__ = ["Calibration", "Divisor", "Duration", "Method"]

Duration = Literal["none", "sqrt", "log", "saturating", "bins"]
_CLIPS_A_LANGUAGE = {"mean": 0, "scale": 1, "affine": 3, "gaussian": 3, "pairs": 3}


class Calibration(ClosedForm, ReadsDuration):
    """Takes the speech decisions, for the duration, and then each system's scores; gives log-likelihoods.

    Settings:
        method: ``mean``; ``scale``, a scale a system and an offset a language; ``affine`` or ``gaussian``,
            which first map each system's scores by a matrix; or ``pairs``, a ``scale`` for each pair.
        duration: ``sqrt`` or ``log`` divides all scores by that function of the speech's duration,
            ``saturating`` learns ``d / (d + d0)`` for each system, and ``bins`` fits each range on its own.
        divisors: ``none``, ``sqrt`` or ``log`` for each system in turn (L2F 4.1.3), in place of one for all.
        bins: The borders between the ranges of duration, in seconds.
        penalty: How hard ``affine`` pulls its matrix towards a plain scale. The pull fades as dev grows.
        offset_penalty: The same for the offsets, towards zero.
    """

    def __init__(
        self,
        context: Context,
        *,
        method: Method = "scale",
        duration: Duration = "none",
        divisors: tuple[Divisor, ...] = (),
        bins: tuple[PositiveFloat, ...] = (2.0, 6.0),
        penalty: NonNegativeFloat = 30.0,
        offset_penalty: NonNegativeFloat = 3.0,
    ) -> None:
        super().__init__(context)
        self.method = method
        self.borders = sorted(bins) if duration == "bins" else []
        systems = context.inputs[1:]
        one_a_language = all(system.dim == len(self.columns) for system in systems)
        if not one_a_language and method not in ("affine", "gaussian"):
            raise LidError(
                "Scores that are not one a language need calibration=gaussian or calibration=affine."
            )
        each = system_divisors(divisors, duration, len(systems))
        saturating = duration == "saturating"
        ranges = range(len(self.borders) + 1)
        self.fusions = nn.ModuleList(
            ScoreFusion(method, each, saturating, penalty, offset_penalty) for _ in ranges
        )

    @property
    def specs(self) -> dict[str, Spec]:
        """The scores, and with ``pairs`` each pair's own ratio."""
        count = len(self.columns)
        return {MAIN: Spec(count)} | ({"pairs": Spec(count**2)} if self.method == "pairs" else {})

    def fit(self, data: Data) -> None:
        """Gather the scores and ``fit_scores``."""
        scores, seconds, labels = [], [], []
        for examples in data.batches(MAX_ITEMS):
            speech, *systems = examples.inputs
            scores.append([system.vectors for system in systems])
            seconds.append(speech.seconds)
            labels.append(examples.labels)
        self.fit_scores([torch.cat(system) for system in zip(*scores)], torch.cat(seconds), torch.cat(labels))

    @torch.no_grad()
    def fit_scores(self, scores: Sequence[Tensor], seconds: Tensor, labels: Tensor) -> None:
        """``scores`` has one (items, models) for each system; ``seconds`` and ``labels`` are (items,)."""
        if not all(system.isfinite().all() for system in scores):
            raise LidError("A system gave NaN or infinite scores on dev, so it cannot be calibrated.")
        device = fastest_device(scores[0])
        for number, (fusion, rows) in enumerate(zip(self._fusions(), self._rows(seconds))):
            self._require_enough(labels[rows], number)
            durations, *chosen = (one[rows].to(device).double() for one in (seconds, *scores))
            fusion.fit(chosen, durations, labels[rows].to(device), len(self.columns))
        self.to(seconds.device)
        self.notes["scales"] = [round(scale, 4) for scale in self._fusions()[-1].scales.tolist()]

    def apply_scores(self, scores: Sequence[Tensor], seconds: Tensor, pairs: bool = False) -> Tensor:
        """(items, languages), or with ``pairs`` the flattened ratios (items, languages²)."""
        width = self.specs["pairs" if pairs else MAIN].dim
        result = seconds.new_zeros(len(seconds), width, dtype=torch.float32)
        for fusion, rows in zip(self._fusions(), self._rows(seconds)):
            function = fusion.pair_ratios if pairs else fusion
            chosen = [system[rows].double() for system in scores]
            result[rows] = function(chosen, seconds[rows].double()).flatten(1).float()
        return result

    def forward(self, speech: Batch, *systems: Batch) -> dict[str, Batch]:
        """``apply_scores`` for each output."""
        scores = [system.vectors for system in systems]
        return {
            name: speech.with_vectors(self.apply_scores(scores, speech.seconds, pairs=name == "pairs"))
            for name in self.specs
        }

    def _require_enough(self, labels: Tensor, number: int) -> None:
        needed = _CLIPS_A_LANGUAGE[self.method]
        counts = torch.bincount(labels, minlength=len(self.columns)).tolist()
        short = [name for name, count in zip(self.columns, counts) if count < needed]
        if short:
            where = f" in duration range {number + 1} of {len(self.fusions)}" if self.borders else ""
            has_simpler = needed > 1 and min(counts) >= 1
            raise LidError(
                f"dev is too small for '{self.method}' calibration: it needs {needed} clips of each language"
                f"{where}, and {some(short)} have fewer. Add dev clips"
                + (" or use calibration=scale." if has_simpler else " of those.")
            )

    def _fusions(self) -> list[ScoreFusion]:
        return [fusion for fusion in self.fusions if isinstance(fusion, ScoreFusion)]

    def _rows(self, seconds: Tensor) -> list[Tensor]:
        """For each range of duration, which items lie in it."""
        ranges = torch.bucketize(seconds.contiguous(), seconds.new_tensor(self.borders), right=True)
        return [ranges == number for number in range(len(self.fusions))]


def system_divisors(divisors: Sequence[Divisor], duration: Duration, systems: int) -> list[Divisor]:
    """What each system's scores are divided by. Refuses ``divisors`` that do not fit."""
    shared: Divisor = duration if duration == "sqrt" or duration == "log" else "none"
    if not divisors:
        return [shared] * systems
    if shared != "none":
        raise LidError(
            f"calibration.divisors and duration={duration} both divide the scores. Give one of them."
        )
    if len(divisors) != systems:
        raise LidError(
            f"calibration.divisors has {len(divisors)} entries for {systems} systems. "
            "Give none, sqrt or log for each, in their order."
        )
    return list(divisors)
