"""Users' own modules, in the working folder or beside a study file.

Such a folder is searched for a module that the user names, and for what that module imports. It is
closed to libraries, or their optional imports would run any stray file: python-control tries
`import slycot`.
"""

import importlib
import os
import sys
from collections.abc import Iterator
from importlib import machinery
from pathlib import Path
from types import CodeType, FrameType, ModuleType

_LOADERS = (
    (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
    (machinery.SourceFileLoader, machinery.SOURCE_SUFFIXES),
    (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
)
_users_packages: set[str] = set()


class _UsersFolder(machinery.FileFinder):
    def find_spec(
        self, fullname: str, target: ModuleType | None = None
    ) -> machinery.ModuleSpec | None:
        spec = super().find_spec(fullname, target)
        if spec is None or not _user_is_asking(sys._getframe(1)):
            return None
        _users_packages.add(fullname)
        return spec


def search_beside(folder: Path) -> None:
    """Search this folder and then the working folder, after the installed packages."""
    finders = sys.path_importer_cache
    sys.path[:] = [entry for entry in sys.path if not isinstance(finders.get(entry), _UsersFolder)]
    _search(folder)
    _search(Path.cwd())


def import_users(module: str) -> ModuleType:
    _search(Path.cwd())
    _users_packages.add(top_level(module))
    return importlib.import_module(module)


def source_file(module: str) -> Path | None:
    """The file that a fresh process would import for this name. Runs nothing."""
    top, *parts = module.split(".")
    spec = None
    for finder in sys.meta_path:
        spec = spec or finder.find_spec(top, None)
    for part in parts:
        if spec is not None:
            spec = machinery.PathFinder.find_spec(part, list(spec.submodule_search_locations or ()))
    if spec is None or spec.origin is None or not spec.has_location:
        return None
    return Path(spec.origin)


def top_level(module: str) -> str:
    return module.partition(".")[0]


def callers(frame: FrameType | None) -> Iterator[tuple[str, CodeType]]:
    """The module and the code of a frame, and of each one that led to it."""
    while frame is not None:
        yield str(frame.f_globals.get("__name__")), frame.f_code
        frame = frame.f_back


def _search(folder: Path) -> None:
    # On sys.path, so that an agent's child processes find its modules. The final separator keeps
    # this entry apart from one that the user's program adds for the same folder.
    entry = f"{folder}{os.sep}"
    if entry not in sys.path:
        sys.path_importer_cache[entry] = _UsersFolder(entry, *_LOADERS)
        sys.path.append(entry)


def _user_is_asking(frame: FrameType) -> bool:
    stack = [(name, code) for name, code in callers(frame) if top_level(name) != "importlib"]
    if not stack:
        return False
    asker, code = stack[0]
    if asker == __name__ or top_level(asker) in _users_packages:
        return True
    # A saved model that the user's code loads names the modules of its classes.
    return _unpickles(code) and any(top_level(name) in _users_packages for name, _ in stack)


def _unpickles(code: CodeType) -> bool:
    if code.co_name == "<module>":
        return False
    return not {"pickle", "cloudpickle", "find_class"}.isdisjoint([code.co_name, *code.co_names])
