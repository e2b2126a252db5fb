"""The page of a published model."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import yaml

from lid.support.languages import OUT_OF_SET, base_code, english_name
from lid.support.version import __version__

_FIGURES = (
    "trials",
    "accuracy",
    "balanced_accuracy",
    "cprimary",
    "cavg",
    "eer",
    "expected_calibration_error",
)


def model_card(
    name: str, languages: Sequence[str], recipe: Mapping[str, Any], figures: Mapping[str, Mapping[str, Any]]
) -> str:
    """In Markdown. ``figures`` are the metrics of each part of the corpus that was measured."""
    languages = [language for language in languages if language != OUT_OF_SET]
    header = {
        "library_name": "lid",
        "pipeline_tag": "audio-classification",
        "tags": ["language-identification"],
        "language": sorted({code for language in languages if (code := base_code(language))}),
    }
    named = (
        f"{_code(one)} ({english_name(one)})" if english_name(one) != one else _code(one) for one in languages
    )
    parts = [
        f"---\n{yaml.safe_dump(header, sort_keys=False)}---",
        f"# {name}\n\nA spoken language recogniser, published with lid {__version__}.",
        f"```bash\nlid identify --model {name} talk.mp3\n```",
        f"## Its {len(languages)} languages\n\n{', '.join(named)}",
        f"## Figures\n\n{_table(figures)}",
    ]
    if recipe:
        text = yaml.safe_dump(dict(recipe), sort_keys=False, default_flow_style=None)
        parts.append("## Recipe\n\n" + "\n".join(f"    {line}" for line in text.splitlines()))
    return "\n\n".join(parts) + "\n"


def _table(figures: Mapping[str, Mapping[str, Any]]) -> str:
    if not figures:
        return "None were found beside the model."
    names = [name for name in _FIGURES if any(name in metrics for metrics in figures.values())]
    rows = [["", *names], ["---"] * (len(names) + 1)]
    rows += [[part, *(_number(metrics.get(name)) for name in names)] for part, metrics in figures.items()]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return f"{table}\n\nThe model was calibrated on dev, so the figures there are a little too good."


def _number(value: object) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value) if isinstance(value, int) else ""


def _code(label: str) -> str:
    """A corpus's label stays text, whatever it holds."""
    return "`" + re.sub(r"[`\s]", " ", label) + "`"
