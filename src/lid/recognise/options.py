"""The lengths and thresholds by which a recording is divided and an answer is reached."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EarlyStopping:
    """How little of a recording may decide its language. Lengths are seconds of speech.

    Attributes:
        whole_seconds: Up to this much is scored as one clip, as Whisper can, which beats any windows of it.
        window_seconds: The windows of a longer recording.
        most_seconds: No more than this is scored, however doubtful the answer.
        min_windows: The fewest that may decide. Two could both fall on a guest with another language.
        sure: The probability at which windows decide, and at which one counts as a vote.
        min_sampled_seconds: A shorter clip is scored whole at once, since a sample would save too little.
        sample_seconds: The sample from the middle of a clip, which is scored first.
        two_samples_seconds: From this length a clip may hold two languages, so each half is sampled.
        half_sample_seconds: The sample of a half.
        sure_of_sample: The probability at which the samples decide, or else the halves.
        samples_apart: Nats by which each sample must prefer its language, for the halves to be scored.
        halves_apart: The same of each half, for a warning.
        min_seek_seconds: A file at least this long is decoded only around its windows.
        excerpt_seconds: The audio that is decoded and searched for one window.
    """

    whole_seconds: float = 30.0
    window_seconds: float = 10.0
    most_seconds: float = 120.0
    min_windows: int = 3
    sure: float = 0.9
    min_sampled_seconds: float = 7.0
    sample_seconds: float = 4.0
    two_samples_seconds: float = 10.0
    half_sample_seconds: float = 3.0
    sure_of_sample: float = 0.95
    samples_apart: float = 2.0
    halves_apart: float = 4.0
    min_seek_seconds: float = 600.0
    excerpt_seconds: float = 20.0


@dataclass(frozen=True)
class Turns:
    """How a timeline is found.

    Attributes:
        coarse_seconds: The windows that cover all the speech, side by side.
        fine_seconds: The windows where the coarse ones doubt or disagree.
        fine_hop_seconds: From one of those to the next.
        doubt: A coarse window doubts where it gives the language around it less than this probability.
        first_share: Of a long recording, the share that gets fine windows until a second language is found.
        near_seconds: Once one is found, all windows this close to a change get them.
        mixed_share: So do all the doubtful ones, once other languages hold this share of the speech.
        unlisted_handicap: Nats taken from "not listed", which short windows say too often.
        most_evidence: Nats a second that one window may speak against a language.
        switch_cost: Nats that a change of language must gain.
        pause_discount: The share of that which a change in a pause is let off.
        language_cost: Nats that a further language must gain over the whole recording.
        listed_language_cost: The same for one that the user has listed.
        language_cost_a_second: Added for each second of speech, since a long recording has more odd windows.
        naming_seconds: The most audio of one language that is joined to name it.
        names_apart: Nats by which that audio must prefer its name to that of a longer-spoken language.
        none_margin: Nats by which it must prefer "none of these", since it holds a little of other turns.
        long_turn_seconds: A doubtful turn with this much speech is also named on its own.
        long_turn_apart: Nats by which it must prefer that name to the one that it had.
        min_turn: Shorter turns are given to a neighbour.
        max_pause_seconds: Shorter pauses stay inside a span.
    """

    coarse_seconds: int = 4
    fine_seconds: float = 2.0
    fine_hop_seconds: float = 1.0
    doubt: float = 0.9
    first_share: float = 0.04
    near_seconds: float = 4.0
    mixed_share: float = 0.05
    unlisted_handicap: float = 4.0
    most_evidence: float = 10.0
    switch_cost: float = 3.0
    pause_discount: float = 0.5
    language_cost: float = 12.0
    listed_language_cost: float = 5.0
    language_cost_a_second: float = 0.02
    naming_seconds: float = 25.0
    names_apart: float = 6.0
    none_margin: float = 3.0
    long_turn_seconds: float = 5.0
    long_turn_apart: float = 4.0
    min_turn: float = 1.0
    max_pause_seconds: float = 2.0


@dataclass(frozen=True)
class Live:
    """How a stream is followed. Lengths are in hops.

    Attributes:
        hop_seconds: A whole number of every detector's frames.
        context_hops: What the detector gets. It judges the last but one, and so looks one hop ahead.
        window_hops: The speech that is scored.
        early_hops: After so much speech it is scored anew: often at first, when an answer is worth most.
        later_hops: And then after every so many.
        memory: The share of the earlier scores, once the window slides. It steadies the answer.
        listed_window_hops: The window where the user lists the languages, so that little speech can decide.
        listed_hops: From one of those to the next.
        listed_memory: The share of earlier windows in the scores that say whether any listed language fits.
        listed_margin: Nats by which those must say that none does. Short windows say so too readily.
        change_probability: That the language changes from one such window to the next.
    """

    hop_seconds: float = 0.32
    context_hops: int = 8
    window_hops: int = 25
    early_hops: tuple[int, ...] = (3, 6, 9, 13, 18, 25)
    later_hops: int = 9
    memory: float = 0.4
    listed_window_hops: int = 4
    listed_hops: int = 1
    listed_memory: float = 0.92
    listed_margin: float = 4.0
    change_probability: float = 0.2


@dataclass(frozen=True)
class Options:
    """All of them. ``Recogniser.options`` holds those in force."""

    early_stopping: EarlyStopping = EarlyStopping()
    turns: Turns = Turns()
    live: Live = Live()
