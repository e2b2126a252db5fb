"""Score a corpus with a fitted chain, as it is and under test conditions."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, PositiveFloat

from lid.audio.augment import Noisy, Telephone, noise_files
from lid.core.chain import Chain, pool_pieces
from lid.data.corpus import Corpus
from lid.data.view import View
from lid.evaluation.run import Run
from lid.evaluation.score_files import Scores
from lid.pipeline.extraction import Extractor
from lid.pipeline.material import SECONDS, centre_cuts
from lid.support.console import warn
from lid.support.errors import LidError


class Conditions(BaseModel):
    """Each is applied to the waveform, before the front end. Noise needs ``noise_dir``."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    durations: tuple[PositiveFloat, ...] = ()
    noise_dir: str | None = None
    snr_db: tuple[float, ...] = (5, 10, 15, 20)
    half_snr_db: tuple[float, ...] = (5, 10, 15, 20)
    telephone: bool = False
    seed: int = 0

    def noises(self) -> tuple[str, ...]:
        paths = tuple(noise_files(self.noise_dir)) if self.noise_dir else ()
        if self.noise_dir and not paths:
            raise LidError(f"{self.noise_dir}: no recordings found. Check conditions.noise_dir.")
        return paths

    def views(self, corpus: Corpus) -> Iterator[View]:
        for seconds in self.durations:
            if len(set((cuts := centre_cuts(corpus, seconds))["language"])) > 1:
                yield View(f"{seconds:g}s", cuts)
        if paths := self.noises():
            for name, share, levels in (("noise", 1.0, self.snr_db), ("half_noise", 0.5, self.half_snr_db)):
                yield from (
                    View(f"{name}_{snr:g}db", corpus, Noisy(paths, snr, share), self.seed) for snr in levels
                )
        if self.telephone:
            yield View("telephone", corpus, Telephone())


@dataclass
class Scorer:
    chain: Chain
    extractor: Extractor

    def vectors(self, role: str, view: View) -> np.ndarray:
        """(rows, features): a role's output, pooled over each row's pieces; zeros for no speech."""
        store, speech = (
            self.extractor.store(self.chain, self.chain.roles[name], [view]) for name in (role, "speech")
        )
        values = torch.from_numpy(np.stack([store.item(number)[0][0] for number in range(len(store))]))
        seconds, rows = (torch.from_numpy(speech.index[name].copy()) for name in ("seconds", "row"))
        return pool_pieces(values, seconds, rows, len(view.corpus))[0].numpy()

    def scores(self, view: View) -> Scores:
        values = self.vectors("scores", view)
        if not np.isfinite(values).all():
            raise LidError(f"The model gave NaN or infinite scores on {view.name}. Train it again.")
        # Rounded as in the file, so that scoring the file gives the same metrics.
        return Scores(view.corpus["id"], list(self.chain.languages), values.round(6))

    def run(self, name: str, corpus: Corpus, conditions: Conditions, clusters: dict[str, str]) -> Run:
        """``corpus`` has measured durations."""
        view = View("test", corpus)
        key = {"segmentid": corpus["id"], "language": corpus["language"]}
        key |= {
            column: cells
            for column, cells in corpus.columns.items()
            if column not in ("id", "text", "language_code", SECONDS)
        }
        run = Run(name, self.scores(view), key | {"segmentid": corpus["id"]}, clusters)
        if "pairs" in self.chain.roles:
            ratios = self.vectors("pairs", view)
            run.pair_ratios = ratios.reshape(len(ratios), round(ratios.shape[1] ** 0.5), -1)
        # Posteriors that are looked up by id would ignore a cut or a distortion, and report a wrong cost.
        if not any(node.stage.keyed_by_id for node in self.chain.nodes.values()):
            run.conditions = {view.name: self.scores(view) for view in conditions.views(corpus)}
        elif any(conditions.views(corpus)):
            warn("The conditions are left out: this system reads stored posteriors, not the audio.")
        return run
