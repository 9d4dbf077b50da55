"""Where compiled code is kept on disk, and when it is stale."""

import atexit
import contextlib
import functools
import hashlib
import os
import re
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from ppl\.((?:kernels|engines)[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CONFIG_LOCK = threading.Lock()


@functools.cache
def cache_root() -> Path:
    """PPL_CACHE_DIR, else the user's cache folder, else a folder that lasts as long as the process."""
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    root = Path(os.path.expanduser(os.environ.get("PPL_CACHE_DIR") or os.path.join(base, "econ-ppl")))
    root /= f"{sys.implementation.cache_tag}-numba-{numba.__version__}"
    try:
        root.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        root = Path(tempfile.mkdtemp(prefix="econ-ppl-"))
        atexit.register(shutil.rmtree, root, ignore_errors=True)
    return root


@functools.cache
def _imported_files(file: Path) -> list[Path]:
    found = []
    for module, names in _IMPORT.findall(file.read_text(encoding="utf-8")):
        path = _PACKAGE.joinpath(*module.split("."))
        found += [path.with_suffix(".py"), *(path / f"{name}.py" for name in re.findall(r"\w+", names))]
    return [path for path in found if path.is_file()]


@functools.cache
def source_key(file: Path) -> str:
    """A hash of a file and of the kernels that it imports; numba itself misses changes in callees."""
    files = [file]
    for seen in files:
        files += [path for path in _imported_files(seen) if path not in files]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:20]


class DiskCache(FunctionCache):
    """numba's cache in our own folder, where a damaged entry or a full disk only costs a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        folder = cache_root() / source_key(Path(function.__code__.co_filename))
        with _CONFIG_LOCK:
            users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
            try:
                super().__init__(function)
            finally:
                numba.config.CACHE_DIR = users_folder

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba would first import all that it needs to compile, which takes longer than most fits.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)
