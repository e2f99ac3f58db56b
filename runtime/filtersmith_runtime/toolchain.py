"""Compiles C to a shared library once, and keeps it in a cache for the user.

A library is compiled in a folder of its own and renamed into place, so processes that race each
get a whole one. Its name holds a digest of all that went into it, the processor included, and one
of its own bytes, so a damaged file is never loaded.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from filtersmith_runtime.errors import NoNativeCode

MAIN = "runtime-entry.c"  # No generated file has a hyphen in its name.
_FLAGS = ["-std=c99", "-O3", "-fPIC", "-shared", "-fno-math-errno", "-ffp-contract=fast"]
# Lets the compiler inline the step into the loop over rows, and tune both for this processor.
_TUNING = ["-fwhole-program", "-fno-semantic-interposition", "-march=native"]
_TIME_LIMIT = 600


def load_library(
    sources: Mapping[str, str], flags: Sequence[str] = (), kind: type[ctypes.CDLL] = ctypes.CDLL
) -> ctypes.CDLL:
    """The library made from these texts, by file name. `MAIN` includes the others."""
    compiler = [*_find_compiler(), *flags]
    stamp = Path(compiler[0]).stat()
    recipe = (sorted(sources.items()), compiler, stamp.st_mtime_ns, _FLAGS, _TUNING, _processor())
    key = _digest(repr((*recipe, platform.system(), platform.machine())).encode())
    folder = cache_folder()
    for path in folder.glob(f"{key}-*.so") if folder else ():
        with suppress(OSError):
            if path.stem.endswith(_digest(path.read_bytes())):
                return kind(str(path))
    try:
        with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            built = _compile(compiler, sources, Path(scratch))
            path = (folder or Path(scratch)) / f"{key}-{_digest(built.read_bytes())}.so"
            return kind(str(built.replace(path)))
    except (OSError, subprocess.TimeoutExpired) as error:
        raise NoNativeCode(f"The C could not be compiled and loaded: {error}.") from error


def _find_compiler() -> list[str]:
    chosen = os.environ.get("CC", "").strip()
    with suppress(ValueError):
        for command, *options in [shlex.split(chosen)] if chosen else [["cc"], ["gcc"], ["clang"]]:
            if path := shutil.which(command):
                return [str(Path(path).absolute()), *options]
    tried = f"CC is {chosen!r}" if chosen else "tried cc, gcc and clang"
    raise NoNativeCode(f"No C compiler was found ({tried}). Install one, or set CC to it.")


def _compile(compiler: list[str], sources: Mapping[str, str], scratch: Path) -> Path:
    for name, text in sources.items():
        (scratch / name).write_text(text, "utf-8")
    for tuning in [_TUNING, []] if _processor() else [[]]:
        done = subprocess.run(
            [compiler[0], *_FLAGS, *tuning, *compiler[1:], MAIN, "-o", "library.so", "-lm"],
            cwd=scratch,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIME_LIMIT,
        )
        if done.returncode == 0:
            return scratch / "library.so"
    said = "\n".join(done.stderr.strip().splitlines()[:6]) or f"exit status {done.returncode}"
    raise NoNativeCode(
        f"The C compiler {compiler[0]} failed. Mend it, or set CC to another.\n{said}"
    )


def cache_folder() -> Path | None:
    """The cache, or None if there is no folder that this user alone can write to."""
    with suppress(OSError, RuntimeError):
        if chosen := os.environ.get("FILTERSMITH_CACHE"):
            folder = Path(chosen).absolute()
        else:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
            folder /= "filtersmith"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        stat = folder.stat()
        private = os.name != "posix" or (stat.st_uid == os.getuid() and not stat.st_mode & 0o002)
        if private and os.access(folder, os.W_OK):
            return folder
    return None


@cache
def _processor() -> str:
    """The processor's instruction sets; empty if they are unknown, and then nothing is tuned."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return ""


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]
