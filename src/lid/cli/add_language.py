"""``lid add-language``: teach a ready model one more language."""

import argparse

from lid.api.teaching import add_language
from lid.cli.identify import add_model_arguments
from lid.support.console import printable, warn
from lid.support.languages import english_name


def main(arguments: list[str]) -> None:
    """Prints how well the lesson took."""
    parser = argparse.ArgumentParser("lid add-language", description="Teach a ready model a new language.")
    parser.add_argument(
        "code", metavar="CODE", help="a new label, or a known language to teach your variety of"
    )
    parser.add_argument(
        "clips", nargs="+", metavar="CLIP", help="some ten recordings of it, or folders of them"
    )
    parser.add_argument("--output", required=True, metavar="FILE", help="the new checkpoint")
    add_model_arguments(parser, "default, fast, large, or a checkpoint that this command wrote")
    options = parser.parse_intermixed_args(arguments)
    lesson = add_language(
        options.code,
        options.clips,
        options.output,
        model=options.model,
        device=options.device,
        encoder=options.encoder,
    )
    for warning in lesson.warnings:
        warn(warning)
    print(f"Left out in turn, {lesson.recognised} of the {lesson.clips} clips are recognised.")
    print(f"The nearest language that the model knew is {lesson.nearest} ({english_name(lesson.nearest)}).")
    print(printable(f"Wrote {lesson.path}. Use it with: lid identify --model {lesson.path} FILE"))
