"""The files of a folder that ``lid export`` wrote. No torch, and no ONNX Runtime."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from lid.support.errors import LidError

FORMAT = "lid-export"
DESCRIPTION = "model.json"
WHOLE = "model.onnx"
WEIGHTS = "model.onnx.data"
PROGRAM = "graphs.json"  # the first folders have none
PROGRAM_VERSION = 1


def is_export(folder: Path) -> bool:
    """By its description."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        return json.loads((folder / DESCRIPTION).read_bytes())["format"] == FORMAT
    return False


def read_export(folder: Path) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """Its description, and its program if it has one."""
    description = json.loads((folder / DESCRIPTION).read_bytes())
    if not (folder / PROGRAM).exists():
        return description, None
    try:
        program = json.loads((folder / PROGRAM).read_bytes())
        version = program["format_version"]
    except (ValueError, TypeError, KeyError) as error:
        raise LidError(f"{folder / PROGRAM} is damaged. Copy the whole folder again.") from error
    if version != PROGRAM_VERSION:
        raise LidError(f"{folder}: an export of format {version} needs a newer lid. Upgrade it.")
    return description, program


def export_files(folder: Path) -> list[str]:
    """The names of those that belong to the export there, the description last."""
    listed = []
    with suppress(LidError, KeyError, TypeError):
        listed = [Path(name).name for name in (read_export(folder)[1] or {})["files"]]
    names = dict.fromkeys([*listed, WEIGHTS, WHOLE, "example.py", PROGRAM, DESCRIPTION])
    return [name for name in names if (folder / name).is_file()]
