"""Calibration and fusion: from the scores ``s_k`` of K systems to log-likelihoods.

    mean      l = Σ s_k / K
    scale     l = Σ α_k f_k(d) s_k + β                       (LEAP 3.5, BUT eq. 6, L2F eq. 2)
    affine    the same after s_k ← C_k s_k + d_k, L2-penalised (BUT eq. 4)
    gaussian  the same after a Gaussian back end on each s_k   (L2F 4.1.1)
    pairs     scale, refitted for every pair of languages      (L2F 4.3)

``f(d)`` is a function of the speech duration: 1, ``1/√d``, ``1/log d`` (L2F 4.1.3) or ``d/(d + d0)`` with
``d0`` learned (JHU 3.4). With ``bins`` each range of durations has a back end of its own (L2F 4.1.4).
Everything is fitted by class-balanced cross-entropy.
"""

from collections.abc import Sequence
from typing import Literal

import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor, nn
from torch.nn import functional as F

from lid.core.batch import Batch
from lid.core.stage import MAIN, ClosedForm, Context, Data, Spec
from lid.numerics.moments import Moments
from lid.numerics.optimise import cross_entropy, minimise
from lid.stages.backends.gaussian import MAX_ITEMS, gaussian_weights
from lid.support.errors import LidError, some

Method = Literal["mean", "scale", "affine", "gaussian", "pairs"]
Duration = Literal["none", "sqrt", "log", "saturating", "bins"]
_CLIPS_A_LANGUAGE = {"mean": 0, "scale": 1, "affine": 3, "gaussian": 3, "pairs": 3}
_FRAME_RATE = 100  # L2F counts d in frames
_PAIR_PENALTY = 1.0


class _Fusion(nn.Module):
    """One back end. Scores are a list of (items, models), one entry a system."""

    scales: Tensor  # α: (systems,)
    offsets: Tensor  # β: (languages,)
    half_durations: Tensor  # d0: (systems,)
    maps: Tensor  # the systems' C_k, stacked: (all models, languages)
    shifts: Tensor  # (systems, languages)
    pair_scales: Tensor  # (languages, languages, systems)
    pair_offsets: Tensor

    def __init__(self, method: Method, duration: Duration, penalty: float, offset_penalty: float) -> None:
        super().__init__()
        self.method, self.duration, self.penalty, self.offset_penalty = (
            method,
            duration,
            penalty,
            offset_penalty,
        )
        for name in ("scales", "offsets", "half_durations", "maps", "shifts", "pair_scales", "pair_offsets"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, scores: list[Tensor], seconds: Tensor, labels: Tensor, classes: int) -> None:
        systems = len(scores)
        self.scales, self.offsets = seconds.new_full((systems,), 1 / systems), seconds.new_zeros(classes)
        self.half_durations = seconds.new_ones(systems)
        if self.method == "mean":
            return
        if self.method in ("affine", "gaussian"):
            maps, shifts = zip(
                *(self._fit_map(system, labels, classes) for system in self._normalised(scores, seconds))
            )
            self.maps, self.shifts = torch.cat(maps), torch.stack(shifts)
        spread = self.terms(scores, seconds).square().mean((0, 1)).sqrt().clamp(min=1e-9)
        scales, log_half = self.scales.clone(), self.half_durations.log()

        def loss() -> Tensor:
            self.scales, self.half_durations = scales / spread, log_half.clamp(-6, 6).exp()
            # Targets stop just short of 0 and 1 (Platt), so a separable dev set gives finite weights.
            fit = cross_entropy(self(scores, seconds), labels, 1 / (len(labels) + 2))
            return fit + (
                self.offset_penalty * self.offsets.square().sum() + 0.01 * log_half.square().sum()
            ) / (2 * len(labels))

        minimise(loss, [scales, self.offsets, log_half])
        loss()
        if self.method == "pairs":
            self._fit_pairs(self.terms(scores, seconds), labels, spread)

    def terms(self, scores: list[Tensor], seconds: Tensor) -> Tensor:
        """``f_k(d) s_k`` as (items, languages, systems)."""
        scores = self._normalised(scores, seconds)
        if self.maps.numel():
            maps = self.maps.split([system.shape[1] for system in scores])
            scores = [system @ matrix + shift for system, matrix, shift in zip(scores, maps, self.shifts)]
        terms = torch.stack(scores, dim=2)
        terms = terms - terms.mean(1, keepdim=True)
        if self.duration == "saturating":
            terms = terms * (seconds[:, None] / (seconds[:, None] + self.half_durations))[:, None]
        return terms

    def forward(self, scores: list[Tensor], seconds: Tensor) -> Tensor:
        if self.pair_scales.numel():
            return self.pair_ratios(scores, seconds).mean(2)  # the least-squares fit to all the ratios
        return self.terms(scores, seconds) @ self.scales + self.offsets

    def pair_ratios(self, scores: list[Tensor], seconds: Tensor) -> Tensor:
        """(items, languages, languages): the log-likelihood ratio of each language against each other."""
        terms = self.terms(scores, seconds)
        return ((terms[:, :, None] - terms[:, None]) * self.pair_scales).sum(3) + self.pair_offsets

    def _normalised(self, scores: list[Tensor], seconds: Tensor) -> list[Tensor]:
        frames = (seconds[:, None] * _FRAME_RATE).clamp(min=2)
        divisor = {"sqrt": frames.sqrt(), "log": frames.log()}.get(self.duration, 1.0)
        return [(system - system.mean(1, keepdim=True)) / divisor for system in scores]

    def _fit_map(self, scores: Tensor, labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
        if self.method == "gaussian":
            return gaussian_weights(Moments([(scores, labels)], classes), 0.0)
        spread = scores.square().mean().sqrt().clamp(min=1e-9)
        matrix, shift, scale = (
            scores.new_zeros(scores.shape[1], classes),
            scores.new_zeros(classes),
            scores.new_ones(()),
        )
        # The penalty pulls towards a plain scale, where the scores are one a language, not towards nothing.
        base = torch.eye(*matrix.shape, dtype=scores.dtype, device=scores.device) * (
            scores.shape[1] == classes
        )

        def loss() -> Tensor:
            fit = cross_entropy(
                scores / spread @ (scale * base + matrix) + shift, labels, 1 / (len(labels) + 2)
            )
            return fit + self.penalty * matrix.square().sum() / (2 * len(labels))

        minimise(loss, [matrix, shift, scale])
        return (scale * base + matrix) / spread, shift

    def _fit_pairs(self, terms: Tensor, labels: Tensor, spread: Tensor) -> None:
        """All pairs at once, pulled gently towards the shared fusion. A clip meets every other language."""
        classes, counts = terms.shape[1], torch.bincount(labels).double()
        margins = terms[torch.arange(len(labels), device=labels.device), labels][:, None] - terms
        scale_changes, offset_changes = (
            terms.new_zeros(classes, classes, terms.shape[2]),
            terms.new_zeros(classes, classes),
        )
        weights = (counts.mean() / counts[labels])[:, None]

        def loss() -> Tensor:
            self.pair_scales = self.scales + (scale_changes + scale_changes.transpose(0, 1)) / spread
            self.pair_offsets = self.offsets[:, None] - self.offsets + offset_changes - offset_changes.T
            ratios = (margins * self.pair_scales[labels]).sum(2) + self.pair_offsets[labels]
            penalty = 2 * _PAIR_PENALTY * (scale_changes.square().sum() + offset_changes.square().sum())
            return ((weights * F.softplus(-ratios)).sum() + penalty) / len(labels)

        minimise(loss, [scale_changes, offset_changes])
        loss()


class Calibration(ClosedForm):
    """Takes the speech decisions, for the duration, and then each system's scores.

    ``offset_penalty`` and ``penalty`` (on the affine matrix) are precisions of Gaussian priors, so their
    pull fades as dev grows. ``bins`` are the borders between duration ranges, in seconds.
    """

    def __init__(
        self,
        context: Context,
        *,
        method: Method = "scale",
        duration: Duration = "none",
        bins: tuple[PositiveFloat, ...] = (2.0, 6.0),
        penalty: NonNegativeFloat = 30.0,
        offset_penalty: NonNegativeFloat = 3.0,
    ) -> None:
        super().__init__(context)
        self.method, self.borders = method, sorted(bins) if duration == "bins" else []
        if method not in ("affine", "gaussian") and any(
            s.dim != len(self.columns) for s in context.inputs[1:]
        ):
            raise LidError(
                "Scores that are not one a language need calibration=gaussian or calibration=affine."
            )
        self.fusions = nn.ModuleList(
            _Fusion(method, duration, penalty, offset_penalty) for _ in range(len(self.borders) + 1)
        )

    @property
    def specs(self) -> dict[str, Spec]:
        count = len(self.columns)
        return {MAIN: Spec(count)} | ({"pairs": Spec(count**2)} if self.method == "pairs" else {})

    def fit(self, data: Data) -> None:
        batches = [
            ([x.vectors for x in e.inputs[1:]], e.inputs[0].seconds, e.labels)
            for e in data.batches(MAX_ITEMS)
        ]
        scores, seconds, labels = zip(*batches)
        self.fit_scores([torch.cat(system) for system in zip(*scores)], torch.cat(seconds), torch.cat(labels))

    @torch.no_grad()
    def fit_scores(self, scores: Sequence[Tensor], seconds: Tensor, labels: Tensor) -> None:
        """``scores`` has one (items, models) for each system; ``seconds`` and ``labels`` are (items,)."""
        if not all(system.isfinite().all() for system in scores):
            raise LidError("A system gave NaN or infinite scores on dev, so it cannot be calibrated.")
        for number, (fusion, rows) in enumerate(zip(self._fusions(), self._rows(seconds))):
            counts, needed = (
                torch.bincount(labels[rows], minlength=len(self.columns)),
                _CLIPS_A_LANGUAGE[self.method],
            )
            if short := [name for name, count in zip(self.columns, counts.tolist()) if count < needed]:
                where = f" in duration range {number + 1} of {len(self.fusions)}" if self.borders else ""
                raise LidError(
                    f"dev is too small for '{self.method}' calibration: "
                    f"it needs {needed} clips of each language"
                    f"{where}, and {some(short)} have fewer. Add dev clips or use calibration=scale."
                )
            fusion.fit(
                [system[rows].double() for system in scores],
                seconds[rows].double(),
                labels[rows],
                len(counts),
            )
        self.notes["scales"] = [round(scale, 4) for scale in self._fusions()[-1].scales.tolist()]

    def apply_scores(self, scores: Sequence[Tensor], seconds: Tensor, pairs: bool = False) -> Tensor:
        """(items, languages), or with ``pairs`` the flattened ratios (items, languages²)."""
        result = seconds.new_zeros(
            len(seconds), self.specs["pairs" if pairs else MAIN].dim, dtype=torch.float32
        )
        for fusion, rows in zip(self._fusions(), self._rows(seconds)):
            function = fusion.pair_ratios if pairs else fusion
            result[rows] = (
                function([system[rows].double() for system in scores], seconds[rows].double())
                .flatten(1)
                .float()
            )
        return result

    def forward(self, speech: Batch, *systems: Batch) -> dict[str, Batch]:
        scores = [system.vectors for system in systems]
        return {
            name: speech.with_vectors(self.apply_scores(scores, speech.seconds, name == "pairs"))
            for name in self.specs
        }

    def _fusions(self) -> list[_Fusion]:
        return [fusion for fusion in self.fusions if isinstance(fusion, _Fusion)]

    def _rows(self, seconds: Tensor) -> list[Tensor]:
        ranges = torch.bucketize(seconds.contiguous(), seconds.new_tensor(self.borders), right=True)
        return [ranges == number for number in range(len(self.fusions))]
