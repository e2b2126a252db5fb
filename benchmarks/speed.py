"""Speed as ratios of medians of interleaved runs: python benchmarks/speed.py [--json] [--device cuda]

Each comparison checks that both sides give the same answer.
"""

import argparse
import json
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from recordings import RATE
from sklearn.mixture import GaussianMixture

from lid.audio.decode import Source
from lid.audio.waveform import read
from lid.core.batch import Batch
from lid.core.registry import stage_class
from lid.core.stage import MAIN, Context, Spec
from lid.corpora.manifest import read_corpus
from lid.numerics import onednn
from lid.numerics.products import IntegerLinear, product
from lid.stages.ivector.gmm import Ubm
from lid.stages.ivector.segments import SegmentIvectors
from lid.stages.ivector.total_variability import TotalVariability
from lid.stages.whisper.encoder import Whisper
from lid.support.devices import full_precision, pick_device

COMPONENTS, FEATURES, FRAMES, RANK = 2048, 80, 50_000, 500
FRAME_SPEC = Spec(FEATURES, 100)


def medians(sides: list[Callable[[], object]], repeats: int) -> list[float]:
    times: list[list[float]] = [[] for _ in sides]
    for _ in range(repeats):
        for side, taken in zip(sides, times):
            began = time.perf_counter()
            side()
            if torch.accelerator.is_available():
                torch.accelerator.synchronize()
            taken.append(time.perf_counter() - began)
    return [statistics.median(taken) for taken in times]


def random_ubm(device: torch.device, full: bool = False) -> Ubm:
    """Its components overlap about as much as those of speech: a few posteriors a frame survive pruning."""
    ubm = Ubm(Context((FRAME_SPEC,)), components=COMPONENTS)
    variances = 0.8 + 0.4 * torch.rand(COMPONENTS, FEATURES)
    state = {
        "centre": torch.zeros(FEATURES),
        "scale": torch.ones(FEATURES),
        "means": 0.35 * torch.randn(COMPONENTS, FEATURES),
    }
    ubm.restore(
        state
        | {
            "weights": torch.full((COMPONENTS,), 1 / COMPONENTS),
            "covariances": variances.diag_embed() if full else variances,
        }
    )
    return ubm.to(device)


def random_frames(ubm: Ubm, count: int) -> torch.Tensor:
    """Every frame is drawn from a component of its own, which is harder than speech for sparse statistics."""
    return ubm.means[torch.randint(COMPONENTS, (count,))] + torch.randn(
        count, FEATURES, device=ubm.means.device
    )


def as_batch(values: torch.Tensor) -> Batch:
    times = torch.arange(values.shape[1], device=values.device) / 100
    return Batch.of(list(values), [times] * len(values), times.new_full((len(values),), len(times) / 100))


def ubm_em(device: torch.device) -> dict:
    ubm = random_ubm(device)
    frames, start = (
        random_frames(ubm, FRAMES),
        {name: value.clone() for name, value in ubm.state_dict().items()},
    )
    reference, points = GaussianMixture(COMPONENTS, covariance_type="diag", reg_covar=0), frames.cpu().numpy()

    def ours() -> float:
        ubm.restore({name: value.clone() for name, value in start.items()})
        totals = ubm.new_totals()
        ubm.add_in_blocks(totals, frames)
        return ubm.update(totals)

    def theirs() -> float:
        """Exactly one E and one M step. ``fit`` adds a second E step."""
        reference.weights_, reference.means_ = start["weights"].cpu().numpy(), start["means"].cpu().numpy()
        reference.precisions_cholesky_ = start["covariances"].rsqrt().cpu().numpy()
        objective, log_posteriors = reference._e_step(points)
        reference._m_step(points, log_posteriors)
        return objective

    np.testing.assert_allclose(ours(), theirs(), rtol=1e-5)
    np.testing.assert_allclose(ubm.means.cpu(), reference.means_, atol=2e-3)
    np.testing.assert_allclose(ubm.covariances.cpu(), reference.covariances_, atol=2e-3)
    square = torch.randn(2048, 2048, device=device)
    # Four products are as much work as the pass, so that a busy machine slows both alike.
    products = [lambda f=multiply: [f(square, square) for _ in range(4)] for multiply in (torch.mm, product)]
    other, own, *fours = medians([theirs, ours, *products], 3)
    plain = min(fours) / 4
    return {
        "ubm_em_vs_sklearn": other / own,
        "ubm_em_fraction_of_sgemm": (2 * 2 * FRAMES * COMPONENTS * 2 * FEATURES / own)
        / (2 * 2048**3 / plain),
        "ubm_em_frames_per_second": FRAMES / own,
        "sgemm_gflops": 2 * 2048**3 / plain / 1e9,
    }


def full_ubm(device: torch.device) -> dict:
    ubm = random_ubm(device, full=True)
    frames, totals = random_frames(ubm, 8192), ubm.new_totals()
    return {
        "full_ubm_e_step_frames_per_second": len(frames)
        / medians([lambda: ubm.add_in_blocks(totals, frames)], 2)[0]
    }


def random_subspace(ubm: Ubm) -> TotalVariability:
    model = TotalVariability(Context((FRAME_SPEC, ubm.specs[MAIN])), rank=RANK)
    background = {"weights": ubm.weights, "means": ubm.means, "whiteners": ubm.covariances.rsqrt()}
    subspace = 0.02 * torch.randn(COMPONENTS, FEATURES, RANK, device=ubm.means.device)
    model.restore(
        {"subspace": subspace} | {f"background.{name}": value for name, value in background.items()}
    )
    return model


def ivectors(device: torch.device) -> dict:
    ubm = random_ubm(device)
    model = random_subspace(ubm)
    subspace = model.subspace
    segments = SegmentIvectors(Context(model.context.inputs, parents=(model,)))
    frames = as_batch(random_frames(ubm, 3000)[None])
    alignment, grams = ubm(frames), (subspace.mT @ subspace).flatten(1)
    units, posteriors = alignment.values[0].chunk(2, dim=1)

    def dense() -> torch.Tensor:
        weights = (
            posteriors.new_zeros(3000, COMPONENTS)
            .scatter_add_(1, units.long(), posteriors)
            .unfold(0, 100, 20)
        )
        zeroth = weights.sum(2)
        first = (
            weights @ frames.values[0].unfold(0, 100, 20).mT - zeroth[..., None] * ubm.means
        ) * model.background.whiteners
        precision = (zeroth @ grams).view(-1, RANK, RANK) + torch.eye(RANK, device=device)
        linear = first.flatten(1) @ subspace.flatten(0, 1)
        return torch.cholesky_solve(linear[..., None], torch.linalg.cholesky(precision))[..., 0]

    torch.testing.assert_close(segments(frames, alignment).values[0], dense(), atol=1e-3, rtol=1e-3)
    own, other = medians([lambda: segments(frames, alignment), dense], 3)
    clips = as_batch(random_frames(ubm, 64 * 300).view(64, 300, -1))
    aligned, totals = ubm(clips), model.new_totals()
    (e_step,) = medians([lambda: model.accumulate(totals, clips, aligned)], 2)
    (m_step,) = medians([lambda: model.update(totals)], 1)
    return {
        "segment_ivectors_vs_dense": other / own,
        "segment_ivectors_times_real_time": 30 / own,
        "segment_posteriors_per_frame": float((posteriors > 0).sum(1).float().mean()),
        "t_matrix_e_step_clips_per_second": len(clips) / e_step,
        "t_matrix_m_step_seconds": m_step,
    }


def front_ends(paths: list[str], device: torch.device) -> dict:
    waveforms = [torch.from_numpy(read(Source(path), 16_000)).to(device) for path in paths]
    seconds = sum(map(len, waveforms)) / 16_000
    found = {"decoding": seconds / medians([lambda: [read(Source(path), 16_000) for path in paths]], 3)[0]}
    for kind in ("cepstra", "rasta_plp", "fdlp", "energy_detector", "sohn_detector", "silero_detector"):
        stage = stage_class(kind)(Context((Spec(1, 16_000),)))
        stage(Batch.of_waveforms(waveforms[:1], 16_000))
        found[kind] = (
            seconds / medians([lambda s=stage: [s(Batch.of_waveforms([w], 16_000)) for w in waveforms]], 1)[0]
        )
    return {"times_real_time": found}


def encoder(device: torch.device) -> dict:
    """Each precision's rate on 10 s, and the share of its own plain product's rate that this is."""
    model_name, seconds = "openai/whisper-small", 10
    audio = Batch.of_waveforms([0.05 * torch.randn(seconds * RATE, device=device)], RATE)
    found = {}
    for precision in ("int8", "auto") if device.type == "cpu" else ("auto",):
        stage = Whisper(Context((Spec(1, RATE),)), model=model_name, precision=precision, padding="summary")
        stage(audio)
        model, width = stage.loaded(device), stage.config.width
        tokens = model.tokens_of(audio.values[0, :, 0], "summary").values.shape[1]
        layer = model.make_linear("encoder.layers.0.fc1")
        rows = torch.randn(tokens, width, device=device)
        levels = torch.randint(-127, 128, (tokens, width), dtype=torch.int8)

        def plain(layer: Callable = layer, rows: torch.Tensor = rows, levels: torch.Tensor = levels) -> None:
            for _ in range(20):
                if isinstance(layer, IntegerLinear):
                    onednn.integer_linear(levels, layer.packed, layer.steps)
                else:
                    layer(rows)

        own, twenty = medians([lambda stage=stage: stage(audio), plain], 5)
        plain_rate = 20 * 2 * tokens * 4 * width**2 / twenty
        operations = stage.config.encoder_layers * 2 * tokens * (12 * width**2 + 2 * tokens * width)
        found[precision] = {
            "times_real_time": seconds / own,
            "plain_product_gops": plain_rate / 1e9,
            "share_of_plain_product": operations / own / plain_rate,
        }
    return {"encoder": found}


def networks(runs: Path) -> dict:
    """From the runs that benchmarks/results.py left."""
    found = {}
    for path in sorted(runs.glob("*/training.json")):
        stages = [
            stage
            for stage in json.loads(path.read_text())["stages"]
            if stage["history"] and "waiting_seconds" in stage["history"][0]
        ]
        if stages and "_" not in path.parent.name:
            speech, waiting, total = (
                sum(r[name] for r in stages[-1]["history"])
                for name in ("speech_seconds", "waiting_seconds", "seconds")
            )
            found[path.parent.name] = {
                "times_real_time": speech / total,
                "share_waiting_for_data": waiting / total,
            }
    return {"network_training": found}


if __name__ == "__main__":
    parts = ["ubm", "full_ubm", "ivectors", "front_ends", "encoder", "networks"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--device", default="auto")
    parser.add_argument(
        "--manifest", default=Path(os.environ.get("LID_SHARED", "../shared")) / "speech" / "world.tsv"
    )
    parser.add_argument("--clips", type=int, default=12, help="test clips, evenly spaced")
    parser.add_argument("--runs", type=Path, default=Path("runs/results"))
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    device, clips = pick_device(options.device), []
    if Path(options.manifest).exists():
        test = read_corpus(options.manifest).split("test")
        clips = test["path"][:: max(1, len(test) // options.clips)][: options.clips]
    else:
        print(
            f"{options.manifest} is absent, so nothing is measured on speech. Pass --manifest.",
            file=sys.stderr,
        )
    work = {
        "ubm": lambda: ubm_em(device),
        "full_ubm": lambda: full_ubm(device),
        "ivectors": lambda: ivectors(device),
        "front_ends": lambda: front_ends(clips, device) if clips else {},
        "encoder": lambda: encoder(device),
        "networks": lambda: networks(options.runs),
    }
    results = {"device": str(device), "threads": torch.get_num_threads()}
    with torch.no_grad(), full_precision(device), warnings.catch_warnings(action="ignore"):
        for part in options.only:
            torch.manual_seed(0)
            results |= work[part]()
    results = json.loads(json.dumps(results), parse_float=lambda text: float(f"{float(text):.3g}"))
    print(
        json.dumps(results)
        if options.json
        else "\n".join(f"{name}: {value}" for name, value in results.items())
    )
