"""``lid train``: fit a system, save it, and test it."""

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from lid.cli.hydra_app import checked, job_folder, run_app
from lid.pipeline.planning import build_plan, plain
from lid.training.job import Job, Settings, train
from lid.training.launch import launch


def main(arguments: list[str]) -> None:
    run_app("train", task, arguments)


def task(config: DictConfig) -> float:
    """Returns the dev metric, for Hydra's sweepers."""
    hydra, values = HydraConfig.get(), plain(config)
    settings = checked(Settings, values)
    plan = build_plan(config, list(hydra.overrides.task), settings.data.manifest is None)
    sweeping = hydra.mode == RunMode.MULTIRUN
    group = job_folder().parent.name if sweeping else None
    job = Job(
        settings,
        plan,
        values | {"overrides": list(hydra.overrides.task)},
        job_folder(),
        job_folder().name if sweeping else plan.name,
        group,
    )
    return launch(train, settings.trainer, job)
