"""Where each version of amrita-sense is found, and the command that installs it.

The versions share a package name, and a user's own program may need yet another. So the command
puts each in a folder of its own, and leaves the environment as it is.
"""

import importlib.metadata
import importlib.util
import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path


def folder_for(version):
    """In a clone, a folder that git ignores. Otherwise one in the user's cache."""
    above = Path(__file__).parent.parent
    if (above / "pyproject.toml").exists():
        return str(above / f".venv-sense-{version}")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")).absolute()
    # The folder has compiled modules, and several versions of Python may share the cache.
    python = sysconfig.get_config_var("SOABI")
    return str(cache / "amrita-trio" / f"amrita-sense-{version}-{python}")


def has_version(version, path):
    """Whether the first amrita-sense in that list of folders is this version."""
    found = importlib.metadata.distributions(name="amrita-sense", path=path)
    return [distribution.version for distribution in found][:1] == [version]


def install_command(version, folder):
    # The environment need not be active, so the command names its Python. It need not have pip.
    python = shlex.quote(sys.executable)
    if importlib.util.find_spec("pip"):
        install = f"{python} -m pip install"
    elif shutil.which("uv"):
        install = f"uv pip install --python {python}"
    else:
        install = f"{python} -m ensurepip && {python} -m pip install"
    # Without --upgrade, pip would keep whatever an interrupted attempt has left in the folder.
    return f"{install} --upgrade --target {shlex.quote(folder)} amrita-sense=={version}"
