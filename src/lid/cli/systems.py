"""``lid systems``: every ``system=`` name."""

import argparse

from omegaconf import OmegaConf

from lid.pipeline.config import config_folder


def main(arguments: list[str]) -> None:
    argparse.ArgumentParser("lid systems", description="List the systems.").parse_args(arguments)
    for path in sorted((config_folder() / "system").glob("*.yaml"), key=lambda path: path.stem):
        print(f"{path.stem:20}{OmegaConf.load(path).system.about}")
