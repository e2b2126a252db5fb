"""The timeline of a recording.

1. Coarse windows cover the speech. Fine ones are added where those doubt or disagree.
2. Languages are taken up one by one, as long as each makes the best path better by enough.
3. Short windows tell languages apart better than they name them. So each language's audio is joined and
   named as one clip, with its review, and the path is found again among those names.
4. A long turn that its windows doubt is named on its own too: it may be a neighbour of the name that it has.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from lid.audio.waveform import MIN_SPEECH_SECONDS
from lid.recognise.decision import Decider
from lid.recognise.engine import Description
from lid.recognise.options import Turns
from lid.recognise.reading import Reader
from lid.recognise.result import Result, Span
from lid.recognise.review import Review
from lid.recognise.timeline.naming import Name, Namer
from lid.recognise.timeline.paths import Steps, best_path, best_totals, without_short_turns
from lid.recognise.timeline.windows import Stretch, Window, Windows

_MAX_CANDIDATES = 12  # languages that the search tries
_MAX_RENAMED = 24  # turns that are scored on their own, the most doubtful first
_MIN_REFINED = 15  # coarse windows, so that a minute is refined in one go
_COARSE_SWITCH_COST = 5.0
_JOINED_PAUSE_SECONDS = 0.5  # a longer one is left out of the audio that names a language
_BASE_TURN_SECONDS = 2.0  # a longer ``min_turn`` makes changes dearer in proportion


async def with_timeline(
    whole: Result,
    reader: Reader,
    model: Description,
    decider: Decider,
    options: Turns,
    review: Review,
) -> Result:
    """``whole`` is the answer for the recording as one. That of the result is the language spoken longest."""
    windows = Windows(reader, model)
    coarse = await windows.coarse(options.coarse_seconds) if whole.speech_seconds else []
    if not coarse:
        return replace(whole, timeline=[])
    search = _Search(windows, coarse, Namer(decider, options, review), decider, options)
    doubtful = search.doubtful()
    first = max(_MIN_REFINED, round(options.first_share * len(coarse)))
    await search.refine(doubtful[:first])
    names = await search.languages()
    if len(names) > 1 and await search.refine(search.worth_refining(names, doubtful)):
        names = await search.languages()
    return await search.result(names, whole)


class _Search:
    def __init__(
        self, windows: Windows, coarse: list[Window], namer: Namer, decider: Decider, options: Turns
    ) -> None:
        self._windows = windows
        self._namer = namer
        self._coarse = coarse
        self._fine: list[Window] = []
        self._refined: set[float] = set()  # the starts of the coarse windows that have fine ones
        self._decider = decider
        self._states = cache(lambda window: decider.states(window.scores))
        self._options = options
        self._steps = Steps.of(windows.speech)
        calm = max(1.0, options.min_turn / _BASE_TURN_SECONDS)
        self._switch_costs = calm * options.switch_cost * (1 - options.pause_discount * self._steps.pauses)

    def doubtful(self) -> list[Window]:
        """The coarse windows that may hold a change: first those that are surest of another language."""
        posteriors = self._log_posteriors(self._coarse)
        evidence = np.maximum(posteriors, -self._options.most_evidence)
        path = best_path(evidence, np.full(len(evidence), _COARSE_SWITCH_COST))
        own = posteriors[np.arange(len(path)), path]
        urgency = np.where(own < np.log(self._options.doubt), np.exp(posteriors.max(1)) - np.exp(own) + 1, 0)
        changes = np.flatnonzero(np.diff(path))
        urgency[changes] = urgency[changes + 1] = 3
        # A turn in one window may begin or end in the next.
        disagrees = np.convolve(posteriors.argmax(1) != path, [1, 1, 1])[1:-1] > 0
        urgency = np.maximum(urgency, disagrees / 2)
        return [self._coarse[at] for at in np.argsort(-urgency, kind="stable") if urgency[at]]

    def worth_refining(self, names: list[Name], doubtful: list[Window]) -> list[Window]:
        """The coarse windows near a change, where short turns hide; in a mixture, the ``doubtful`` too."""
        path = self._path([name.state for name in names])
        changes = self._steps.starts[np.flatnonzero(np.diff(path)) + 1]
        reach = self._options.near_seconds
        near = [
            window
            for window in self._coarse
            if np.ptp(np.searchsorted(changes, (window.start - reach, window.end + reach)))
        ]
        seconds = self._seconds(path, len(names))
        is_mixed = 1 - seconds.max() / seconds.sum() >= self._options.mixed_share
        return [*doubtful, *near] if is_mixed else near

    async def refine(self, coarse: Sequence[Window]) -> bool:
        """Add fine windows with their middles in those. False if they all had some already."""
        doubtful = {window.start: window for window in coarse if window.start not in self._refined}.values()
        self._refined.update(window.start for window in doubtful)
        hop = self._options.fine_hop_seconds
        half = self._options.fine_seconds / 2
        middles = sorted(
            middle
            for window in doubtful
            for middle in np.arange(window.start + hop / 2, window.end, hop).tolist()
        )
        self._fine += await self._windows.at([(max(0.0, middle - half), middle + half) for middle in middles])
        return bool(doubtful)

    async def languages(self) -> list[Name]:
        """Those that are spoken, the longest first."""
        states = self._worth_their_cost()
        if len(states) == 1:
            return [Name(states[0])]
        path = self._path(states)
        spoken = [number for number in np.argsort(-self._seconds(path, len(states))) if number in path]
        names: list[Name] = []
        for joined in await self._windows.joined([self._sample(path == number) for number in spoken]):
            if name := await self._namer.name(
                joined, [name.state for name in names], self._options.names_apart
            ):
                names.append(name)
        return names or [Name(states[0])]

    async def result(self, names: list[Name], whole: Result) -> Result:
        """The spans among ``names``, each language's share, and the answer that follows from them."""
        states = [name.state for name in names]
        path = self._path(states)
        among_names = np.exp(_normalised(self._evidence(states, among_all=False)))[np.arange(len(path)), path]
        for turn, name in await self._renamed_turns(states, path):
            if name.state not in states:
                names = [*names, name]
                states.append(name.state)
            path[turn] = states.index(name.state)
            among_names[turn] = 1
        seconds = self._seconds(path, len(states))
        whole = replace(whole, warnings=[])  # the one warning so far asks for a timeline
        if np.count_nonzero(seconds) == 1:  # all of its audio has been named already
            spans = self._spans(
                np.zeros_like(path), [whole.language], np.full(len(path), whole.probability or 0.0)
            )
            return replace(whole, timeline=spans, shares={whole.language: 1.0} if whole.language else {})
        answers = [name.answer or whole for name in names]
        labels = [self._decider.labels[state] for state in states]
        of_name = np.array([answer.probability or 0.0 for answer in answers])
        spans = self._spans(path, labels, among_names * of_name[path])
        longest_first = [number for number in np.argsort(-seconds, kind="stable") if seconds[number]]
        shares = {
            label: round(float(seconds[at] / seconds.sum()), 4)
            for at in longest_first
            if (label := labels[at])
        }
        # A mixture of known languages is never unknown, even beside a longer part that is.
        longest = labels.index(next(iter(shares))) if len(shares) > 1 else longest_first[0]
        answer = answers[longest]
        heard = whole.speech_seconds
        return replace(answer, speech_seconds=heard, heard_seconds=heard, timeline=spans, shares=shares)

    async def _renamed_turns(self, states: list[int], path: np.ndarray) -> list[tuple[range, Name]]:
        """The long and doubtful turns that clearly get another name when each is scored as one clip."""
        if len(states) == 1:
            return []
        options, seconds = self._options, self._steps.seconds
        steps = np.arange(len(path))
        own = self._evidence(states, among_all=True)[steps, path]
        turns = sorted(self._steps.runs(path, options.max_pause_seconds), key=lambda run: seconds[run].sum())
        longest = {path[turn.start]: turn for turn in turns}.values()  # these gave the names
        long = [
            run for run in turns if run not in longest and seconds[run].sum() >= options.long_turn_seconds
        ]
        doubtful = [turn for turn in long if own[turn].mean() < np.log(options.doubt)]
        if not doubtful:
            return []
        tried = sorted(doubtful, key=lambda turn: own[turn].mean())[:_MAX_RENAMED]
        scored = await self._windows.joined([self._sample(np.isin(steps, turn)) for turn in tried])
        return [
            (turn, name)
            for turn, part in zip(tried, scored)
            if (name := await self._namer.name(part, [states[path[turn.start]]], options.long_turn_apart))
        ]

    def _worth_their_cost(self) -> list[int]:
        """States, each of which made the best path better by more than a language costs."""
        windows = [*self._coarse, *self._fine]
        candidates = np.argsort(-np.exp(self._log_posteriors(windows)).sum(0))[:_MAX_CANDIDATES]
        evidence = self._evidence(candidates.tolist(), among_all=True) * self._steps.seconds[:, None]
        chosen = [int(evidence.sum(0).argmax())]
        worth = evidence[:, chosen].sum()
        options = self._options
        is_listed = self._decider.is_listed & (candidates < len(self._decider.names))
        costs = np.where(is_listed, options.listed_language_cost, options.language_cost)
        costs += options.language_cost_a_second * self._steps.seconds.sum()
        while others := [number for number in range(len(candidates)) if number not in chosen]:
            totals = best_totals(evidence[:, [[*chosen, other] for other in others]], self._switch_costs)
            best = int((totals - costs[others]).argmax())
            if totals[best] - worth <= costs[others[best]]:
                break
            chosen.append(others[best])
            worth = totals[best]
        return candidates[chosen].tolist()

    def _path(self, states: list[int]) -> np.ndarray:
        """(steps,): places in ``states``."""
        evidence = self._evidence(states, among_all=False) * self._steps.seconds[:, None]
        path = best_path(evidence, self._switch_costs)
        return without_short_turns(path, evidence, self._steps.seconds, self._options.min_turn)

    def _evidence(self, states: list[int], among_all: bool) -> np.ndarray:
        """(steps, states): floored log posteriors, from the fine windows where there are some."""
        evidence = np.zeros((len(self._steps.starts), len(states)), np.float32)
        for windows in filter(None, (self._coarse, self._fine)):
            values = self._log_posteriors(windows)[:, states]
            values = values if among_all else _normalised(values)
            spread = self._steps.spread(windows, np.maximum(values, -self._options.most_evidence))
            evidence = np.where(np.isnan(spread), evidence, spread)
        return evidence

    def _log_posteriors(self, windows: Sequence[Window]) -> np.ndarray:
        scores = np.stack([*map(self._states, windows)])
        if self._decider.is_listed:
            scores[:, len(self._decider.names) :] -= self._options.unlisted_handicap
        return _normalised(scores)

    def _seconds(self, path: np.ndarray, states: int) -> np.ndarray:
        return np.bincount(path, self._steps.seconds, states)

    def _sample(self, chosen: np.ndarray) -> list[Stretch]:
        """The audio that names the ``chosen`` (steps,) steps: the middles of their longest stretches."""
        stretches = self._steps.stretches(chosen, _JOINED_PAUSE_SECONDS)
        left = self._options.naming_seconds
        sample = []
        for start, end in sorted(stretches, key=lambda stretch: stretch[0] - stretch[1]):
            if left < MIN_SPEECH_SECONDS:
                break
            spare = max(0.0, end - start - left) / 2
            sample.append((start + spare, end - spare))
            left -= end - start
        return sorted(sample)

    def _spans(self, path: np.ndarray, labels: Sequence[str | None], probabilities: np.ndarray) -> list[Span]:
        steps = self._steps
        spans: list[Span] = []
        for run in steps.runs(path, self._options.max_pause_seconds):
            label = labels[path[run.start]]
            start, end = round(float(steps.starts[run.start]), 2), round(float(steps.ends[run.stop - 1]), 2)
            start = max(start, spans[-1].end) if spans else start
            probability = round(float(probabilities[run.start : run.stop].mean()), 4) if label else None
            if end > start:
                spans.append(Span(start, end, label, probability))
        return spans


def _normalised(scores: np.ndarray) -> np.ndarray:
    """Log posteriors over the last axis."""
    return scores - np.logaddexp.reduce(scores, axis=-1, keepdims=True)
