"""``lid systems``: every ``system=`` name, or one system's stages with their settings explained."""

import argparse
import shutil
import textwrap
from collections.abc import Sequence
from pathlib import Path

from omegaconf import OmegaConf

from lid.pipeline.config.composing import (
    CONFIG_ERRORS,
    compose,
    config_error,
    for_hydra,
    searched,
    system_files,
)
from lid.support.console import printable

_MAX_WIDTH = 110


def main(arguments: list[str]) -> None:
    """Run the command with what follows its name on the command line."""
    parser = argparse.ArgumentParser("lid systems", description="List the systems, or explain one.")
    parser.add_argument("name", nargs="?", metavar="NAME", help="show this system's stages and settings")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="as for lid train: scale=paper")
    parser.add_argument("--config-dir", type=Path, metavar="FOLDER", help="a folder of your own YAML files")
    options = parser.parse_intermixed_args(arguments)
    folders = searched(options.config_dir)
    if options.name is None:
        for name, paths in sorted(system_files(folders).items()):
            print(printable(f"{name:19} {_about(paths[0])}"))
        return
    overrides = [f"system={options.name.removeprefix('system=')}", *map(for_hydra, options.overrides)]
    try:
        _explain(overrides, folders)
    except CONFIG_ERRORS as error:
        raise config_error(error) from error


def _about(path: Path) -> str:
    try:
        return str(OmegaConf.select(OmegaConf.load(path), "system.about", default=""))
    except Exception:  # one broken file should not hide the others, and YAML errors share no base with ours
        return f"(cannot be read: {path})"


def _explain(overrides: list[str], folders: Sequence[str]) -> None:
    # These import torch, which the list does not need.
    from lid.pipeline.config.building import build_plan
    from lid.pipeline.config.descriptions import describe

    config = compose("train", overrides, folders)
    plan = build_plan(config, overrides, is_demo=False, folders=folders)
    _show(f"{plan.name}: {config.system.get('about', '')}")
    _show("Each setting is written as the override that gives it its present value.")
    if plan.members:
        print("\nmembers")
        for member in config.system.members:
            _show(str(member), indent=2)
        _show("Set by system.members. To see a member's stages: lid systems MEMBER", indent=2)
    for stage in describe(plan, config):
        print()
        _show(f"{stage.name} ({stage.wiring})")
        _show(stage.summary, indent=2)
        for setting in stage.settings:
            print(printable(f"    {setting.override}"))
            _show(setting.meaning, indent=8)


def _show(text: str, indent: int = 0) -> None:
    width = min(shutil.get_terminal_size((_MAX_WIDTH, 0)).columns, _MAX_WIDTH)
    for line in textwrap.wrap(printable(text), max(width - indent, 20)):
        print(" " * indent + line)
