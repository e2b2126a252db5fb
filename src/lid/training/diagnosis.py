"""Noticing a network that has not learned."""

import torch

from lid.core.stage import MAIN, Data, Network

_ITEMS = 500
_NEAR_CHANCE = 0.15  # of the way from chance to no errors


def training_accuracy(network: Network, data: Data) -> float | None:
    """The mean over the languages, on a sample of the training clips. None if it scores no languages."""
    languages = len(network.context.languages)
    if not network.scores_languages or MAIN not in network.specs or network.specs[MAIN].dim != languages:
        return None
    labels = []
    answers = []
    for examples in data.batches(_ITEMS):
        scores = network.run(*examples.inputs[: len(network.context.inputs)])[MAIN]
        answers.append(scores.mean().argmax(1).cpu())
        labels.append(examples.labels.cpu())
    truth = torch.cat(labels)
    is_right = (torch.cat(answers) == truth).float()
    return float(torch.stack([is_right[truth == language].mean() for language in truth.unique()]).mean())


def not_learned(name: str, accuracy: float | None, languages: int) -> str | None:
    """The warning for the stage ``name``, if its ``accuracy`` on its training data is near chance."""
    chance = 1 / languages
    if accuracy is None or accuracy >= chance + _NEAR_CHANCE * (1 - chance):
        return None
    return (
        f"Stage '{name}' has not learned: it gets {accuracy:.0%} of its own training clips right, where "
        f"chance is {chance:.0%}. Train it for longer (scale.recipe.steps or epochs), change its "
        "learning_rate, lower its jitter, or use frontend=whisper; and check that the labels fit the audio."
    )
