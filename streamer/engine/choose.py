"""Picks the engine that the settings ask for."""

from streamer.engine.cpu.engine import CpuEngine
from streamer.engine.interface import Engine
from streamer.engine.rows import Shape
from streamer.settings import Settings


def choose_engine(settings: Settings, shape: Shape) -> Engine:
    return CpuEngine(shape, settings.thread_count, settings.simd, settings.seed)
