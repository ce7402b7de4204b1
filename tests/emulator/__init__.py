"""Emulated CUDA devices, on which unmodified CuPy runs the real PTX that NVRTC makes.

Streams are lazy queues, run in a seeded random order when the host waits, so a missing event wait
gives wrong results. Warps interleave in a seeded random order too, so a missing lock does. Every
access to memory is checked, and new memory is full of 0xFF. It needs g++ and x86-64 with AVX2.

    hooks.py          puts the emulator in the place of CUDA
    ptx.py            parses a kernel
    flow.py           finds where its threads pause
    instructions.py   gives each instruction's meaning in C++
    translate.py      puts the kernel's C++ together
    build.py          compiles and caches C++
    native/           the runtime: memory, streams and the warp scheduler

Not modelled: timing, caches and memory order (a missing fence goes unnoticed), shared memory,
block barriers, partial warp masks, calls that were not inlined, and two kernels at once on one
device. A spin-wait must use an atomic, a volatile load or __nanosleep, or it never gives way.
"""

from tests.emulator.hooks import fail_after, has_real_gpu, install, reset

__all__ = ["fail_after", "has_real_gpu", "install", "reset"]
