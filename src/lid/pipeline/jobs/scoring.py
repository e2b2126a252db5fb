"""Score a corpus with a fitted chain, as it is and under test conditions."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.core.chain import Chain
from lid.core.pooling import Pooling
from lid.corpora.corpus import Corpus
from lid.data.view import View
from lid.evaluation.run import Run
from lid.evaluation.score_files import Scores
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.corpus.conditions import Conditions
from lid.pipeline.corpus.durations import SECONDS
from lid.support.console import warn
from lid.support.errors import LidError

__all__ = ["Conditions", "Scorer"]

_NOT_IN_KEY = ("id", "text", "language_code", "segmentid", SECONDS)
_PIECES_AT_ONCE = 256


@dataclass
class Scorer:
    """Runs a chain over corpora, through the cache."""

    chain: Chain
    extractor: Extractor

    def references(self, role: str) -> list[str]:
        """What ``vectors`` stores for a role: the speech decisions, and then what is pooled."""
        return [self.chain.roles["speech"], *Pooling(self.chain, self.chain.roles[role]).references]

    def vectors(self, role: str, view: View) -> np.ndarray:
        """(rows, features): a role's output, pooled over each row's pieces; zeros for no speech."""
        pooling = Pooling(self.chain, self.chain.roles[role])
        speech, *stores = self.extractor.stores(self.chain, self.references(role), [view])
        described = []
        for first in range(0, len(speech), _PIECES_AT_ONCE):
            pieces = range(first, min(first + _PIECES_AT_ONCE, len(speech)))
            described.append(pooling.describe([store.batch(pieces) for store in stores]))
        seconds = torch.from_numpy(speech.index["seconds"].copy())
        rows = torch.from_numpy(speech.index["row"].copy())
        pooled, _ = pooling.pool(torch.cat(described), seconds, rows, len(view.corpus))
        return pooled.numpy()

    def speech_seconds(self, view: View) -> np.ndarray:
        """(rows,): of the pieces that hold enough speech to be scored."""
        index = self.extractor.store(self.chain, self.chain.spoken, [view]).index
        counted = np.where(index["seconds"] >= MIN_SPEECH_SECONDS, index["seconds"], 0)
        return np.bincount(index["row"], counted, len(view.corpus))

    def scores(self, view: View) -> Scores:
        """Each row's log-likelihoods, after any word check and second opinion."""
        values = self.vectors(self.chain.final_role, view)
        if not np.isfinite(values).all():
            raise LidError(f"The model gave NaN or infinite scores on {view.name}. Train it again.")
        # Rounded as in the file, so that scoring the file gives the same metrics.
        return Scores(view.corpus["id"], list(self.chain.languages), values.round(6))

    def run(self, name: str, corpus: Corpus, conditions: Conditions, clusters: dict[str, str]) -> Run:
        """The scores of a corpus with measured durations, as it is and under each condition."""
        view = View("test", corpus)
        key = {"segmentid": corpus["id"], "language": corpus["language"]}
        key |= {column: cells for column, cells in corpus.columns.items() if column not in _NOT_IN_KEY}
        run = Run(name, self.scores(view), key, clusters)
        if "pairs" in self.chain.roles:
            ratios = self.vectors("pairs", view)
            run.pair_ratios = ratios.reshape(len(ratios), math.isqrt(ratios.shape[1]), -1)
        # Posteriors that are looked up by id would ignore a cut or a distortion, and report a wrong cost.
        if not self.chain.keyed_by_id:
            run.conditions = {view.name: self.scores(view) for view in conditions.views(corpus)}
        elif any(conditions.views(corpus)):
            warn("The conditions are left out: this system reads stored posteriors, not the audio.")
        return run
