"""The UBM and its supervector. Their stages work on sparse lists of frames, and the graph on dense ones."""

from collections.abc import Sequence

import torch

from lid.core.batch import Batch
from lid.core.stage import MAIN
from lid.export.program import Program, Steps
from lid.stages.ivector.gmm import Ubm
from lid.stages.ivector.supervector import Supervector


def add_ubm(program: Program, stage: Ubm, inputs: Sequence[Steps], wanted: Sequence[str]) -> dict[str, Steps]:
    """``Ubm.forward``."""
    coefficients = stage.coefficients()

    def aligned(frames: Batch) -> dict[str, Batch]:
        log_densities = stage.expanded(frames.values[0]) @ coefficients
        return {MAIN: frames.with_values(stage.alignment(log_densities)[None])}

    return program.apply(aligned, inputs, wanted)


def add_supervector(
    program: Program, stage: Supervector, inputs: Sequence[Steps], wanted: Sequence[str]
) -> dict[str, Steps]:
    """``Supervector.forward``."""
    background = stage.background

    def shifts(frames: Batch, alignment: Batch) -> dict[str, Batch]:
        units, kept = alignment.values.chunk(2, dim=2)
        posteriors = (kept[..., None] * (units[..., None] == torch.arange(background.units))).sum(2)
        zeroth = posteriors.sum(1)
        centred = posteriors.mT @ frames.values - zeroth[..., None] * background.means
        return {MAIN: frames.with_vectors(stage.shifts(zeroth, centred * background.whiteners))}

    return program.apply(shifts, inputs, wanted)
