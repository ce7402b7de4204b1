"""The one place that changes the state directory, so that tests can fail any step of it."""

import errno
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from streamer.ratings import Array

Chunk: TypeAlias = bytes | Array

UNFINISHED = ".tmp"
"""Ends the name of anything not yet complete. What a crash leaves under it is deleted."""


class Disk:
    """With `durable` off nothing is synced, for a scratch directory that no restart will read."""

    def __init__(self, durable: bool = True) -> None:
        self._durable = durable

    def append(self, path: Path, chunks: Iterable[Chunk], size: int = 0) -> None:
        """Write after a file's first `size` bytes. Any more are what a failed append left."""
        with path.open("ab") as file:
            if file.tell() > size:
                file.truncate(size)
            for chunk in chunks:
                file.write(chunk if isinstance(chunk, bytes) else chunk.data)

    def sync(self, path: Path) -> None:
        """Make a file's bytes, or a directory's names, survive a power cut."""
        if self._durable:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def rename(self, source: Path, target: Path) -> None:
        source.replace(target)

    def truncate(self, path: Path, size: int) -> None:
        os.truncate(path, size)

    def remove(self, path: Path) -> None:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def make_directory(self, path: Path) -> None:
        if not path.is_dir():
            path.mkdir(parents=True)
            self.sync(path.parent)

    def create(self, path: Path, chunks: Iterable[Chunk]) -> None:
        """Write and sync a file that nothing refers to yet. A failure leaves no trace."""
        try:
            self.remove(path)
            self.append(path, chunks)
            self.sync(path)
        except BaseException:
            self.remove(path)
            raise

    def publish(self, draft: Path, path: Path) -> None:
        """Give a finished draft its name, for good."""
        self.rename(draft, path)
        self.sync(path.parent)

    def replace(self, path: Path, chunks: Iterable[Chunk]) -> None:
        """Write a file so that a reader, or a crash, finds either the old one or the new."""
        self.create(draft_of(path), chunks)
        self.publish(draft_of(path), path)

    def link(self, path: Path, target: str) -> None:
        self.remove(draft_of(path))
        draft_of(path).symlink_to(target)
        if not path.is_symlink():
            self.remove(path)  # A copy of the state directory may have turned it into a directory.
        self.publish(draft_of(path), path)

    def remove_drafts(self, directory: Path) -> None:
        for draft in directory.glob(f".*{UNFINISHED}"):
            self.remove(draft)


def is_full(error: BaseException) -> bool:
    """Whether a write failed for lack of room: on the disk, in a quota or under a ulimit."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}{UNFINISHED}")
