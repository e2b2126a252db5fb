"""Teaching a ready model's chain a new language, from what it makes of a few clips."""

from torch import Tensor

from lid.core.chain import SECOND, Chain, joined
from lid.ready.rewiring import rewire
from lid.ready.taught import TaughtLanguage
from lid.ready.unknown import UnknownLanguage
from lid.support.devices import CPU


def teachable_node(chain: Chain) -> str | None:
    """The node whose output ``point`` places a clip among the model's landmarks."""
    return next((name for name, node in chain.nodes.items() if isinstance(node.stage, UnknownLanguage)), None)


def teach(chain: Chain, code: str, scores: Tensor, points: Tensor) -> Tensor:
    """Add the language to ``chain``, on the CPU. Returns each clip's new scores, when it is left out.

    ``scores`` (clips, columns) and ``points`` (clips, features) are the chain's own for the clips.
    """
    unknown = teachable_node(chain)
    assert unknown
    earlier = chain.roles["scores"]
    settings = {"language": code, "prior": chain.nodes[earlier].settings["prior"]}
    node = chain.build("taught", "taught_language", settings, [earlier, joined(unknown, "point")], [earlier])
    chain.to(CPU)
    assert isinstance(node.stage, TaughtLanguage)
    left_out = node.stage.teach(points, chain.nodes[unknown].stage.get_buffer("landmarks"))
    chain.roles["scores"] = chain.add("taught", node)
    rewire(chain, {earlier: chain.roles["scores"]})
    if SECOND in chain.roles:  # the larger Whisper has not heard these clips, so it gets no say against them
        chain.nodes[chain.roles[SECOND]].stage.get_buffer("stand_ins")[chain.languages.index(code)] = 0
    return node.stage.joined(scores, left_out)
