"""The tables and the picture of claims.py."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pages import table

from lid.evaluation.metrics import BETAS
from lid.evaluation.report import formatted
from lid.evaluation.run import Run

RESAMPLES = 5000
CLEAN = "clean"
METRICS = {"accuracy": "Accuracy", "cprimary": "`cprimary`", "eer": "EER"}
# REL's Table IV: its Cavg, which is our cprimary, averaged over noise at 5 to 20 dB on the first half.
PAPER_COST = {
    "i-lda-svm": 0.49,
    "x-lda-svm": 0.60,
    "lstm": 0.46,
    "dnn-attention": 0.44,
    "i-blstm": 0.42,
    "x-blstm": 0.35,
    "hgru": 0.50,
    "x-post": 0.40,
    "x-blstm-e2e": 0.40,
}


class Weights(NamedTuple):
    """One clip's weights (steps,) at their times."""

    times: np.ndarray
    values: np.ndarray


def figures_by_condition(run: Run) -> dict[str, dict[str, float]]:
    metrics = {CLEAN: run.metrics, **run.metrics["conditions"]}
    return {name: {metric: found[metric] for metric in METRICS} for name, found in metrics.items()}


def trial_differences(run: Run, control: Run) -> dict[str, list[float]]:
    """Each trial's cost less its control's: clean, under the heaviest partial noise, and long."""
    conditions = run.metrics["conditions"]  # in the order of the experiment
    heaviest = [name for name in conditions if name.startswith("partial")][-1]
    long = [name for name in conditions if name.startswith("long")]

    def costs(of: Run, condition: str) -> np.ndarray:
        trials = _under(of, condition).trials
        return np.mean([trials.trial_costs(beta) for beta in BETAS], axis=0)

    return {name: (costs(run, name) - costs(control, name)).tolist() for name in (CLEAN, heaviest, *long)}


def over_seeds(seeds: list[dict], run: Run) -> dict:
    """A system's record from those of its ``seeds``. Any ``run`` of the same trials says whose they are."""
    first = seeds[0]
    figures = {
        name: {metric: np.mean([seed["figures"][name][metric] for seed in seeds]) for metric in METRICS}
        for name in first["figures"]
    }
    weights = {level: np.mean([seed["weights"][level] for seed in seeds]) for level in first["weights"]}
    differences = {
        name: paired_costs(np.array([seed["differences"][name] for seed in seeds]), run, name)
        for name in first["differences"]
    }
    return first | {"seeds": len(seeds), "figures": figures, "weights": weights, "differences": differences}


def _under(run: Run, condition: str) -> Run:
    return run.under(None if condition == CLEAN else condition)


@dataclass
class Results:
    """The record of each system. A control's also holds its system's ``differences`` from it."""

    records: dict[str, dict]

    def conditions(self, prefix: str) -> list[str]:
        return [name for name in next(iter(self.records.values()))["figures"] if name.startswith(prefix)]

    def mean(self, system: str, metric: str, conditions: list[str]) -> float:
        """Over the seeds and the conditions."""
        return float(np.mean([self.records[system]["figures"][name][metric] for name in conditions]))


def paired_costs(differences: np.ndarray, run: Run, condition: str) -> dict[str, list[float]]:
    """From ``differences`` (seeds, trials): each seed's cprimary less its control's, and their 95% interval.

    All seeds meet the same draws of speakers. A language's long recordings share clips, so there whole
    languages are drawn.
    """
    run = _under(run, condition)
    units = run.column("language") if condition.startswith("long") else run.speakers
    names, unit = np.unique(units, return_inverse=True)
    draws = np.random.default_rng(0).multinomial(len(names), np.full(len(names), 1 / len(names)), RESAMPLES)
    resampled = [run.trials.balanced(counts[unit].astype(float)) @ differences.mean(0) for counts in draws]
    by_seed = differences @ run.trials.balanced(np.ones(len(unit)))
    return {"by_seed": by_seed.tolist(), "interval": np.percentile(resampled, [2.5, 97.5]).tolist()}


def audio(condition: str) -> str:
    """A condition's name in a table."""
    if condition == CLEAN:
        return condition
    if condition.startswith("long"):
        return f"long, {condition.removeprefix('long_').removesuffix('s')} s"
    return f"{condition.removeprefix('partial_noise_').removesuffix('db')} dB".replace("-", "−")


def label(system: str) -> str:
    name, _, control = system.partition(" ")
    return f"`{name}`, {control.rpartition('=')[2]}" if control else f"`{name}`"


def against_controls(results: Results, kinds: tuple[str, ...] = ("mean", "stats", "even")) -> str:
    """On clean speech, under the heaviest partial noise, and on the long recordings."""
    rows = []
    for control in [system for system in results.records if system.rpartition("=")[2] in kinds]:
        system = control.split()[0]
        for condition, found in results.records[control]["differences"].items():
            by_seed = np.array(found["by_seed"])
            low, high = found["interval"]
            control_cost = results.mean(control, "cprimary", [condition])
            # Not the system's own record: a control finished on another machine met another training of it.
            system_cost = control_cost + by_seed.mean()
            costs = [formatted(system_cost), formatted(control_cost)]
            difference = f"{by_seed.mean():+.3f} ({low:+.3f} to {high:+.3f})"
            seeds = ", ".join(f"{value:+.3f}" for value in by_seed)
            verdict = "**better**" if high < 0 else "worse" if low > 0 else "not shown"
            kind = control.rpartition("=")[2]
            rows.append([label(system), kind, audio(condition), *costs, difference, seeds, verdict])
    header = ["System", "Control", "Audio", "`cprimary`", "Control's", "Difference", "By seed", "Verdict"]
    return table(header, rows)


def as_table_four(results: Results) -> str:
    """Each metric at each level of partial noise, then the cost saved on the LDA-SVM, here and in REL."""
    systems = list(results.records)
    levels = results.conditions("partial")[::-1]
    lines = {audio(name): [name] for name in levels} | {"Average": levels, CLEAN: [CLEAN]}
    rows = []
    for metric, title in METRICS.items():
        rows.append([f"**{title}**", *[""] * len(systems)])
        for line, conditions in lines.items():
            rows.append(
                [line, *(formatted(results.mean(name, metric, conditions), metric) for name in systems)]
            )
    here = {name: results.mean(name, "cprimary", levels) for name in systems}
    if "i-lda-svm" in here:
        rows.append(["**Cost saved on the LDA-SVM**", *[""] * len(systems)])
        for line, costs in (("Here", here), ("REL", PAPER_COST)):
            rows.append([line, *(saving(name, costs) for name in systems)])
    return table(["SNR", *map(label, systems)], rows)


def saving(system: str, costs: dict[str, float]) -> str:
    """An x-vector system is set against x-lda-svm, and any other against i-lda-svm."""
    baseline = "x-lda-svm" if system.startswith("x-") else "i-lda-svm"
    if system == baseline or not {system, baseline} <= costs.keys():
        return ""
    return f"{1 - costs[system] / costs[baseline]:+.0%}"


def weight_on_noise(results: Results) -> str:
    """The mean over the seeds, for the systems that have weights of their own."""
    levels = results.conditions("partial")
    rows = [
        [label(name), *(f"{record['weights'][level]:.2f}" for level in levels)]
        for name, record in results.records.items()
        if " " not in name and record["weights"]
    ]
    return table(["System", *map(audio, levels)], rows)


def sections(results: Results) -> dict[str, str]:
    """The detailed tables by title, each under what it shows."""
    saved = (
        '"Cost saved" is the fall in `cprimary`, averaged over the noise levels, from the LDA-SVM on the '
        "same vectors. REL's is for noise at 5 to 20 dB on the first half of 10 s."
    )
    weight = "The mean weight of the noisy stretch, over that of the same stretch when the clip is clean."
    return {
        "Against the controls": against_controls(results),
        "In the form of REL's Table IV": f"{saved}\n\n{as_table_four(results)}",
        "Where the weight goes": f"{weight}\n\n{weight_on_noise(results)}",
    }


def draw(
    path: Path, waveform: np.ndarray, sample_rate: int, noisy: np.ndarray, curves: dict[str, list]
) -> None:
    """A spectrogram, and below it each system's times and weights, clean and under the noise."""
    from matplotlib.figure import Figure

    seconds = len(waveform) / sample_rate
    figure = Figure(figsize=(8, 1.5 + 1.4 * len(curves)), layout="constrained")
    top, *panels = figure.subplots(1 + len(curves), sharex=True)
    power, *_, image = top.specgram(waveform, NFFT=400, Fs=sample_rate, noverlap=240, cmap="magma")
    loudest = 10 * np.log10(power.max())
    image.set_clim(loudest - 70, loudest)
    top.set(ylabel="Hz", xlim=(0, seconds), ylim=(0, 4000))
    places = (np.arange(len(noisy)) + 0.5) / len(noisy) * seconds
    for axes, (system, (clean, under_noise)) in zip(panels, curves.items()):
        whole_height = axes.get_xaxis_transform()
        axes.fill_between(places, 0, 1, where=noisy, transform=whole_height, color="0.9", label="noise")
        axes.plot(*clean, "--o", color="0.4", markersize=2.5, linewidth=1, label="clean clip")
        axes.plot(*under_noise, "-o", color="#0072b2", markersize=3, label="with the noise")
        axes.set(ylabel=system, ylim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel("Seconds")
    figure.supylabel("Attention (1 is even)", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
