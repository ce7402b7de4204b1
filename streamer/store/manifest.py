"""A snapshot's manifest and file names. schemas/snapshot-manifest.schema.json describes it."""

import hashlib
from pathlib import Path

import msgspec

from streamer.errors import InputError, StateError
from streamer.events import Position
from streamer.store.frames import newer_format

FORMAT_VERSION = 1
MANIFEST, MODEL, RATED = "manifest.json", "model.safetensors", "rated.safetensors"
ID_FILES = ("users.parquet", "items.parquet")
LATEST = "latest"


class Manifest(msgspec.Struct, kw_only=True):
    format_version: int
    created: str
    mean: float
    rating_min: float
    rating_max: float
    factors: int
    users: int
    items: int
    ratings: int
    events: int
    offsets: list[Position]
    checksums: dict[str, str]


class _Versioned(msgspec.Struct):
    format_version: int


def find_snapshot(path: Path) -> Path:
    """The snapshot that a path means, with links resolved so that all its files are of one."""
    for candidate in (path, path / LATEST, path / "snapshots" / LATEST):
        if (candidate / MANIFEST).is_file():
            return candidate.resolve()
    raise InputError(f"{path} holds no snapshot. `streamer snapshot` makes one.")


def read_manifest(snapshot: Path) -> Manifest:
    path = snapshot / MANIFEST
    text = path.read_bytes()
    try:
        version = msgspec.json.decode(text, type=_Versioned).format_version
        if version > FORMAT_VERSION:
            raise newer_format(path, version, FORMAT_VERSION)
        return msgspec.json.decode(text, type=Manifest)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise StateError(f"{path} is damaged: {error}.") from None


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}"


def verify_files(snapshot: Path, manifest: Manifest) -> None:
    for name in (MODEL, RATED, *ID_FILES):
        path = snapshot / name
        if not path.is_file():
            raise StateError(f"{path} is missing. Copy the whole snapshot directory.")
        if checksum(path) != manifest.checksums.get(name):
            raise StateError(f"{path} is damaged: its checksum does not match the manifest's.")
