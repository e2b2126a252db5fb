"""Installed packages that add stages and YAML files, found through the entry point group ``lid.plugins``.

An entry point names a module. Importing it registers its stages, and a folder ``conf`` beside it holds its
YAML. The folder is found without the import, so a broken plug-in harms only what uses it.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

GROUP = "lid.plugins"


@dataclass(frozen=True)
class Plugin:
    """``package`` is the name that pip knows it by."""

    package: str
    module: str

    @cached_property
    def config_folder(self) -> Path | None:
        """Its ``conf`` folder, if it has one."""
        top, *inner = self.module.split(".")
        try:
            spec = find_spec(top)
        except (ImportError, ValueError):
            return None
        for name in inner:  # find_spec of a dotted name would import the packages above it
            spec = spec and PathFinder.find_spec(name, list(spec.submodule_search_locations or ()))
        if spec is None:
            return None
        homes = spec.submodule_search_locations or [str(Path(spec.origin or "").parent)]
        return next((Path(home, "conf") for home in homes if Path(home, "conf").is_dir()), None)

    @cached_property
    def failure(self) -> str:
        """Imports the module, once. What went wrong, as a sentence, or an empty string."""
        try:
            import_module(self.module)
        except (Exception, SystemExit) as error:  # someone else's code may raise anything
            cause = " ".join(str(error).split())[:200].rstrip(".")
            return f"The plug-in {self.package} failed to import ({type(error).__name__}: {cause})."
        return ""


@cache
def installed() -> tuple[Plugin, ...]:
    """In the order of their names. None is imported yet."""
    points = entry_points(group=GROUP)
    found = {(point.dist.name if point.dist else point.name, point.module) for point in points}
    return tuple(Plugin(package, module) for package, module in sorted(found))


def import_all() -> list[str]:
    """Import every plug-in. Returns a sentence for each that failed."""
    return [plugin.failure for plugin in installed() if plugin.failure]


def package_of(module: str) -> str | None:
    """The installed plug-in that ``module`` is part of."""
    top = module.partition(".")[0]
    return next((plugin.package for plugin in installed() if plugin.module.partition(".")[0] == top), None)
