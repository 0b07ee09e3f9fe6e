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
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from beam_sketches.formats.compression import COMPRESSED_SUFFIXES
from beam_sketches.model.errors import InputError

if TYPE_CHECKING:
    from apache_beam.io.filesystem import FileSystem
    from apache_beam.io.filesystems import FileSystems

#: Matches "gs://" or "s3://", but not the drive in "C://".
_SCHEME = re.compile(r"[A-Za-z][-A-Za-z0-9+.]+://")
#: Matches in "/_SUCCESS", "/.part-0.crc", "/_temporary/part-0" and "/folder/".
_HIDDEN_OR_FOLDER = re.compile(r"/[_.]|/$")
#: Matches "/dev/stdout" or "/dev/fd/63".
_OPEN_DESCRIPTOR = re.compile(r"/dev/(std|fd/)")
_HTTP_NOT_FOUND = 404

#: The options from `use_options` that Beam's file systems have not been given yet.
_pending_flags: list[str] = []


class FoundFile(NamedTuple):
    """A file that matched a pattern, with its size in bytes."""

    path: str
    size: int


def is_remote(path: str) -> bool:
    """Whether the path belongs to one of Beam's file systems other than the local one."""
    return bool(_SCHEME.match(path))


def use_options(flags: Sequence[str]) -> None:
    """Give Beam's file systems its options, which they would otherwise get only once a pipeline is made."""
    _pending_flags[:] = flags


def _file_systems() -> "type[FileSystems]":
    """Loads Beam's registry of file systems, and gives it any pending options."""
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions

    # With no options at all, S3 refuses to start. With empty ones, it takes the environment's settings.
    if _pending_flags or not FileSystems._pipeline_options:  # noqa: SLF001
        FileSystems.set_options(PipelineOptions(list(_pending_flags)))
        _pending_flags.clear()
    return FileSystems


@contextmanager
def _remote(path: str) -> Iterator["FileSystem"]:
    """Gives the path's file system. Each has its own kinds of error, which leave the block as `OSError`."""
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
        raise _as_os_error(error, path) from error


def _as_os_error(error: Exception, path: str) -> OSError:
    """Translates a file system's error. Beam's own errors hold the real cause for each path that failed."""
    causes: dict[object, Exception] = getattr(error, "exception_details", None) or {}
    cause = next(iter(causes.values()), error)
    status_codes = (getattr(cause, "code", None), *cause.args)
    if isinstance(cause, FileNotFoundError) or _HTTP_NOT_FOUND in status_codes:
        return FileNotFoundError(errno.ENOENT, "no such file or bucket", path)
    return OSError(errno.EIO, str(cause), path)


def _list_remote(pattern: str) -> list[FoundFile]:
    """The remote files that match a name or a glob, sorted. A missing bucket has none."""
    with suppress(FileNotFoundError), _remote(pattern) as system:
        (result,) = system.match([pattern])
        return sorted(FoundFile(file.path, file.size_in_bytes) for file in result.metadata_list)
    return []


def _is_data(path: str, directory: str) -> bool:
    """Whether a path that was found under a directory is a file of data.

    Spark and Hadoop leave markers such as _SUCCESS beside their data, and the web consoles of object stores
    make empty objects that stand for folders.
    """
    prefix = directory.rstrip("/" + os.sep)
    inside = path[len(prefix) :].replace(os.sep, "/")
    return not _HIDDEN_OR_FOLDER.search(inside)


def match(pattern: str) -> list[FoundFile]:
    """The files that a name, a glob or a directory stands for, sorted by path."""
    return _match_remote(pattern) if is_remote(pattern) else _match_local(pattern)


def _match_remote(pattern: str) -> list[FoundFile]:
    """An object store has no directories, so a plain name that is no file is tried as a prefix."""
    found = [] if pattern.endswith("/") else _list_remote(pattern)
    if found or glob.has_magic(pattern):
        return found
    inside = _list_remote(f"{pattern.rstrip('/')}/**")
    return [file for file in inside if _is_data(file.path, pattern)]


def _match_local(pattern: str) -> list[FoundFile]:
    if os.path.isdir(pattern):
        inside = glob.glob(os.path.join(glob.escape(pattern), "**"), recursive=True)
        paths = [path for path in inside if _is_data(path, pattern)]
    elif os.path.exists(pattern):
        paths = [pattern]
    else:
        paths = glob.glob(pattern, recursive=True)
    return [FoundFile(path, os.path.getsize(path)) for path in sorted(paths) if not os.path.isdir(path)]


def directories(pattern: str) -> list[str]:
    """The directories that a glob stands for. In an object store, they are known only by their files."""
    if is_remote(pattern):
        files = _list_remote(f"{pattern.rstrip('/')}/*")
        return sorted({posixpath.dirname(file.path) for file in files})
    return [path for path in glob.glob(pattern) if os.path.isdir(path)]


def match_in(directory: str, pattern: str) -> list[FoundFile]:
    """The files that a glob stands for within a directory, whose own name is not taken for a glob."""
    literal = directory if is_remote(directory) else glob.escape(directory)
    return match(f"{literal}/{pattern}")


def open_file(path: str) -> BinaryIO:
    """Open a file to read its bytes as they are stored, without decompressing them."""
    if is_remote(path):
        with _remote(path) as system:
            file = system.open(path, compression_type="uncompressed")
            file.seek(0, os.SEEK_END)  # Cloud Storage would look for the file only at the first read
            file.seek(0)
            return file
    return open(path, "rb")


@contextmanager
def create_file(path: str) -> Iterator[BinaryIO]:
    """Gives a new file to write. It is not compressed, whatever its name ends in."""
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
        exists = any(file.path == path for file in _list_remote(path))
        return exists and not match_in(path, "*")
    return os.path.exists(path) and not os.path.isdir(path)


def is_special(path: str) -> bool:
    """Whether the path is a pipe or a device. /dev/stdout is one even if it is redirected to a plain file."""
    if _OPEN_DESCRIPTOR.match(path):
        return True
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def make_folder(path: str) -> None:
    """Make a local folder, unless it exists. Beam's file systems make theirs as files are written."""
    if not is_remote(path):
        os.makedirs(path, exist_ok=True)


def sync_folder(path: str) -> None:
    """Make the names in a local folder last through a loss of power, where the system allows that."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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
    """Delete a local folder that is empty. A remote folder goes with its last file."""
    with suppress(OSError):
        os.rmdir(path)


def remove_tree(path: str) -> None:
    """Delete a directory and all in it."""
    if is_remote(path):
        paths = [file.path for file in match_in(path, "*")]
        with suppress(FileNotFoundError), _remote(path) as system:
            system.delete(paths)
    else:
        shutil.rmtree(path, ignore_errors=True)


def suffix(name: str) -> str:
    """The ending that tells a file's format: ".csv" for "a.CSV.gz"."""
    stem, ending = os.path.splitext(name.lower())
    if ending in COMPRESSED_SUFFIXES:
        _, ending = os.path.splitext(stem)
    return ending


def _draft_of(path: str) -> str:
    """A new name beside the path, under which its next content can be written."""
    return f"{path.rstrip('/')}.{uuid.uuid4().hex[:8]}.part"


def check_writable(path: str) -> None:
    """Fail now, and not after a long run, if `replacing(path)` cannot work."""
    if is_remote(path):
        _try_writing_beside(path)
        return
    directory = Path(path).resolve().parent
    if os.path.isdir(path) or not path:
        raise InputError(f"cannot write {path!r}: it is a directory")
    if not directory.is_dir():
        raise InputError(f"cannot write {path}: there is no directory {directory}")
    written_to = path if is_special(path) else directory
    if not os.access(written_to, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied")


def _try_writing_beside(path: str) -> None:
    """Write and delete an empty file, since only that can tell whether a remote folder is writable."""
    draft = _draft_of(path)
    try:
        with create_file(draft):
            pass
        remove([draft])
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def rename(draft: str, path: str) -> None:
    """Move the file `draft` to `path`, in place of any file that is there."""
    if not is_remote(path):
        os.replace(draft, path)
        return
    with _remote(path) as system:
        try:
            system.rename([draft], [path])
        except OSError:
            if not (system.exists(path) and system.exists(draft)):
                raise
            _replace_in_two_steps(system, draft, path)


def _replace_in_two_steps(system: "FileSystem", draft: str, path: str) -> None:
    """HDFS cannot rename onto a file. So the old file is moved away first, and moved back on a failure."""
    backup = f"{draft}.old"
    system.rename([path], [backup])
    try:
        system.rename([draft], [path])
    except BaseException:
        system.rename([backup], [path])
        raise
    system.delete([backup])


@contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """Gives a file that replaces `path` if the block ends without an error. Until then the old one stays."""
    if is_special(path):  # a device or a pipe, which a rename would destroy
        with create_file(path) as file:
            yield file
        return
    is_local = not is_remote(path)
    if is_local:
        path = os.path.realpath(path)
    draft = _draft_of(path)
    try:
        with create_file(draft) as file:
            if is_local and os.path.exists(path):
                shutil.copymode(path, draft)
            yield file
            if is_local:
                file.flush()
                os.fsync(file.fileno())
        rename(draft, path)
    except BaseException:
        with suppress(OSError):
            remove([draft])
        raise
