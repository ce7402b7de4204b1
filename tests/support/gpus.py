"""Gives `cuda` tests their GPUs: real ones if there are any, and otherwise the emulator's."""

import gc
import platform
import sys

import pytest

from tests import emulator
from tests.support.processes import STREAMER


class Gpus:
    def __init__(self):
        self.emulated = not emulator.has_real_gpu()
        if self.emulated:
            require_emulator()
            emulator.install()
            self.reset()

        from streamer.engine.cuda.device import device_count

        self.count = device_count()

    def reset(self, seed=0, memory=1 << 30):
        """Choose the order in which the emulator runs things, and its devices' size."""
        if self.emulated:
            gc.collect()
            emulator.reset(seed, memory)

    def numbers(self, devices):
        """On a machine with too few GPUs, several workers share one."""
        return tuple(number % self.count for number in range(devices))

    def engine(self, shape, devices=1, **options):
        from streamer.engine.cuda.engine import CudaEngine

        return CudaEngine(shape, self.numbers(devices), **options)

    @property
    def command(self):
        return emulated_command() if self.emulated else STREAMER


def require_emulator():
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("the GPU emulator needs x86-64 Linux")


def emulated_command(*options):
    """`streamer` on the emulator, whatever the machine has."""
    return sys.executable, "-m", "tests.emulator", *map(str, options), "--"
