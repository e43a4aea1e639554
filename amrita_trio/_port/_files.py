"""Finding a project's own source files, and replacing one without a moment of loss."""

from __future__ import annotations

import codecs
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import attrs

# The name of the package or of its distribution, in any spelling that pip takes.
NAMES_THE_OLD_PACKAGE = re.compile(r"(?i)amrita[-_.]sense\b")

_NOT_THE_USERS = {"__pycache__", "dist-packages", "node_modules", "site-packages"}
# The hidden folders that tools fill. Any other, such as .github, may hold the user's own scripts.
_FOLDER_OF_A_TOOL = re.compile(r"\.(git|hg|svn|tox|nox|eggs|hypothesis|\w*(cache|checkpoints))")
_PYTHON_SHEBANG = re.compile(r"#!.*\b(python|uv run)")
_BYTES_TO_TELL_TEXT = 8192
_BYTES_TO_SEARCH = 2**22


@attrs.define
class FoundSources:
    """The files to port or check, each once, and the paths passed over, each with the reason."""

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
    found.skipped = [
        (path, reason)
        for path, reason in found.skipped
        if os.path.realpath(path) not in by_real_path
    ]
    for link in links:
        if os.path.realpath(link) not in by_real_path:
            reason = "is a link, and was not followed; to port what it leads to, name it"
            found.skipped.append((link, reason))
    return found


def _search_folder(top: Path, found: FoundSources, links: list[Path]) -> None:
    """Add the sources below ``top`` to ``found``. A link is only added to ``links``.

    Nothing in a hidden folder is ported, but a file there that names the old package is noted.
    """

    def is_hidden_below_top(folder: str) -> bool:
        return any(part.startswith(".") for part in Path(folder).relative_to(top).parts)

    def note_unreadable(error: OSError) -> None:
        folder = Path(error.filename)
        if is_hidden_below_top(error.filename):  # Nothing in it would have been ported.
            found.skipped.append((folder, f"could not be searched: {error.strerror}"))
        else:
            found.errors.append((folder, f"{error.strerror}; make the folder readable"))

    count_before = len(found.files)
    for folder, subfolders, files in os.walk(top, onerror=note_unreadable):
        # os.walk() enters only the folders that are left in this list.
        subfolders[:] = sorted(name for name in subfolders if _is_the_users(Path(folder, name)))
        if "amrita_sense" in subfolders:
            subfolders.remove("amrita_sense")
            reason = "was taken for a copy of the library; if it is your own code, name it"
            found.skipped.append((Path(folder, "amrita_sense"), reason))
        is_hidden = is_hidden_below_top(folder)
        for name in subfolders + sorted(files):
            path = Path(folder, name)
            is_source = name.endswith((".py", ".pyi"))
            if os.path.islink(path):
                if not is_hidden and (is_source or is_notebook(path) or name in subfolders):
                    links.append(path)
            elif not os.path.isfile(path):
                continue
            elif is_source and not is_hidden:
                found.files.append(path)
            else:
                _look_into(path, found, is_hidden)
    if len(found.files) == count_before:
        found.skipped.append((top, "holds no .py or .pyi file"))


def _look_into(path: Path, found: FoundSources, is_hidden: bool) -> None:
    """Take a file that is Python under another name, and name any other that needs a look."""
    try:
        text = _text_of(path)
    except OSError as error:
        found.skipped.append((path, f"could not be searched: {error.strerror}"))
        return
    is_python = path.suffix.lower() in (".py", ".pyw") or _PYTHON_SHEBANG.match(text)
    if (is_python or is_notebook(path)) and not is_hidden:
        # One that is ported already may still have findings.
        if "amrita_trio" in text or NAMES_THE_OLD_PACKAGE.search(text):
            found.files.append(path)
        return
    mention = NAMES_THE_OLD_PACKAGE.search(text)
    if mention is not None:
        line = text.count("\n", 0, mention.start()) + 1
        reason = f"names {mention[0]} on line {line}, and was not ported; change it by hand"
        found.skipped.append((path, reason))


def _text_of(path: Path) -> str:
    """Enough of a file's text to search it for a name in ASCII. A binary file has none."""
    with path.open("rb") as file:
        start = file.read(_BYTES_TO_TELL_TEXT)
        # PowerShell writes UTF-16, as for `pip freeze > requirements.txt`.
        is_utf_16 = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        if b"\0" in start and not is_utf_16:
            return ""
        # The code of a notebook can come after any amount of output.
        data = start + file.read(-1 if is_notebook(path) else _BYTES_TO_SEARCH)
    return data.decode("utf-16" if is_utf_16 else "utf-8-sig", errors="replace")


def is_notebook(path: Path) -> bool:
    return path.suffix.lower() == ".ipynb"


def _is_the_users(folder: Path) -> bool:
    if folder.name in _NOT_THE_USERS or _FOLDER_OF_A_TOOL.fullmatch(folder.name):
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
