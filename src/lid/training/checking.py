"""Decoding a job's rows for their check: all before any fitting, or for a streamed job as they are needed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from lid.core.chain import Chain
from lid.corpora.corpus import Corpus
from lid.data.examples import in_turn
from lid.pipeline import ranks
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.config.settings import DataSettings
from lid.pipeline.corpus.divisions import Divisions
from lid.pipeline.corpus.opening import SHORTENED, checked_rows
from lid.pipeline.corpus.reports import RowLists
from lid.support.files import draft_folder

_FATE = "are skipped (in test, they get no answer)"
_SAMPLE_ROWS = {"train": 500, "dev": 1000}
_SAMPLE_ROWS_A_LANGUAGE = 10  # where that makes more
_SAMPLE_SECONDS = 30.0


@dataclass
class Checks:
    """The pass that checks a row also stores the outputs of ``front_end`` that will be needed of it.

    Those are ``for_training`` or ``for_scoring``. ``problems`` says by id why a row is unusable.
    """

    front_end: Chain
    for_training: set[str]
    for_scoring: set[str]
    extractor: Extractor
    data: DataSettings
    lists: RowLists
    problems: dict[str, str] = field(default_factory=dict)

    def everything(self, divisions: Divisions) -> Divisions:
        """With the outputs in the cache."""
        return self._checked(divisions, self.extractor, stores=True)

    def rows(self, corpus: Corpus) -> Corpus:
        """The usable ones, and those of the test, with their durations. No output is stored."""
        return self._checked(Divisions(corpus, corpus), self.extractor, stores=False).model

    def sample(self, corpus: Corpus, split: str, scratch: Extractor) -> Corpus:
        """The usable ones of a few rows of each language, with the outputs in the cache of ``scratch``."""
        numbers = {name: number for number, name in enumerate(sorted(set(corpus["language"])))}
        labels = np.array([numbers[name] for name in corpus["language"]])
        few = corpus.take(
            in_turn(labels, max(_SAMPLE_ROWS[split], _SAMPLE_ROWS_A_LANGUAGE * len(numbers))).tolist()
        )
        few = few.cut([0.0] * len(few), [_SAMPLE_SECONDS] * len(few)).with_columns(
            **{SHORTENED: ["yes"] * len(few)}
        )
        return self._checked(Divisions(few, few), scratch, stores=True).model

    def unreadable(self, corpus: Corpus, causes: list[str]) -> None:
        """List the rows that training could not read."""
        self.lists.unusable(corpus, causes, 1.0, "were skipped")

    @contextmanager
    def scratch(self) -> Iterator[Extractor]:
        """An extractor whose cache is removed afterwards. Every rank calls this."""
        root = self.extractor.cache.root
        with ExitStack() as stack:

            def make() -> Path:
                root.mkdir(parents=True, exist_ok=True)
                return stack.enter_context(draft_folder(root, "scratch-"))

            yield self.extractor.with_cache(Cache(ranks.on_first(make)))

    def _checked(self, divisions: Divisions, extractor: Extractor, stores: bool) -> Divisions:
        def outputs_of(split: str) -> list[str]:
            outputs = self.for_training if split == "train" and not divisions.folds else self.for_scoring
            return sorted(outputs) if stores else []

        check = partial(
            checked_rows,
            extractor=extractor,
            chain=self.front_end,
            outputs_of=outputs_of,
            lists=self.lists,
            limit=self.data.max_unusable,
            fate=_FATE,
        )
        checked = divisions.checked(check, self.data)
        self.problems |= checked.problems
        return checked
