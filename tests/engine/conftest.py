import pytest

from streamer.engine.cpu import _native
from streamer.engine.cpu.engine import CpuEngine
from streamer.engine.rows import Shape


@pytest.fixture(params=_native.instruction_sets())
def make_engine(request):
    """Makes each kind of engine in turn, with at most this many workers."""

    def make(factors=32, precision="fp32", workers=1):
        return CpuEngine(Shape("biased", factors, precision), workers, request.param)

    return make
