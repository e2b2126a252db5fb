"""What one stage is fitted on: stored outputs of the stages before it, or the audio as a stream."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from lid.audio.packs.members import files_key
from lid.augment.batches import fastest_speed
from lid.augment.waveforms import Augmentation
from lid.core.chain import Chain
from lid.core.stage import Network, Stage
from lid.corpora.corpus import SOURCE_COLUMNS, Corpus
from lid.data.examples import StoredData
from lid.data.streamed import StreamedData, TrainData
from lid.data.view import View
from lid.pipeline import ranks
from lid.pipeline.config.plan import Step
from lid.pipeline.corpus.training_data import Streaming, TrainingData
from lid.pipeline.hardware import Hardware
from lid.support.console import warn
from lid.support.devices import device_for, room_on
from lid.support.digest import digest
from lid.support.errors import LidError, some
from lid.training.front_end import FrontEnd


@dataclass
class StageInputs:
    """The outputs ``sources`` of a ``chain``, for the rows that a ``step`` asks for."""

    training_data: TrainingData
    step: Step
    chain: Chain
    sources: list[str]
    hardware: Hardware

    @cached_property
    def views(self) -> dict[str, list[View]]:
        """By part: ``fit``, and perhaps ``dev`` and ``noise``."""
        views = self.training_data.views_for(self.step)
        if self.step.fit.noise:
            views["noise"] = self.training_data.noise_views(self.step.fit.noise)
        return views

    @property
    def clips(self) -> int:
        """How many are fitted on."""
        return sum(len(view.corpus) for view in self.views["fit"])

    def key(self, stage: Stage) -> str:
        """For everything that the fitted weights depend on, but the stage's own settings and seed."""
        columns = ("language", *stage.reads_columns)
        data = {
            part: [(view.shard_keys, [view.corpus[column] for column in columns]) for view in group]
            for part, group in self.views.items()
        }
        # Gradient descent takes other steps with other ranks or precision; EM and closed forms do not.
        setup = (ranks.count(), self.hardware.precision) if isinstance(stage, Network) else None
        return digest(
            data, stage.context.clusters, self.chain.classes, [*map(self.chain.key, self.sources)], setup
        )

    @contextmanager
    def data(self, name: str, stage: Stage) -> Iterator[TrainData]:
        """For as long as the stage ``name`` is fitted."""
        yield self.stored(name, stage)

    def stored(self, name: str, stage: Stage) -> StoredData:
        """Extracts what the cache lacks."""
        chain, device = self.chain, device_for(stage, self.hardware.device)
        specs = [*map(chain.spec, self.sources)]
        parts = {}
        for part, views in self.views.items():
            stores = self.training_data.extractor.stores(chain, self.sources, views)
            parts[part] = StoredData(
                stores, specs, views, chain.classes, device, self.hardware.batches, room_on(device)
            )
        data = parts["fit"]
        data.related = parts.__getitem__
        if self.step.fit.split == "train" and (lost := set(chain.classes) - set(data.column("language"))):
            raise LidError(f"No training clip of {some(sorted(lost))} holds speech for stage '{name}'.")
        return data


@dataclass
class StreamedInputs(StageInputs):
    """Crops of all the training rows, with fresh distortions. Only the job's sample is stored."""

    @property
    def streaming(self) -> Streaming:
        """The job's."""
        assert self.training_data.streaming
        return self.training_data.streaming

    @cached_property
    def sample(self) -> StageInputs:
        """With no copies."""
        step = replace(self.step, fit=self.step.fit.model_copy(update={"augment": False}))
        return StageInputs(self.streaming.sample, step, self.chain, self.sources, self.hardware)

    @cached_property
    def corpus(self) -> Corpus:
        """The rows, which are not checked."""
        train, classes = self.training_data.splits["train"], set(self.chain.classes)
        return (
            train
            if classes >= set(train["language"])
            else train.where(name in classes for name in train["language"])
        )

    @property
    def clips(self) -> int:
        return len(self.corpus)

    @cached_property
    def augmentation(self) -> Augmentation | None:
        """As a device can apply it."""
        given = self.training_data.augmentation
        if not (self.step.fit.augment and given.copies and given.kinds):
            return None
        if "telephone" in given.kinds and set(given.codecs) != {"g711"}:
            warn("AMR cannot be coded on the device, so the streamed telephone channel is always G.711.")
        return Augmentation.model_validate(given.model_dump() | {"codecs": ["g711"]})

    def key(self, stage: Stage) -> str:
        columns = [digest("\n".join(self.corpus[name])) for name in (*SOURCE_COLUMNS[1:], "language")]
        distortions = self.augmentation and (self.augmentation.key, self.augmentation.copies)
        files = ranks.on_first(lambda: files_key(self.corpus["path"]))
        return digest("streamed", self.sample.key(stage), files, columns, distortions)

    @contextmanager
    def data(self, name: str, stage: Stage) -> Iterator[TrainData]:
        augmentation = self.augmentation
        recordings = augmentation.recordings if augmentation else {}
        # Without recordings of speech, babble is mixed from the batch itself.
        noises = {
            sound: paths
            for sound, paths in recordings.items()
            if augmentation and tuple(paths) != augmentation.voices
        }
        data = StreamedData(
            self.corpus,
            self.sample.stored(name, stage),
            self.training_data.extractor.feed,
            self.chain.sample_rate,
            FrontEnd(self.chain, self.sources[0], augmentation, tuple(noises)),
            noises,
            fastest_speed(augmentation) if augmentation else 1.0,
            self.streaming.most_unreadable,
        )
        yield data
        if causes := {
            row: cause for found in ranks.gathered(data.unreadable) for row, cause in found.items()
        }:
            self.streaming.unreadable(self.corpus, [causes.get(row, "") for row in range(len(self.corpus))])
