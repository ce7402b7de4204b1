"""A GPU, its memory and its streams: all that the engine uses of CuPy.

Memory comes straight from the driver. CuPy's pool would reuse a freed buffer that another stream
is still reading, whereas the driver waits for the device before it frees anything.
"""

import struct
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np
from cupy.cuda import runtime

from streamer.engine.cuda.source import kernel_source
from streamer.engine.rows import Shape
from streamer.errors import DeviceError
from streamer.ratings import Array

_FAULTS = (runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError)
_USABLE = 0.9  # Of free memory. The driver needs the rest, for the kernels among other things.


def device_count() -> int:
    """Raises a RuntimeError if there is no driver."""
    return int(runtime.getDeviceCount())


def packed(layout: str, *fields: float) -> Array:
    """A kernel argument. Kernels check no types, so each is spelt out as `struct` would have it."""
    data = struct.pack(f"<{layout}", *fields)
    return np.frombuffer(data, f"V{len(data)}").copy()


class Buffer:
    """Memory that kernels and copies can reach: on a device, or pinned on the host."""

    def __init__(self, owner: Any, size: int) -> None:
        self._owner, self.size = owner, size
        self.address = int(owner.ptr)

    def at(self, offset: int = 0) -> np.uint64:
        return np.uint64(self.address + offset)


class Pinned(Buffer):
    def view(self, dtype: Any, count: int = -1) -> Array:
        """The array keeps the memory alive."""
        whole = self.size // np.dtype(dtype).itemsize
        return np.frombuffer(self._owner, dtype, whole if count < 0 else count)


class Device:
    """Any thread may use it: each call makes it the thread's current device."""

    def __init__(self, number: int, shape: Shape, memory_cap: int | None) -> None:
        self.number = number
        self.updates = 0
        """Made in replays."""
        self._kernels: dict[str, Any] = {}
        self._sizes: dict[int, int] = {}  # Of live buffers, by their identity.
        with self.current():
            device = cupy.cuda.Device()
            self.name = runtime.getDeviceProperties(number)["name"].decode()
            self.warps = 32 * int(device.attributes["MultiProcessorCount"])
            self._module = _compiled(shape, number)
            free = int(device.mem_info[0] * _USABLE)
        self.budget = min(free, memory_cap or free)

    @property
    def used(self) -> int:
        return sum(self._sizes.copy().values())

    @contextmanager
    def current(self) -> Iterator[None]:
        try:
            # The old device is not restored: it is GPU 0 by default, and would get a context.
            runtime.setDevice(self.number)
            yield
        except _FAULTS as fault:
            raise DeviceError(
                f"GPU {self.number} failed: {fault}. No stored rating is lost. Start again, with "
                "a lower --gpu-memory if it ran out, or with --engine cpu if the fault stays."
            ) from None

    def allocate(self, size: int) -> Buffer:
        with self.current():
            buffer = Buffer(cupy.cuda.Memory(max(size, 1)), size)
        self._sizes[id(buffer)] = size
        weakref.finalize(buffer, self._sizes.pop, id(buffer))
        return buffer

    def pin(self, size: int) -> Pinned:
        with self.current():
            memory = cupy.cuda.PinnedMemory(max(size, 1), runtime.hostAllocPortable)
        return Pinned(cupy.cuda.PinnedMemoryPointer(memory, 0), size)

    def kernel(self, name: str) -> Any:
        if name not in self._kernels:
            self._kernels[name] = self._module.get_function(name)
        return self._kernels[name]


def _compiled(shape: Shape, number: int) -> Any:
    source = kernel_source(shape.width, shape.half)
    try:
        module = cupy.RawModule(code=source, options=("--std=c++17",))
        module.compile()
    except Exception as error:  # CuPy has no one class for a missing library, header or target.
        raise DeviceError(
            f"The kernels do not build for GPU {number}: {str(error)[:300]!r}. Install the cuda12 "
            "or cuda13 extra that suits the driver; they need compute capability 6.0 and 7.5."
        ) from None
    return module


class Mark:
    """A point in a stream's work: a CUDA event."""

    def __init__(self, device: Device, event: Any) -> None:
        self._device, self.event = device, event

    @property
    def reached(self) -> bool:
        with self._device.current():
            return bool(self.event.done)

    def wait(self) -> None:
        with self._device.current():
            self.event.synchronize()


class Stream:
    """A queue of work on one device. Nothing here waits for the work to be done."""

    def __init__(self, device: Device) -> None:
        self.device = device
        with device.current():
            self._stream = cupy.cuda.Stream(non_blocking=True)
        self._held: deque[tuple[Mark, Pinned]] = deque()

    def run_workers(self, kernel: str, workers: int, *arguments: object) -> None:
        """One warp to a block, so that a few workers still spread over the multiprocessors."""
        self._launch(kernel, workers, 32, arguments)

    def run_threads(self, kernel: str, threads: int, *arguments: object) -> None:
        self._launch(kernel, -(-threads // 256), 256, arguments)

    def copy(self, to: np.uint64, source: np.uint64, size: int) -> None:
        with self.device.current():
            if size:
                kind, stream = runtime.memcpyDefault, self._stream.ptr
                runtime.memcpyAsync(int(to), int(source), size, kind, stream)

    def zero(self, to: np.uint64, size: int) -> None:
        with self.device.current():
            runtime.memsetAsync(int(to), 0, size, self._stream.ptr)

    def mark(self) -> Mark:
        with self.device.current():
            event = cupy.cuda.Event(block=True, disable_timing=True)
            event.record(self._stream)
        return Mark(self.device, event)

    def after(self, mark: Mark) -> None:
        """Hold back later work until another stream, of any device, reaches this mark."""
        with self.device.current():
            self._stream.wait_event(mark.event)

    @contextmanager
    def lent(self, values: Array) -> Iterator[Pinned]:
        """A pinned copy of an array, which lives until the work queued in this block is done."""
        while self._held and self._held[0][0].reached:
            self._held.popleft()
        with self.device.current():
            pinned = Pinned(cupy.cuda.alloc_pinned_memory(max(values.nbytes, 1)), values.nbytes)
        pinned.view(np.uint8)[:] = values.reshape(-1).view(np.uint8)
        yield pinned
        self._held.append((self.mark(), pinned))

    def _launch(
        self, kernel: str, blocks: int, threads: int, arguments: tuple[object, ...]
    ) -> None:
        if blocks:  # CuPy would run a grid of none as a grid of one.
            with self.device.current():
                self.device.kernel(kernel)((blocks,), (threads,), arguments, stream=self._stream)


class Total:
    """A sum that kernels add to on the device, so that none has to be waited for."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._sum, self._copy = stream.device.allocate(8), stream.device.pin(8)
        self.address = self._sum.at()
        self.reset()

    def reset(self) -> None:
        self._stream.zero(self.address, 8)

    def read(self) -> float:
        """Waits for the stream."""
        self._stream.copy(self._copy.at(), self.address, 8)
        self._stream.mark().wait()
        return float(self._copy.view(np.float64)[0])
