"""``lid extract``: export what a checkpoint computes on its way to the scores."""

from omegaconf import DictConfig

from lid.api import jobs
from lid.cli.hydra_app import current_request, run_app


def main(arguments: list[str]) -> None:
    """Run the command with what follows its name on the command line."""
    run_app("extract", task, arguments)


def task(config: DictConfig) -> None:
    """One job of the command."""
    jobs.extract(current_request(config))
