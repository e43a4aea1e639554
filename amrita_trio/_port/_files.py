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

_NOT_THE_USERS = {"__pycache__", "amrita_sense", "dist-packages", "node_modules", "site-packages"}


@attrs.define
class FoundSources:
    """The files to port, each once, and the paths that gave none, each with the reason."""

    files: list[Path] = attrs.Factory(list)
    skipped: list[tuple[Path, str]] = attrs.Factory(list)
    errors: list[tuple[Path, str]] = attrs.Factory(list)


def find_sources(paths: Iterable[Path]) -> FoundSources:
    """A path that is named is taken even if it is a link, or has another suffix than .py."""
    found = FoundSources()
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
        else:
            _search_folder(path, found, links)

    by_real_path: dict[str, Path] = {}
    for path in found.files:
        by_real_path.setdefault(os.path.realpath(path), path)
    found.files = list(by_real_path.values())
    for link in links:
        if os.path.realpath(link) not in by_real_path:
            reason = "is a link, and was not followed; to port what it leads to, name it"
            found.skipped.append((link, reason))
    return found


def _search_folder(top: Path, found: FoundSources, links: list[Path]) -> None:
    """Add the sources below ``top`` to ``found``. A link is only added to ``links``."""

    def note_unreadable(error: OSError) -> None:
        found.errors.append((Path(error.filename), f"{error.strerror}; make the folder readable"))

    count_before = len(found.files)
    for folder, subfolders, files in os.walk(top, onerror=note_unreadable):
        # os.walk() enters only the folders that are left in this list.
        subfolders[:] = sorted(name for name in subfolders if _is_the_users(Path(folder, name)))
        sources = sorted(name for name in files if name.endswith((".py", ".pyi")))
        for name in subfolders + sources:
            path = Path(folder, name)
            if os.path.islink(path):
                links.append(path)
            elif os.path.isfile(path):
                found.files.append(path)
    if len(found.files) == count_before:
        found.skipped.append((top, "holds no .py or .pyi file"))


def _is_the_users(folder: Path) -> bool:
    if folder.name.startswith(".") or folder.name in _NOT_THE_USERS:
        return False
    return not _is_environment(folder)


def _is_environment(folder: Path) -> bool:
    return any(os.path.exists(folder / mark) for mark in ("pyvenv.cfg", "conda-meta"))


def replace_file(path: Path, data: bytes) -> None:
    """Write beside the file and rename, so that a failure leaves the old content.

    The file keeps its mode, its owner if we may set that, and the symbolic links to it.
    """
    path = path.resolve()
    old = path.stat()
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".amrita-trio-")
    try:
        with open(descriptor, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(descriptor)
        with suppress(PermissionError, AttributeError):  # Windows has no chown.
            os.chown(temporary, old.st_uid, old.st_gid)
        shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
