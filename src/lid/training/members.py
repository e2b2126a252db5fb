"""A checkpoint or a ready model as a member of a fusion, on the corpus's languages."""

from collections.abc import Sequence

from lid.core import checkpoint
from lid.core.chain import Chain, split_reference
from lid.ready.files import model_path
from lid.support.errors import LidError, some
from lid.support.languages import spelled_as


def stored_member(model: str, classes: Sequence[str]) -> Chain:
    """The model, with one ``raw`` score for each of ``classes``. It may know more languages than those."""
    chain = checkpoint.load(model_path(model))
    raw = chain.roles["raw"]
    columns = chain.nodes[split_reference(raw)[0]].stage.columns
    if tuple(columns) == tuple(classes):
        return chain
    spelling = spelled_as(classes, columns)
    if lacking := sorted(name for name in classes if spelling[name] not in columns):
        raise LidError(
            f"{model} and the corpus have different languages: it lacks {some(lacking)}. "
            "A member must know all of them."
        )
    numbers = [columns.index(spelling[name]) for name in classes]
    chosen = chain.build("chosen", "select", {"numbers": numbers}, [raw], classes=tuple(classes))
    chain.roles["raw"] = chain.add("chosen", chosen)
    return chain
