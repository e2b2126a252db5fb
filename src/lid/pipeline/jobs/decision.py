"""What ``lid identify`` would answer for each row of a corpus."""

from dataclasses import replace
from typing import Any

from pydantic import BaseModel, ConfigDict, NonNegativeInt

from lid.core.chain import Chain
from lid.corpora.corpus import Corpus
from lid.data.view import View
from lid.engines.pytorch import TorchEngine
from lid.evaluation.decisions import Decisions
from lid.pipeline import ranks
from lid.pipeline.jobs.scoring import Scorer
from lid.recognise.decision import Decider
from lid.recognise.recogniser import Recogniser
from lid.recognise.result import Result
from lid.support.console import progress


class Choices(BaseModel):
    """Those of ``Recogniser.identify``."""

    model_config = ConfigDict(frozen=True)

    languages: tuple[str, ...] | str | None = None
    prior: str | dict[str, float] | None = None
    force: bool = False
    min_probability: float | None = None
    listen: str | float | None = None
    channel: NonNegativeInt | None = None
    track: NonNegativeInt | None = None
    words: bool = True

    def given(self) -> dict[str, Any]:
        """The ones that are set."""
        return self.model_dump(mode="json", include=set(Choices.model_fields), exclude_defaults=True)


def check_choices(chain: Chain, choices: Choices) -> None:
    """Refuse a mistake before any audio is read."""
    list(Recogniser(TorchEngine(chain)).identify_many([], **choices.given()))


def decide(scorer: Scorer, corpus: Corpus, choices: Choices) -> Decisions:
    """Every rank calls this. Where the whole recording decides, the cached scores serve."""
    view = View("test", corpus)
    model = Recogniser(TorchEngine(scorer.chain))
    picks_a_part = choices.channel is not None or choices.track is not None
    if model.budget(choices.listen) or model.checks_words or picks_a_part:
        results = _identified(scorer.chain, view, choices)
    else:
        decider = Decider(
            model.engine.describe(), choices.languages, choices.prior, choices.force, choices.min_probability
        )
        rows = zip(
            scorer.vectors("scores", view),
            scorer.speech_seconds(view).tolist(),
            scorer.extractor.survey(scorer.chain, view).errors,
        )
        results = [
            Result(error=error) if error else _lean(decider.final(decider.result(scores, seconds)))
            for scores, seconds, error in rows
        ]
    return Decisions(corpus["id"], corpus["language"], results)


def _identified(chain: Chain, view: View, choices: Choices) -> list[Result]:
    """The ranks take the rows in turn."""
    sources = view.sources[ranks.rank() :: ranks.count()]
    own = []
    with ranks.together(), progress("identifying", len(sources)) as advance:
        for result in Recogniser(TorchEngine(chain)).identify_many(sources, **choices.given()):
            own.append(_lean(result))
            advance(1)
    by_rank = ranks.gathered(own)
    return [by_rank[row % len(by_rank)][row // len(by_rank)] for row in range(len(view.sources))]


def _lean(result: Result) -> Result:
    return replace(result, probabilities={}, log_likelihoods={})
