"""Letting the stages that revise a ready model's scores read other scores."""

from collections.abc import Mapping

from lid.core.chain import SECOND, WORDS, Chain
from lid.ready.two_opinions import TwoOpinions
from lid.ready.word_check import WordCheck


def rewire(chain: Chain, moved: Mapping[str, str]) -> None:
    """Build them again, with their inputs renamed as ``moved`` says. They keep what they have learned."""
    for role in (WORDS, SECOND):
        if role not in chain.roles:
            continue
        for name in (chain.nodes[chain.roles[role]].inputs[-1], chain.roles[role]):
            old = chain.nodes.pop(name)
            inputs, parents = ([moved.get(one, one) for one in names] for names in (old.inputs, old.parents))
            node = chain.build(name, old.kind, old.settings, inputs, parents)
            if isinstance(node.stage, WordCheck | TwoOpinions):
                node.stage.learn_from(list(old.stage.columns), old.stage.state_dict())
            chain.add(name, node)


def drop_word_check(chain: Chain) -> None:
    """A second opinion then reads the scores themselves."""
    if checked := chain.roles.pop(WORDS, None):
        rewire(chain, {checked: chain.roles["scores"]})
