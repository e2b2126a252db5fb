"""``lid push``: publish a model on the Hugging Face hub."""

import argparse
import re

from lid.publishing.upload import push
from lid.ready.files import model_path
from lid.support.console import say
from lid.support.errors import LidError


def main(arguments: list[str]) -> None:
    """The repository is made if it is not there."""
    parser = argparse.ArgumentParser("lid push", description="Publish a model on the Hugging Face hub.")
    parser.add_argument("model", help="a checkpoint, a run's folder, or a folder from lid export")
    parser.add_argument("name", help="of the repository, as owner/name")
    parser.add_argument("--public", action="store_true", help="let anyone see it; by default it is private")
    options = parser.parse_args(arguments)
    if not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", options.name):
        raise LidError(f"'{options.name}' is not a repository's name. Give it as owner/name.")
    address = push(model_path(options.model), options.name, options.public)
    say(f"Published {address}. Use it with: lid identify --model {options.name} FILE")
