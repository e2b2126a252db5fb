"""Distorting a batch of spectral features on its device, as another speaker, room or line would."""

import math
from dataclasses import replace
from functools import cache
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from lid.core.batch import Batch, take
from lid.core.recipe import Recipe
from lid.core.settings import Share
from lid.core.stage import Bands, Spec
from lid.numerics.spectra import band_positions, cosine_basis

Change = Annotated[float, Field(ge=0, le=0.5)]
_KNOTS = 5  # of a random curve over the bands
_UNEVEN_WARP = 0.08  # of the bands for each unit of warp: formants do not all move alike
_NATS_A_DEVIATION = 2.0  # of a log energy
_FLOOR_LEVELS = (-2.2, -0.2)  # in deviations from a band's mean
_FLOOR_COLOUR = 0.5
_FLOOR_GRAIN = 0.3
_CEPSTRAL_DECAY = 0.8  # a cepstrum's deviation falls as its number to this power


class AugmentedRecipe(Recipe):
    """A ``Recipe`` with random changes to the input. All but time_mask are for filter banks and cepstra.

    Settings:
        warp: The largest share by which a crop's frequencies are all raised or lowered.
        tempo: The largest share by which a crop is made faster or slower.
        noise_floor: The share of the crops that get a floor of coloured noise. For filter banks only.
        band_mask: The largest share of the bands that is hidden, in one run.
        time_mask: The largest share of a crop that is hidden, in one run of frames.
        recentre: Take each crop's own mean out, where the front end does that to each recording.
    """

    warp: Change = 0.0
    tempo: Change = 0.0
    noise_floor: Share = 0.0
    band_mask: Share = 0.0
    time_mask: Share = 0.0
    recentre: bool = False


def augmented(frames: Batch, spec: Spec, recipe: AugmentedRecipe) -> Batch:
    """Standardised ``frames`` of the shape ``spec``. Torch's generator draws; each epoch seeds it."""
    if spec.bands:
        frames = _with_other_spectra(frames, spec.bands, recipe)
    if recipe.time_mask:
        hidden = random_runs(frames.lengths, frames.values.shape[1], recipe.time_mask)
        frames = frames.with_values(frames.values * ~hidden[..., None])
    return frames


def _with_other_spectra(frames: Batch, bands: Bands, recipe: AugmentedRecipe) -> Batch:
    with torch.autocast(frames.values.device.type, enabled=False):
        if recipe.tempo:
            frames = at_random_tempo(frames, recipe.tempo)
        if recipe.noise_floor and not bands.cepstra:
            frames = with_noise_floor(frames, recipe.noise_floor)
        if recipe.recentre and bands.centred:
            frames = frames.with_values(frames.values - frames.mean()[:, None])
    if recipe.warp or recipe.band_mask:
        matrices = _band_matrices(frames.seconds, bands, recipe)
        # Deltas are linear in the cepstra, so every block of a frame changes alike.
        blocks = frames.values.reshape(len(frames), -1, matrices.shape[1])
        frames = frames.with_values((blocks @ matrices).view(frames.values.shape))
    return frames


def at_random_tempo(frames: Batch, most: float) -> Batch:
    """Each item at a speed of its own. All are cut to what the fastest leaves, so even crops stay even."""
    steps = int((frames.values.shape[1] - 1) / (1 + most)) + 1
    lengths = ((frames.lengths - 1) / (1 + most)).long().clamp(max=steps - 1) + 1
    speeds = _uniform(frames.seconds, 1 - most, 1 + most)
    positions = torch.arange(steps, device=speeds.device) * speeds[:, None]
    last = frames.lengths[:, None] - 1
    before = torch.minimum(positions.long(), last)
    after = torch.minimum(before + 1, last)
    values = torch.lerp(take(frames.values, before), take(frames.values, after), positions.frac()[..., None])
    if frames.even:
        lengths = torch.full_like(lengths, steps)
    seconds = frames.seconds * lengths / frames.lengths
    return replace(frames, values=values, lengths=lengths, times=frames.times[:, :steps], seconds=seconds)


def with_noise_floor(frames: Batch, share: float) -> Batch:
    """Adds the energy of noise to ``share`` of the items. Each band keeps its mean, as if normalised anew."""
    batch, steps, bands = frames.values.shape
    floor = _uniform(frames.seconds, *_FLOOR_LEVELS)[:, None] + _FLOOR_COLOUR * _curves(frames.seconds, bands)
    # Items share one draw, each from a later step, since drawing is the dearest part.
    grain = torch.randn(steps + batch - 1, bands, device=floor.device).unfold(0, steps, 1).mT
    excess = torch.add(floor[:, None], grain, alpha=_FLOOR_GRAIN).sub_(frames.values)
    # log(1 + noise / speech), spelled out, since softplus takes several times as long on a CPU.
    rise = frames.with_values(excess.mul_(_NATS_A_DEVIATION).clamp_(-20, 20).exp_().add_(1).log_())
    gain = (torch.rand_like(frames.seconds)[:, None, None] < share) / _NATS_A_DEVIATION
    return frames.with_values(torch.addcmul(frames.values, rise.values.sub_(rise.mean()[:, None]), gain))


def warp_matrices(bands: Bands, factors: Tensor, shifts: Tensor) -> Tensor:
    """(batch, bands, bands): a frame times one gives each band what lay at ``factors`` times its frequency.

    factors: (batch,). shifts: (batch, bands), in bands, by which each looks further.
    """
    sources = (band_positions(bands.count, bands.sample_rate, factors) + shifts).clamp(0, bands.count - 1)
    numbers = torch.arange(bands.count, device=factors.device)
    return (1 - (numbers[:, None] - sources[:, None]).abs()).clamp(min=0)


def random_runs(lengths: Tensor, steps: int, share: float) -> Tensor:
    """(batch, steps): in each item one run, of up to ``share`` of its length, as SpecAugment masks them."""
    sizes = torch.rand_like(lengths, dtype=torch.float32) * share * lengths
    starts = torch.rand_like(sizes) * (lengths - sizes)
    places = torch.arange(steps, device=lengths.device)
    return (places >= starts[:, None]) & (places + 1 <= (starts + sizes)[:, None])


def _band_matrices(like: Tensor, bands: Bands, recipe: AugmentedRecipe) -> Tensor:
    """A warp and a mask for each item, as one matrix over the bands or over the cepstra."""
    shifts = _UNEVEN_WARP * recipe.warp * bands.count * _curves(like, bands.count)
    matrices = warp_matrices(bands, _uniform(like, 1 - recipe.warp, 1 + recipe.warp), shifts)
    hidden = random_runs(torch.full_like(like, bands.count), bands.count, recipe.band_mask)
    matrices = matrices * ~hidden[:, None]
    if not bands.cepstra:
        return matrices
    to_bands, to_cepstra = _cepstral_transforms(bands, like.device)
    return to_bands @ matrices @ to_cepstra


@cache
def _cepstral_transforms(bands: Bands, device: torch.device) -> tuple[Tensor, Tensor]:
    """From standardised cepstra to a smooth spectrum (cepstra, bands), and back (bands, cepstra)."""
    basis = cosine_basis(bands.count, bands.cepstra, device) * math.sqrt(2 / bands.count)
    deviations = torch.arange(1, bands.cepstra + 1, device=device) ** -_CEPSTRAL_DECAY
    return (basis * deviations).T, basis / deviations


def _uniform(like: Tensor, low: float, high: float) -> Tensor:
    return torch.rand_like(like) * (high - low) + low


def _curves(like: Tensor, bands: int) -> Tensor:
    """(batch, bands): smooth, and of about unit size."""
    knots = torch.randn(len(like), 1, _KNOTS, device=like.device)
    return F.interpolate(knots, bands, mode="linear", align_corners=True)[:, 0]
