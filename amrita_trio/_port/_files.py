"""Finding a project's own source files, and replacing one without a moment of loss."""

from __future__ import annotations

import os
import shutil
import stat
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import attrs

_NOT_YOURS = {"__pycache__", "amrita_sense", "dist-packages", "node_modules", "site-packages"}


@attrs.define
class Found:
    files: list[Path] = attrs.Factory(list)
    skipped: list[tuple[Path, str]] = attrs.Factory(list)
    errors: list[tuple[Path, str]] = attrs.Factory(list)


def find(paths: Iterable[Path]) -> Found:
    found = Found()
    links: list[Path] = []
    for path in paths:
        try:
            mode = path.stat().st_mode
        except OSError as error:
            found.errors.append((path, f"{error.strerror}; check the path"))
            continue
        if stat.S_ISREG(mode):
            found.files.append(path)
        elif not stat.S_ISDIR(mode):
            found.errors.append((path, "it is neither a file nor a folder; name one of those"))
        elif _is_environment(path):
            found.errors.append((path, "it is a virtual environment; name your own sources"))
        elif not _search(path, found, links):
            found.skipped.append((path, "holds no .py or .pyi file"))
    unique: dict[str, Path] = {}
    for path in found.files:
        unique.setdefault(os.path.realpath(path), path)
    found.files = list(unique.values())
    why = "is a link, and was not followed; to port what it leads to, name it"
    found.skipped += [(link, why) for link in links if os.path.realpath(link) not in unique]
    return found


def _is_environment(folder: Path) -> bool:
    return any(os.path.exists(folder / mark) for mark in ("pyvenv.cfg", "conda-meta"))


def _search(top: Path, found: Found, links: list[Path]) -> bool:
    def unreadable(error: OSError) -> None:
        found.errors.append((Path(error.filename), f"{error.strerror}; make the folder readable"))

    count = len(found.files)
    for folder, folders, files in os.walk(top, onerror=unreadable):
        folders[:] = sorted(
            name
            for name in folders
            if name[0] != "." and name not in _NOT_YOURS and not _is_environment(Path(folder, name))
        )
        for name in folders + sorted(name for name in files if name.endswith((".py", ".pyi"))):
            if os.path.islink(path := Path(folder, name)):
                links.append(path)
            elif os.path.isfile(path):
                found.files.append(path)
    return len(found.files) > count


def replace(path: Path, data: bytes) -> None:
    """Write beside the file and rename, keeping its mode, its owner if allowed, and links to it."""
    path = path.resolve()
    old = path.stat()
    handle, name = tempfile.mkstemp(dir=path.parent, prefix=".amrita-trio-")
    try:
        with open(handle, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(handle)
        with suppress(PermissionError, AttributeError):  # Windows has no chown.
            os.chown(name, old.st_uid, old.st_gid)
        shutil.copymode(path, name)
        os.replace(name, path)
    finally:
        Path(name).unlink(missing_ok=True)
