"""Keep a module that has moved importable under the name that it had."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType


class _MovedModules(MetaPathFinder, Loader):
    def __init__(self, homes: dict[str, str]) -> None:
        self._homes = homes

    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in self._homes else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self._homes[module.__name__])


def keep_importable(homes: dict[str, str]) -> None:
    """`homes` gives the present name of each former one. Nothing is imported until somebody asks for it."""
    sys.meta_path.append(_MovedModules(homes))
