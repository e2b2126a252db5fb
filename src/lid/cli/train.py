"""``lid train``: fit a system, save it, and test it."""

from omegaconf import DictConfig

from lid.api import jobs
from lid.cli.hydra_app import current_request, run_app


def main(arguments: list[str]) -> None:
    """Run the command with what follows its name on the command line."""
    run_app("train", task, arguments)


def task(config: DictConfig) -> float:
    """Returns the dev metric, for Hydra's sweepers."""
    return jobs.train(current_request(config))
