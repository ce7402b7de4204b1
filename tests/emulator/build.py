"""Compiles C++ into shared libraries, which are cached in the temp directory."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

_NATIVE = Path(__file__).parent / "native"
_COMMAND = (
    *("g++", "-std=c++17", "-O2", "-shared", "-fPIC", "-pthread"),
    *("-march=haswell", "-mtune=generic"),
    # Wide loads of registers that were stored one by one would stall.
    "-fno-tree-vectorize",
    # Arithmetic is what the PTX says: integers wrap, and only an fma is fused.
    *("-fwrapv", "-ffp-contract=off", "-fno-math-errno", "-fno-strict-aliasing"),
)


def cache_folder():
    folder = Path(tempfile.gettempdir()) / f"mf-streamer-emulator-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise RuntimeError(f"{folder} belongs to another user. Set TMPDIR to a folder of your own.")
    return folder


def library(source):
    """Loads `source`, which may include files from native/. Libraries are never unloaded."""
    included = [path.read_text(encoding="utf-8") for path in sorted(_NATIVE.iterdir())]
    digest = hashlib.sha256("\0".join([source, *_COMMAND, *included]).encode()).hexdigest()
    path = cache_folder() / f"{digest}.so"
    if not path.exists():
        # Built aside and then renamed, so that no other process loads half a file.
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            built = Path(scratch) / path.name
            command = [*_COMMAND, "-I", _NATIVE, "-o", built, "-x", "c++", "-"]
            result = subprocess.run(command, input=source, capture_output=True, text=True)
            if result.returncode:
                raise RuntimeError(f"g++ could not build the emulator's code:\n{result.stderr}")
            built.replace(path)
    return ctypes.CDLL(str(path))
