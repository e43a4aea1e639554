"""python -m releases [PYTEST ARGUMENTS]: exits 1 if today's package breaks a release's promise."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import tomllib
from contextlib import suppress
from pathlib import Path

from .renaming import Renaming

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
PARTS = ["tests", "conformance", "examples", "docs", "README.md", "conftest.py", "pyproject.toml"]
PLUGINS = {
    "release_plugin": HERE / "plugin.py",
    "release_watchdog": ROOT / "tests" / "support" / "watchdog.py",
}
SIDE_BY_SIDE = ["-nauto", "--dist=loadfile", "--no-loadscope-reorder", "--max-worker-restart=0"]


def lay_out(commit, folder):
    """That commit's files, with today's package in place of its own."""
    command = ["git", "archive", commit, *PARTS]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True)
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    (folder / "amrita_trio").symlink_to(ROOT / "amrita_trio")
    for name, source in PLUGINS.items():
        shutil.copy(source, folder / f"{name}.py")


def pytest(folder, version, *arguments, **options):
    """Whether it passes. Any process that a released test leaves behind is killed."""
    command = [sys.executable, "-m", "pytest", "-q", "--reference", *arguments]
    command += [f"--release={version}", f"--checkout={ROOT}", *(f"-p{name}" for name in PLUGINS)]
    env = os.environ | {"PYTHONPATH": str(folder), "PYTHONDONTWRITEBYTECODE": ""}
    with subprocess.Popen(command, cwd=folder, env=env, process_group=0, **options) as process:
        try:
            return process.wait() == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def holds(version, commit, renaming, arguments):
    print(f"== Release {version}", flush=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        lay_out(commit, folder)
        renaming.apply_to(folder)
        # The audit has to see every test, whichever of them the arguments select.
        audit = ["--audit", "--collect-only", "-qq"]
        sound = pytest(folder, version, *audit, stdout=subprocess.DEVNULL)
        return pytest(folder, version, *SIDE_BY_SIDE, *arguments) and sound


def main(arguments):
    """What is wrong, or None."""
    releases = tomllib.loads((HERE / "releases.toml").read_text(encoding="utf-8"))
    renaming = Renaming()
    broken = []
    for version, release in releases.items():
        if not holds(version, release["commit"], renaming, arguments):
            broken.append(version)
    if broken:
        return f"The check failed for {', '.join(broken)}"
    if renaming.unused():
        return f"No release needs these entries of releases/renamed: {renaming.unused()}"
    return None


if __name__ == "__main__":
    # A background job ignores SIGINT and its children would too, but a signal that is handled
    # here starts out as usual there. SIGTERM, handled the same way, lets the clean-up run.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    sys.exit(main(sys.argv[1:]))
