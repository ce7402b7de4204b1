"""The kernels' source, as one text."""

import re
from importlib.resources import files

_KERNEL_FILES = ("hogwild.cu", "wavefront.cu", "rows.cu")


def kernel_source(width: int, half: bool) -> str:
    """Includes are expanded here, because CuPy's cache would not notice a change to one."""
    folder, seen = files("streamer") / "gpu", set()

    def expanded(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (folder / name).read_text(encoding="utf-8").replace("#pragma once", "")
        return re.sub(r'#include "(.+)"', lambda include: expanded(include[1]), text)

    defines = f"#define WIDTH {width}\n#define HALF {int(half)}\n"
    return defines + "".join(map(expanded, _KERNEL_FILES))
