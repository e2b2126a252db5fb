"""``lid evaluate``: measure a checkpoint on a corpus, or anyone's score and key files."""

from omegaconf import DictConfig

from lid.api import jobs
from lid.cli.hydra_app import current_request, run_app


def main(arguments: list[str]) -> None:
    """Run the command with what follows its name on the command line."""
    run_app("evaluate", task, arguments)


def task(config: DictConfig) -> None:
    """One job of the command."""
    jobs.evaluate(current_request(config))
