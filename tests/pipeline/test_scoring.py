import numpy as np
import soundfile
from builders import ROOT, bursts

import lid
from lid.core import checkpoint
from lid.corpora.corpus import Corpus
from lid.data.view import View
from lid.pipeline.cache.entries import Cache
from lid.pipeline.cache.extractor import Extractor
from lid.pipeline.hardware import Hardware
from lid.pipeline.jobs.scoring import Scorer
from lid.support.devices import CPU

FIXTURES = ROOT / "tests" / "fixtures"


def test_a_stored_fusion_carries_its_weights_over_a_long_recording_as_identify_does(tmp_path):
    speech, rate = soundfile.read(FIXTURES / "clip.flac", dtype="float32")
    first_piece = np.pad(np.tile(speech, 2), (0, 120 * rate - 2 * len(speech)))
    soundfile.write(tmp_path / "long.wav", np.concatenate([first_piece, bursts(6, rate)]), rate)
    view = View("long", Corpus("long", {"id": ["long"], "path": [str(tmp_path / "long.wav")]}))
    chain = checkpoint.load(FIXTURES / "neural.ckpt")
    extractor = Extractor(Cache(tmp_path / "cache"), Hardware(CPU))
    (found,) = Scorer(chain, extractor).scores(view).values
    pieces = extractor.store(chain, chain.roles["scores"], [view]).batch([0, 1])
    plain_average = np.average(pieces.vectors, axis=0, weights=pieces.seconds)
    assert np.abs(found - plain_average).max() > 0.01
    identified = lid.load(FIXTURES / "neural.ckpt").identify(tmp_path / "long.wav").log_likelihoods
    np.testing.assert_allclose([*identified.values()], found, atol=2e-3)
