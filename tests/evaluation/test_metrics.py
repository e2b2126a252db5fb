import json
from itertools import combinations

import numpy as np
import pytest
from builders import shared
from hypothesis import given
from hypothesis import strategies as st

from lid.cli.main import main
from lid.evaluation.bootstrap import intervals, paired_difference
from lid.evaluation.metrics import Trials


def random_trials(seed, count=40, classes=4, strength=1.5):
    random = np.random.default_rng(seed)
    labels = np.concatenate([np.arange(classes), random.integers(classes, size=count - classes)])
    return Trials(strength * np.eye(classes)[labels] + random.normal(size=(count, classes)), labels)


@pytest.mark.parametrize("name", ["closed-set", "open-set"])
def test_costs_equal_the_independent_scorers(name, tmp_path):
    folder = shared("scoring", name)
    files = [f"{path.stem}={path}" for path in folder.glob("*.tsv")]
    assert main(["evaluate", *files, "resamples=20", f"output_dir={tmp_path}"]) == 0
    found = json.loads((tmp_path / "metrics.json").read_text())
    for metric, expected in json.loads((folder / "expected.json").read_text()).items():
        assert found[metric] == pytest.approx(expected, abs=2e-4), metric


@given(st.integers(0, 999))
def test_actual_and_minimum_costs_equal_a_loop(seed):
    trials = random_trials(seed, count=16)
    likelihoods = np.exp(trials.scores)
    llr = np.log(likelihoods / ((likelihoods.sum(1, keepdims=True) - likelihoods) / 3))

    def cost(beta, threshold):
        rates = np.array([(llr[trials.labels == true] > threshold).mean(0) for true in range(4)])
        return np.mean([1 - rates[t, t] + beta / 3 * (rates[:, t].sum() - rates[t, t]) for t in range(4)])

    found = trials.metrics()
    for beta in (1, 9):
        assert found[f"cost_beta{beta}"] == pytest.approx(cost(beta, np.log(beta)))
        assert found[f"min_cost_beta{beta}"] == pytest.approx(min(cost(beta, t) for t in [-99, *llr.ravel()]))
    assert np.mean([language["cprimary"] for language in trials.by_language().values()]) == pytest.approx(
        found["cprimary"]
    )


@given(st.integers(0, 999))
def test_metrics_ignore_row_offsets_and_column_order_and_weights_are_repeats(seed):
    trials, random = random_trials(seed), np.random.default_rng(seed)
    order, weights = random.permutation(4), random.integers(1, 4, 40)
    moved = (trials.scores + 1000 * random.normal(size=(40, 1)))[:, order]
    repeated = Trials(moved.repeat(weights, 0), np.argsort(order)[trials.labels].repeat(weights))
    assert repeated.metrics() == pytest.approx(trials.metrics(weights))


def test_knowing_nothing_and_knowing_everything():
    labels = np.arange(8) % 4
    flat, perfect = (Trials(strength * np.eye(4)[labels], labels).metrics() for strength in (0, 1e4))
    assert [flat[name] for name in ("accuracy", "cross_entropy", "cprimary", "eer")] == pytest.approx(
        [0, 2, 1, 0.5]
    )
    assert [perfect[name] for name in ("accuracy", "cross_entropy", "cprimary", "eer")] == pytest.approx(
        [1, 0, 0, 0]
    )


def test_pair_cost_equals_a_loop():
    trials, pairs = random_trials(0, 200, 5), []
    for a, b in combinations(range(5), 2):
        llr = trials.scores[:, a] - trials.scores[:, b]
        costs = [
            ((llr[trials.labels == a] <= t).mean() + (llr[trials.labels == b] > t).mean()) / 2
            for t in (0, *llr)
        ]
        pairs.append((min(costs), costs[0]))
    least, actual = np.mean(sorted(pairs)[-5:], 0)
    assert trials.pair_costs() == pytest.approx({"pair_cost": actual, "min_pair_cost": least})


def test_intervals_match_the_binomial_and_widen_with_repeated_speakers():
    trials = random_trials(0, 400)
    accuracy = trials.metrics()["accuracy"]
    low, high = intervals(trials, [*map(str, range(400))], 300)["accuracy"]
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(accuracy * (1 - accuracy) / 400), rel=0.15)
    copies = Trials(trials.scores.repeat(4, 0), trials.labels.repeat(4))
    assert intervals(copies, [str(n // 4) for n in range(1600)], 300)["accuracy"] == pytest.approx(
        [low, high]
    )


def test_a_paired_comparison_tells_a_real_difference_from_none():
    weak, strong, speakers = (
        random_trials(0, 300),
        random_trials(0, 300, strength=2.0),
        [*map(str, range(300))],
    )
    assert paired_difference(weak, strong, speakers, 100)["accuracy"]["differs"]
    assert not any(found["differs"] for found in paired_difference(weak, weak, speakers, 100).values())
