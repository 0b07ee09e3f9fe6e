"""Finding, opening and replacing files. Beam is loaded only for paths with a scheme, such as gs://."""

import glob
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa

from beam_sketches.model.errors import InputError

_CODECS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_SUFFIXES = {".gz": "gzip", ".gzip": "gzip", ".bz2": "bz2", ".zst": "zstd", ".zstd": "zstd"}
_flags: list[str] = []


def is_remote(path: str) -> bool:
    """Whether the path belongs to one of Beam's file systems other than the local one."""
    return bool(re.match(r"[A-Za-z][-A-Za-z0-9+.]+://", path))


def use_options(flags: Sequence[str]) -> None:
    """Give Beam's file systems its options, which they would otherwise get only once a pipeline is made."""
    _flags[:] = flags


def _file_systems() -> Any:
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions

    if _flags:
        FileSystems.set_options(PipelineOptions(list(_flags)))
        _flags.clear()
    return FileSystems


def _system_of(path: str) -> Any:
    try:
        return _file_systems().get_filesystem(path)
    except ValueError:
        raise InputError(
            f"{path}: Beam has no file system for this scheme; "
            "cloud storage needs apache-beam[gcp], apache-beam[aws] or apache-beam[azure]"
        ) from None


def match(pattern: str) -> list[tuple[str, int]]:
    """The path and size of each file that a name, a glob or a local directory stands for, sorted."""
    if is_remote(pattern):
        (found,) = _system_of(pattern).match([pattern])
        return sorted((file.path, file.size_in_bytes) for file in found.metadata_list)
    if os.path.isdir(pattern):
        # Spark and Hadoop leave markers such as _SUCCESS beside their data.
        inside = glob.glob(os.path.join(glob.escape(pattern), "**", "[!_]*"), recursive=True)
        paths = [path for path in inside if os.sep + "_" not in path[len(pattern.rstrip(os.sep)) :]]
    else:
        paths = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
    return [(path, os.path.getsize(path)) for path in sorted(paths) if not os.path.isdir(path)]


def match_in(directory: str, pattern: str) -> list[tuple[str, int]]:
    """As `match`, in a directory whose own name is no glob."""
    return match(f"{directory if is_remote(directory) else glob.escape(directory)}/{pattern}")


def open_file(path: str) -> BinaryIO:
    """The file's bytes as stored."""
    if is_remote(path):
        return _system_of(path).open(path, compression_type="uncompressed")
    return open(path, "rb")


def create_file(path: str) -> BinaryIO:
    """A new file, written as given whatever its name ends in."""
    if is_remote(path):
        return _system_of(path).create(path, compression_type="uncompressed")
    return open(path, "wb")


def is_file(path: str) -> bool:
    """Whether there is a file, and no folder, at the path."""
    if is_remote(path):
        return any(found == path for found, _ in match(path)) and not match_in(path, "*")
    return os.path.exists(path) and not os.path.isdir(path)


def make_folder(path: str) -> None:
    """Have a local folder there. Beam's file systems make theirs as files are written."""
    if not is_remote(path):
        os.makedirs(path, exist_ok=True)


def sync_folder(path: str) -> None:
    """Have the names in a local folder last through a loss of power, where the system allows that."""
    with suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def remove(paths: Sequence[str]) -> None:
    """Delete those of the files that exist."""
    for path in paths:
        if not is_remote(path):
            Path(path).unlink(missing_ok=True)
        elif _system_of(path).exists(path):
            _system_of(path).delete([path])


def remove_folder_if_empty(path: str) -> None:
    """Only a local folder is left behind by its last file."""
    with suppress(OSError):
        os.rmdir(path)


def remove_tree(path: str) -> None:
    """Delete a directory and all in it."""
    if is_remote(path):
        _system_of(path).delete([file for file, _ in match_in(path, "*")])
    else:
        shutil.rmtree(path, ignore_errors=True)


def suffix(name: str) -> str:
    """The ending that tells a file's format: ".csv" for "a.CSV.gz"."""
    stem, ending = os.path.splitext(name.lower())
    return os.path.splitext(stem)[1] if ending in _SUFFIXES else ending


def codec_of(file: BinaryIO, name: str) -> str | None:
    """The compression that the file's first bytes show."""
    file.seek(0)
    head = file.read(10)
    file.seek(0)
    if len(head) < 10 and os.path.splitext(name.lower())[1] in _SUFFIXES and not _is_empty_zstd(head):
        raise InputError(f"the compressed file is cut short: it has only {len(head)} bytes")
    return next((codec for codec, magic in _CODECS.items() if re.match(magic, head)), None)


def _is_empty_zstd(head: bytes) -> bool:
    return len(head) == 9 and head.endswith(b"\x01\0\0")


class _Borrowed:
    """A file that stays open when Arrow closes its stream."""

    closed = False

    def __init__(self, file: BinaryIO) -> None:
        self.read = file.read

    def close(self) -> None:
        self.closed = True


def decompressed(file: BinaryIO, codec: str | None) -> Any:
    """The file's content from its start. Reading raises OSError where compressed data is cut or damaged."""
    file.seek(0)
    return pa.CompressedInputStream(pa.PythonFile(_Borrowed(file), "r"), codec) if codec else file


def check_writable(path: str) -> None:
    """Fail now, and not after a long run, if `replacing(path)` cannot work."""
    if is_remote(path):
        _system_of(path)
        return
    directory = Path(path).resolve().parent
    if os.path.isdir(path) or not path:
        raise InputError(f"cannot write {path!r}: it is a directory")
    if not directory.is_dir():
        raise InputError(f"cannot write {path}: there is no directory {directory}")
    if not os.access(path if is_special(path) else directory, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied")


def is_special(path: str) -> bool:
    """Whether the path is a pipe or a device."""
    if re.match(r"/dev/(std|fd/)", path):  # which may stand for a plain file
        return True
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def rename(draft: str, path: str) -> None:
    """Put a file in place of any other. HDFS cannot, so there the old one steps aside meanwhile."""
    if not is_remote(path):
        os.replace(draft, path)
        return
    system = _system_of(path)
    try:
        system.rename([draft], [path])
    except OSError:
        if not (system.exists(path) and system.exists(draft)):
            raise
        old = f"{draft}.old"
        system.rename([path], [old])
        try:
            system.rename([draft], [path])
        except BaseException:
            system.rename([old], [path])
            raise
        system.delete([old])


@contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block ends well. Until then the old one is whole."""
    if is_special(path):  # a device or a pipe, which a rename would destroy
        with create_file(path) as file:
            yield file
        return
    remote = is_remote(path)
    path = path if remote else os.path.realpath(path)
    draft = f"{path}.{uuid.uuid4().hex[:8]}.part"
    try:
        with create_file(draft) as file:
            if not remote and os.path.exists(path):
                shutil.copymode(path, draft)
            yield file
            if not remote:
                file.flush()
                os.fsync(file.fileno())
        rename(draft, path)
    except BaseException:
        with suppress(OSError):
            if remote:
                _system_of(path).delete([draft])
            else:
                os.remove(draft)
        raise
