"""From the scores ``s_k`` of K systems to log-likelihoods.

    mean      l = Σ s_k / K
    scale     l = Σ α_k f_k(d) s_k + β                       (LEAP 3.5, BUT eq. 6, L2F eq. 2)
    affine    the same after s_k ← C_k s_k + d_k, L2-penalised (BUT eq. 4)
    gaussian  the same after a Gaussian back end on each s_k   (L2F 4.1.1)
    pairs     scale, refitted for every pair of languages      (L2F 4.3)

``f_k(d)`` is a function of the speech duration: 1, ``1/√d`` or ``1/log d``, which come before the system's
matrix (L2F 4.1.3), and optionally ``d/(d + d0)`` with ``d0`` learned (JHU 3.4). Everything is fitted by
class-balanced cross-entropy.
"""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lid.numerics.moments import Moments
from lid.numerics.optimise import cross_entropy, minimise
from lid.stages.backends.gaussian import gaussian_weights

Method = Literal["mean", "scale", "affine", "gaussian", "pairs"]
Divisor = Literal["none", "sqrt", "log"]
_FRAME_RATE = 100  # L2F counts d in frames
_MIN_SPREAD = 1e-9
_MAX_LOG_HALF_DURATION = 6.0
_HALF_DURATION_PENALTY = 0.01  # on log d0: just enough to settle it where dev has one duration
_PAIR_PENALTY = 2.0


class ScoreFusion(nn.Module):
    """One back end. Scores are a list of (items, models), one entry a system, and so are ``divisors``."""

    scales: Tensor  # α: (systems,)
    offsets: Tensor  # β: (languages,)
    half_durations: Tensor  # d0: (systems,)
    maps: Tensor  # the systems' C_k, stacked: (all models, languages)
    shifts: Tensor  # their d_k: (systems, languages)
    pair_scales: Tensor  # (languages, languages, systems)
    pair_offsets: Tensor  # (languages, languages)

    def __init__(
        self,
        method: Method,
        divisors: Sequence[Divisor],
        saturating: bool,
        penalty: float,
        offset_penalty: float,
    ) -> None:
        super().__init__()
        self.method = method
        self.divisors = divisors
        self.saturating = saturating
        self.penalty = penalty
        self.offset_penalty = offset_penalty
        for name in ("scales", "offsets", "half_durations", "maps", "shifts", "pair_scales", "pair_offsets"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, scores: list[Tensor], seconds: Tensor, labels: Tensor, classes: int) -> None:
        """Fit each system's matrix, then the fusion, then the pairs, as far as the method has them."""
        systems = len(scores)
        self.scales = seconds.new_full((systems,), 1 / systems)
        self.offsets = seconds.new_zeros(classes)
        self.half_durations = seconds.new_ones(systems)
        if self.method == "mean":
            return
        if self.method in ("affine", "gaussian"):
            fitted = [self._fitted_map(system, labels, classes) for system in self._divided(scores, seconds)]
            self.maps = torch.cat([matrix for matrix, _ in fitted])
            self.shifts = torch.stack([shift for _, shift in fitted])
        # Scales are fitted in units of each system's spread, so that its own unit does not matter.
        spread = self.terms(scores, seconds).square().mean((0, 1)).sqrt().clamp(min=_MIN_SPREAD)
        self._fit_scales(self._mapped(scores, seconds), seconds, labels, spread)
        if self.method == "pairs":
            self._fit_pairs(self.terms(scores, seconds), labels, spread)

    def forward(self, scores: list[Tensor], seconds: Tensor) -> Tensor:
        """The log-likelihoods (items, languages)."""
        if self.pair_scales.numel():
            return self.pair_ratios(scores, seconds).mean(2)  # the least-squares fit to all the ratios
        return self.terms(scores, seconds) @ self.scales + self.offsets

    def pair_ratios(self, scores: list[Tensor], seconds: Tensor) -> Tensor:
        """(items, languages, languages): the log-likelihood ratio of each language against each other."""
        terms = self.terms(scores, seconds)
        margins = terms[:, :, None] - terms[:, None]
        return (margins * self.pair_scales).sum(3) + self.pair_offsets

    def terms(self, scores: list[Tensor], seconds: Tensor) -> Tensor:
        """``f_k(d) s_k`` as (items, languages, systems)."""
        return self._saturated(self._mapped(scores, seconds), seconds, self.half_durations)

    def _divided(self, scores: list[Tensor], seconds: Tensor) -> list[Tensor]:
        frames = (seconds[:, None] * _FRAME_RATE).clamp(min=2)
        by_name = {"none": torch.ones_like(frames), "sqrt": frames.sqrt(), "log": frames.log()}
        return [_centred(system) / by_name[name] for system, name in zip(scores, self.divisors, strict=True)]

    def _mapped(self, scores: list[Tensor], seconds: Tensor) -> Tensor:
        scores = self._divided(scores, seconds)
        if self.maps.numel():
            maps = self.maps.split([system.shape[1] for system in scores])
            scores = [system @ matrix + shift for system, matrix, shift in zip(scores, maps, self.shifts)]
        return _centred(torch.stack(scores, dim=2))

    def _saturated(self, mapped: Tensor, seconds: Tensor, half_durations: Tensor) -> Tensor:
        if not self.saturating:
            return mapped
        factors = seconds[:, None] / (seconds[:, None] + half_durations)
        return mapped * factors[:, None]

    def _fitted_map(self, scores: Tensor, labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
        """One system's ``C_k`` and ``d_k``."""
        if self.method == "gaussian":
            return gaussian_weights(Moments([(scores, labels)], classes), 0.0)
        models = scores.shape[1]
        spread = scores.square().mean().sqrt().clamp(min=_MIN_SPREAD)
        change = scores.new_zeros(models, classes)
        shift = scores.new_zeros(classes)
        scale = scores.new_ones(())
        # The penalty pulls towards a plain scale, where the scores are one a language, not towards nothing.
        plain = scores.new_ones(classes).diag() if models == classes else torch.zeros_like(change)

        def matrix() -> Tensor:
            return (scale * plain + change) / spread

        def loss() -> Tensor:
            return _penalised_loss(scores @ matrix() + shift, labels, self.penalty * change.square().sum())

        minimise(loss, [change, shift, scale])
        return matrix(), shift

    def _fit_scales(self, mapped: Tensor, seconds: Tensor, labels: Tensor, spread: Tensor) -> None:
        unit_scales = self.scales.clone()
        offsets = self.offsets.clone()
        log_half = self.half_durations.log()

        def half_durations() -> Tensor:
            return log_half.clamp(-_MAX_LOG_HALF_DURATION, _MAX_LOG_HALF_DURATION).exp()

        def loss() -> Tensor:
            fused = self._saturated(mapped, seconds, half_durations()) @ (unit_scales / spread) + offsets
            on_offsets = self.offset_penalty * offsets.square().sum()
            on_durations = _HALF_DURATION_PENALTY * log_half.square().sum()
            return _penalised_loss(fused, labels, on_offsets + on_durations)

        minimise(loss, [unit_scales, offsets, log_half])
        self.scales = unit_scales / spread
        self.offsets = offsets
        self.half_durations = half_durations()

    def _fit_pairs(self, terms: Tensor, labels: Tensor, spread: Tensor) -> None:
        """All pairs at once, pulled gently towards the shared fusion. A clip meets every other language."""
        items, classes, systems = terms.shape
        counts = torch.bincount(labels).double()
        weights = (counts.mean() / counts[labels])[:, None]
        own_terms = terms[torch.arange(items, device=labels.device), labels]
        margins = own_terms[:, None] - terms
        scale_changes = terms.new_zeros(classes, classes, systems)
        offset_changes = terms.new_zeros(classes, classes)

        def pair_scales() -> Tensor:
            return self.scales + (scale_changes + scale_changes.transpose(0, 1)) / spread

        def pair_offsets() -> Tensor:
            return self.offsets[:, None] - self.offsets + offset_changes - offset_changes.T

        def loss() -> Tensor:
            ratios = (margins * pair_scales()[labels]).sum(2) + pair_offsets()[labels]
            penalty = _PAIR_PENALTY * (scale_changes.square().sum() + offset_changes.square().sum())
            return ((weights * F.softplus(-ratios)).sum() + penalty) / items

        minimise(loss, [scale_changes, offset_changes])
        self.pair_scales = pair_scales()
        self.pair_offsets = pair_offsets()


def _centred(scores: Tensor) -> Tensor:
    return scores - scores.mean(1, keepdim=True)


def _penalised_loss(scores: Tensor, labels: Tensor, penalty: Tensor) -> Tensor:
    """Targets stop just short of 0 and 1 (Platt), so that a separable dev set gives finite weights."""
    items = len(labels)
    return cross_entropy(scores, labels, smoothing=1 / (items + 2)) + penalty / (2 * items)
