"""Teaching a ready model's chain a new language, from what it makes of a few clips."""

from torch import Tensor

from lid.core.chain import WORDS, Chain, joined
from lid.ready.taught import TaughtLanguage
from lid.ready.unknown import UnknownLanguage
from lid.ready.word_check import WordCheck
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
    _move_word_check(chain, earlier)
    return node.stage.joined(scores, left_out)


def _move_word_check(chain: Chain, earlier: str) -> None:
    """Let it read the chain's scores in place of the ``earlier`` ones."""
    if WORDS not in chain.roles:
        return
    moved = {earlier: chain.roles["scores"]}
    languages = list(chain.nodes[earlier].stage.columns)
    for name in (chain.nodes[chain.roles[WORDS]].inputs[-1], chain.roles[WORDS]):
        old = chain.nodes.pop(name)
        inputs, parents = ([moved.get(one, one) for one in names] for names in (old.inputs, old.parents))
        node = chain.build(name, old.kind, old.settings, inputs, parents)
        if isinstance(node.stage, WordCheck):
            node.stage.learn_from(languages, old.stage.state_dict())
            node.stage.unknown_weights = old.stage.get_buffer("unknown_weights")
        chain.add(name, node)
