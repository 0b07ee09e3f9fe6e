"""Finding, opening and replacing files. Beam is loaded only for paths with a scheme, such as gs://."""

import errno
import glob
import os
import posixpath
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

    # With no options at all, S3 refuses to start. With empty ones, it takes the environment's settings.
    if _flags or not FileSystems._pipeline_options:  # noqa: SLF001
        FileSystems.set_options(PipelineOptions(list(_flags)))
        _flags.clear()
    return FileSystems


@contextmanager
def _remote(path: str) -> Iterator[Any]:
    """The path's file system. Each has its own kinds of error, which leave the block as `OSError`."""
    try:
        system = _file_systems().get_filesystem(path)
    except ValueError:
        raise InputError(
            f"{path}: Beam has no file system for this scheme; "
            "cloud storage needs apache-beam[gcp], apache-beam[aws] or apache-beam[azure]"
        ) from None
    try:
        yield system
    except Exception as error:
        causes: dict[object, Exception] = getattr(error, "exception_details", None) or {}
        cause = next(iter(causes.values()), error)
        if isinstance(cause, FileNotFoundError) or 404 in (getattr(cause, "code", None), *cause.args):
            raise FileNotFoundError(errno.ENOENT, "no such file or bucket", path) from error
        raise OSError(errno.EIO, str(cause), path) from error


def _listed(pattern: str) -> list[tuple[str, int]]:
    with suppress(FileNotFoundError), _remote(pattern) as system:
        (found,) = system.match([pattern])
        return sorted((file.path, file.size_in_bytes) for file in found.metadata_list)
    return []


def _is_data(path: str, directory: str) -> bool:
    """Spark and Hadoop leave markers such as _SUCCESS beside their data, and consoles make empty folders."""
    inside = path[len(directory.rstrip("/" + os.sep)) :].replace(os.sep, "/")
    return not re.search(r"/[_.]|/$", inside)


def match(pattern: str) -> list[tuple[str, int]]:
    """The path and size of each file that a name, a glob or a directory stands for, sorted."""
    if is_remote(pattern):
        found = [] if pattern.endswith("/") else _listed(pattern)
        if found or glob.has_magic(pattern):
            return found
        return [file for file in _listed(f"{pattern.rstrip('/')}/**") if _is_data(file[0], pattern)]
    if os.path.isdir(pattern):
        inside = glob.glob(os.path.join(glob.escape(pattern), "**"), recursive=True)
        paths = [path for path in inside if _is_data(path, pattern)]
    else:
        paths = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
    return [(path, os.path.getsize(path)) for path in sorted(paths) if not os.path.isdir(path)]


def directories(pattern: str) -> list[str]:
    """Those that a glob stands for. An object store has only the files in them."""
    if is_remote(pattern):
        return sorted({posixpath.dirname(path) for path, _ in _listed(f"{pattern.rstrip('/')}/*")})
    return [path for path in glob.glob(pattern) if os.path.isdir(path)]


def match_in(directory: str, pattern: str) -> list[tuple[str, int]]:
    """As `match`, in a directory whose own name is no glob."""
    return match(f"{directory if is_remote(directory) else glob.escape(directory)}/{pattern}")


def open_file(path: str) -> BinaryIO:
    """The file's bytes as stored."""
    if is_remote(path):
        with _remote(path) as system:
            file = system.open(path, compression_type="uncompressed")
            file.seek(0, os.SEEK_END)  # Cloud Storage would look for the file only at the first read
            file.seek(0)
            return file
    return open(path, "rb")


@contextmanager
def create_file(path: str) -> Iterator[BinaryIO]:
    """A new file, written as given whatever its name ends in."""
    if not is_remote(path):
        with open(path, "wb") as file:
            yield file
        return
    with _remote(path) as system:
        file = system.create(path, compression_type="uncompressed")
    try:
        yield file
        # Beam cannot write an empty file to S3, and only our files of lines can be empty.
        if path.startswith("s3:") and not file.tell():
            file.write(b"\n")
    finally:
        with _remote(path):  # an object store takes the bytes only now
            file.close()


def is_file(path: str) -> bool:
    """Whether there is a file, and no folder, at the path."""
    if is_remote(path):
        return any(found == path for found, _ in _listed(path)) and not match_in(path, "*")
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
            continue
        with suppress(FileNotFoundError), _remote(path) as system:
            if system.exists(path):
                system.delete([path])


def remove_folder_if_empty(path: str) -> None:
    """Only a local folder is left behind by its last file."""
    with suppress(OSError):
        os.rmdir(path)


def remove_tree(path: str) -> None:
    """Delete a directory and all in it."""
    if is_remote(path):
        files = [file for file, _ in match_in(path, "*")]
        with suppress(FileNotFoundError), _remote(path) as system:
            system.delete(files)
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


def _draft_of(path: str) -> str:
    return f"{path.rstrip('/')}.{uuid.uuid4().hex[:8]}.part"


def check_writable(path: str) -> None:
    """Fail now, and not after a long run, if `replacing(path)` cannot work."""
    if is_remote(path):
        try:  # only a write can tell
            with create_file(draft := _draft_of(path)):
                pass
            remove([draft])
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from error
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
    with _remote(path) as system:
        _rename_in(system, draft, path)


def _rename_in(system: Any, draft: str, path: str) -> None:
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
    draft = _draft_of(path)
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
            remove([draft])
        raise
