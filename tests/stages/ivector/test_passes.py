"""EM as a GPU runs it: in blocks that are kept between passes, with no waiting, and in half precision."""

import numpy as np
import pytest
import torch
from builders import InMemory, context, sequences
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from scipy.stats import norm
from waits import counting_waits

from lid.core.stage import MAIN, Context, Spec
from lid.data.blocks import Blocks
from lid.numerics.cholesky import cholesky, solve
from lid.stages.ivector import gmm, tensor_cores
from lid.stages.ivector.gmm import VARIANCE_FLOOR, Ubm, floored_covariances
from lid.stages.ivector.joint import JointSubspace
from lid.stages.ivector.multinomial import MultinomialSubspace, Occupancy
from lid.stages.ivector.packed import pack
from lid.stages.ivector.total_variability import TotalVariability

DEVICE = torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")
FRAMES = Spec(5, 100)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=8), st.integers(1, 12), st.integers(0, 500))
def test_blocks_hold_the_rows_in_order_and_are_kept_only_if_all_fit(sizes, size, room):
    numbers = torch.arange(sum(sizes))
    reads = []

    def batches():
        reads.append(1)
        yield from ((part, -part) for part in numbers.split(sizes))

    blocks = Blocks(room)
    for _ in range(3):
        found = [[tensor.tolist() for tensor in block] for block in blocks(batches(), size)]
        assert found == [[part.tolist(), (-part).tolist()] for part in numbers.split(size) if len(part)]
    assert len(reads) == (1 if 2 * numbers.nbytes <= room else 3)


def started(stage, *inputs):
    stage.start(InMemory(*inputs, labels=torch.arange(len(inputs[0])) % 2))
    return stage, inputs


@pytest.mark.parametrize("kind", ["diagonal", "halves", "full", "ivector", "joint", "multinomial"])
def test_an_e_step_reads_nothing_back(kind):
    frames = sequences([torch.randn(steps, 5) for steps in range(40, 52)], 100)
    covariance = "full" if kind == "full" else "diagonal"
    stage, inputs = started(Ubm(context(FRAMES), components=4, covariance=covariance), frames)
    stage.on_tensor_cores = kind == "halves"
    aligned = context(FRAMES, stage.specs[MAIN])
    if kind == "multinomial":
        counts = Occupancy(context(stage.specs[MAIN]))(stage(frames))
        stage, inputs = started(MultinomialSubspace(context(4), rank=2), counts)
    if kind in ("ivector", "joint"):
        stage, inputs = started(TotalVariability(aligned, rank=3), frames, stage(frames))
    if kind == "joint":
        stage, inputs = started(JointSubspace(Context(aligned.inputs, parents=(stage,))), *inputs)
    totals, rows = stage.new_totals(), stage.rows(*inputs)
    stage.add_rows(totals, *rows)
    with counting_waits() as waits:
        stage.add_rows(totals, *rows)
    assert waits == []
    assert all(total.dtype == torch.float64 and total.isfinite().all() for total in totals.values())


def awkward_mixture():
    """With a narrow component far out, and a frame further still: each overflows a plain half."""
    means = torch.randn(24, 5)
    variances = 0.05 + torch.rand(24, 5)
    means[0], variances[0] = 9.0, VARIANCE_FLOOR
    owners = torch.randint(24, (20_000,))
    frames = means[owners] + variances[owners].sqrt() * torch.randn(20_000, 5)
    frames[0, 0] = 300
    ubm = Ubm(context(FRAMES), components=24)
    weights = torch.rand(24).softmax(0)
    ubm.restore(
        {
            "centre": torch.zeros(5),
            "scale": torch.ones(5),
            "weights": weights,
            "means": means,
            "covariances": variances,
        }
    )
    return ubm, frames


def test_the_e_step_in_halves_agrees_with_scipy():
    ubm, frames = awkward_mixture()
    points = frames.double().numpy()
    densities = norm.logpdf(points[:, None], ubm.means.numpy(), ubm.covariances.sqrt().numpy()).sum(2)
    densities += ubm.weights.log().numpy()
    posteriors = softmax(densities, axis=1)
    counts = posteriors.sum(0)
    means = posteriors.T @ points / counts[:, None]
    variances = posteriors.T @ points**2 / counts[:, None] - means**2

    ubm.to(DEVICE).try_tensor_cores(frames.to(DEVICE))
    assert ubm.on_tensor_cores, ubm.notes
    totals = ubm.new_totals()
    ubm.add_in_blocks(totals, frames.to(DEVICE))
    assert ubm.update(totals) == pytest.approx(logsumexp(densities, axis=1).mean(), abs=1e-3)
    np.testing.assert_allclose(ubm.weights.cpu(), counts / counts.sum(), rtol=1e-3)
    np.testing.assert_allclose(ubm.means.cpu(), means, atol=1e-3)
    np.testing.assert_allclose(ubm.covariances.cpu()[1:], variances[1:], rtol=2e-3)


@pytest.mark.parametrize(
    ("products", "reason"),
    [
        (lambda left, right: (left.float() @ right.float()) * 1.002, "off by"),
        (lambda left, right: torch.bmm(left, right.flatten()), "RuntimeError"),
    ],
)
def test_tensor_cores_that_are_inexact_or_missing_are_not_used(products, reason, monkeypatch):
    monkeypatch.setattr(tensor_cores, "_products", products)
    ubm, frames = awkward_mixture()
    ubm.try_tensor_cores(frames[1:])
    assert not ubm.on_tensor_cores
    assert reason in ubm.notes["without_tensor_cores"]


def test_the_product_of_halves_is_one_that_torch_has():
    left, right = (torch.empty(2, 8, 8, dtype=torch.float16, device="meta") for _ in range(2))
    assert torch.ops.aten.bmm.dtype(left, right, torch.float32).dtype == torch.float32


def test_only_the_covariances_under_the_floor_are_taken_apart(monkeypatch):
    axes = torch.linalg.qr(torch.randn(6, 4, 4, dtype=torch.float64)).Q
    values = 0.01 + torch.rand(6, 4, dtype=torch.float64)
    values[1, 0], values[4, 2] = VARIANCE_FLOOR / 2, -1e-9
    sizes = []
    eigh = torch.linalg.eigh
    monkeypatch.setattr(
        gmm.torch.linalg, "eigh", lambda matrices: sizes.append(len(matrices)) or eigh(matrices)
    )
    found = floored_covariances(torch.zeros_like(values), pack(axes * values[:, None] @ axes.mT), full=True)
    torch.testing.assert_close(found, axes * values.clamp(min=VARIANCE_FLOOR)[:, None] @ axes.mT)
    assert sizes == [2]


def test_a_matrix_with_no_factor_gives_nan_and_not_a_wrong_number():
    matrices = torch.stack([torch.eye(3) * 4, torch.diag(torch.tensor([1.0, 1.0, -1.0]))])
    solved = solve(cholesky(matrices), torch.ones(2, 3))
    assert solved[0].tolist() == [0.25] * 3
    assert solved[1].isnan().all()
