"""Lets `experiments.NAME` stand for `experiments.FOLDER.NAME`, in commands and in imports."""

import pkgutil
from importlib.abc import InspectLoader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path

_FOLDERS = ("benchmarks", "demonstrations", "generators", "stress_runs")
_FOLDER_OF = {
    module.name: folder
    for folder in _FOLDERS
    for module in pkgutil.iter_modules([str(Path(__file__).with_name(folder))])
}
# Both names give one module object, so that its classes are the same under either.
_FORWARD = """
import importlib, runpy, sys

if __name__ == "__main__":
    runpy.run_module({0!r}, run_name="__main__", alter_sys=True)
else:
    sys.modules[__name__] = importlib.import_module({0!r})
"""


def _full_name(name: str) -> str | None:
    package, _, inside = name.partition(".")
    folder = _FOLDER_OF.get(inside.partition(".")[0])
    return f"{package}.{folder}.{inside}" if package == __package__ and folder else None


class ShortNames(MetaPathFinder, InspectLoader):
    """Finds a short name, and loads for it a module that forwards to the full one."""

    def find_spec(self, fullname: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(fullname, self, origin=__file__) if _full_name(fullname) else None

    def get_source(self, fullname: str) -> str:
        return _FORWARD.format(_full_name(fullname))
