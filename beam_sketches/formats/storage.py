"""Finding, opening and replacing files. Beam is loaded only for paths with a scheme, such as gs://."""

import errno
import glob
import os
import posixpath
import re
import shutil
import stat
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from beam_sketches.formats.compression import COMPRESSED_SUFFIXES
from beam_sketches.model.errors import InputError

if TYPE_CHECKING:
    from beam_sketches.formats.remote import RemoteFiles

#: What the names of hidden files and folders begin with.
HIDDEN_MARKS = ("_", ".")
#: Matches "gs://" or "s3://", but not the drive in "C://".
_SCHEME = re.compile(r"[A-Za-z][-A-Za-z0-9+.]+://")
#: Matches "/dev/stdout" or "/dev/fd/63".
_OPEN_DESCRIPTOR = re.compile(r"/dev/(std|fd/)")
#: Matches the end of "days.avro.0a1b2c3d.part".
_DRAFT_ENDING = re.compile(r"\.[0-9a-f]{8}\.part")
#: What a small read of a remote file fetches: for a file that is read through, and for one that is sought in.
_SEQUENTIAL_BUFFER = 16 << 20
_SEEKING_BUFFER = 8 << 10
_NANOSECONDS = 10**9

#: The options from `use_options` that Beam's file systems have not been given yet.
_pending_flags: list[str] = []


class FoundFile(NamedTuple):
    """A file that matched a pattern."""

    path: str
    #: Its size in bytes.
    size: int
    #: When it was last changed, in nanoseconds since 1970.
    modified: int


def is_remote(path: str) -> bool:
    """Whether the path belongs to one of Beam's file systems other than the local one."""
    return bool(_SCHEME.match(path))


def use_options(flags: Sequence[str]) -> None:
    """Give Beam's file systems its options, which they would otherwise get only once a pipeline is made."""
    _pending_flags[:] = flags


@contextmanager
def _remote(path: str) -> Iterator["RemoteFiles"]:
    """Gives the path's file system, whose errors leave the block as `OSError`."""
    from beam_sketches.formats import remote

    if _pending_flags:
        remote.use_options(_pending_flags)
        _pending_flags.clear()
    files = remote.files_at(path)
    with remote.as_os_errors(path):
        yield files


def _list_remote(pattern: str) -> list[FoundFile]:
    """The remote files that match a name or a glob, sorted. A missing bucket has none."""
    with suppress(FileNotFoundError), _remote(pattern) as files:
        return sorted(
            FoundFile(file.path, file.size_in_bytes, round(file.last_updated_in_seconds * _NANOSECONDS))
            for file in files.matching(pattern)
        )
    return []


def _is_data(path: str, directory: str) -> bool:
    """Whether a path that was found under a directory is a file of data.

    Spark and Hadoop leave markers such as _SUCCESS beside their data, and the web consoles of object stores
    make empty objects that stand for folders.
    """
    prefix = directory.rstrip("/" + os.sep)
    *folders, name = path[len(prefix) :].replace(os.sep, "/").split("/")
    if not name or name.startswith(HIDDEN_MARKS):
        return False
    return not any(map(is_hidden_folder, folders))


def is_hidden_folder(name: str) -> bool:
    """Whether a folder is one such as "_temporary". One such as "_day=2025-01-31" is a partition."""
    is_partition = name.startswith("_") and "=" in name
    return name.startswith(HIDDEN_MARKS) and not is_partition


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
    found = []
    for path in sorted(paths):
        try:
            status = os.stat(path)
        except FileNotFoundError:
            if os.path.islink(path):
                raise
            continue  # it was removed since it was listed
        if not stat.S_ISDIR(status.st_mode):
            found.append(FoundFile(path, status.st_size, status.st_mtime_ns))
    return found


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


def names_in(folder: str) -> list[str]:
    """The names of what lies directly in a folder, sorted. A missing folder has none."""
    if is_remote(folder):
        return [posixpath.basename(file.path) for file in _list_remote(f"{folder}/*")]
    with suppress(FileNotFoundError, NotADirectoryError):
        return sorted(os.listdir(folder))
    return []


def open_file(path: str, seeks: bool = False) -> BinaryIO:
    """Open a file to read its bytes as they are stored. `seeks` says that only parts of it are wanted."""
    if is_remote(path):
        with _remote(path) as files:
            return files.open(path, _SEEKING_BUFFER if seeks else _SEQUENTIAL_BUFFER)
    return open(path, "rb")


@contextmanager
def create_file(path: str, like: str | None = None) -> Iterator[BinaryIO]:
    """Gives a new file to write. It is not compressed, whatever its name ends in.

    A local one gets the permissions of the file that it is to be `like`, if that exists.
    """
    if not is_remote(path):
        with open(path, "wb") as local_file:
            if like:
                copy_permissions(like, path)
            yield local_file
        return
    with _remote(path) as files:
        file = files.create(path)
    try:
        yield file
        # Beam cannot write an empty file to S3, and only our files of lines can be empty.
        if path.startswith("s3:") and not file.tell():
            file.write(b"\n")
    finally:
        with _remote(path):  # an object store takes the bytes only now
            file.close()


@contextmanager
def create_durably(path: str, like: str | None = None) -> Iterator[BinaryIO]:
    """As `create_file`, for a file that is to last through a loss of power. An error removes it."""
    try:
        with create_file(path, like) as file:
            yield file
            if not is_remote(path):
                file.flush()
                os.fsync(file.fileno())
    except BaseException:
        with suppress(OSError):
            remove([path])
        raise


def copy_permissions(source: str, target: str) -> None:
    """Give a local file or folder the mode of another, and its owners, as far as the system allows."""
    with suppress(OSError):
        status = os.stat(source)
        os.chmod(target, stat.S_IMODE(status.st_mode))
        if hasattr(os, "chown"):
            os.chown(target, -1, status.st_gid)
            os.chown(target, status.st_uid, -1)


def create_new(path: str, data: bytes, like: str | None = None) -> bool:
    """Make a file appear whole, unless there is one. Returns whether this call did so."""
    if is_remote(path):
        with _remote(path) as files:
            return files.create_new(path, data)
    draft = draft_of(path)
    with create_durably(draft, like) as file:
        file.write(data)
    try:
        os.link(draft, path)
    except OSError as error:
        if os.path.exists(path):
            return False
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
            raise
        os.replace(draft, path)  # this file system has no hard links
    finally:
        with suppress(OSError):
            remove([draft])
    return True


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
        remove_version(path, "")


def version_of(path: str) -> str:
    """What tells a remote file from a later one of its name. It is empty where that cannot be told."""
    if is_remote(path):
        with _remote(path) as files:
            return files.version_of(path)
    return ""


def remove_version(path: str, version: str) -> None:
    """Delete a file if it exists, unless it is known to be another than that of this `version_of`."""
    if is_remote(path):
        with suppress(FileNotFoundError), _remote(path) as files:
            files.remove(path, version)
    else:
        Path(path).unlink(missing_ok=True)


def remove_folder_if_empty(path: str) -> None:
    """Delete a local folder that is empty. A remote folder goes with its last file."""
    with suppress(OSError):
        os.rmdir(path)


def remove_tree(path: str) -> None:
    """Delete a directory and all in it."""
    if is_remote(path):
        remove([file.path for file in match_in(path, "*")])
    else:
        shutil.rmtree(path, ignore_errors=True)


def suffix(name: str) -> str:
    """The ending that tells a file's format: ".csv" for "a.CSV.gz"."""
    stem, ending = os.path.splitext(name.lower())
    if ending in COMPRESSED_SUFFIXES:
        _, ending = os.path.splitext(stem)
    return ending


def draft_of(path: str) -> str:
    """A new name beside the path, under which its next content can be written."""
    return f"{path.rstrip('/')}.{uuid.uuid4().hex[:8]}.part"


def drafts_of(path: str) -> list[str]:
    """The drafts that lie beside a path, such as a killed run leaves."""
    path = resolved(path)
    literal = path if is_remote(path) else glob.escape(path)
    found = (file.path for file in match(f"{literal}.*.part"))
    return [draft for draft in found if _DRAFT_ENDING.fullmatch(draft, len(path))]


def resolved(path: str) -> str:
    """The one name of a file or folder, with no link in it and no slash at its end."""
    return path.rstrip("/") if is_remote(path) else os.path.realpath(path)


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
    draft = draft_of(path)
    try:
        with create_file(draft):
            pass
        remove([draft])
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def rename(source: str, target: str) -> None:
    """Move a file, in place of any that is at the target. That one stays until the new one is whole."""
    if is_remote(target):
        with _remote(target) as files:
            files.rename(source, target)
        return
    try:
        os.replace(source, target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with open(source, "rb") as old, replacing(target) as new:
            shutil.copyfileobj(old, new)
        os.remove(source)


@contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """Gives a file that replaces `path` if the block ends without an error. Until then the old one stays."""
    if is_special(path):  # a device or a pipe, which a rename would destroy
        with create_file(path) as file:
            yield file
        return
    path = resolved(path)
    draft = draft_of(path)
    with create_durably(draft, like=path) as file:
        yield file
    try:
        if is_remote(path):
            rename(draft, path)
        else:
            os.replace(draft, path)
    except BaseException:
        with suppress(OSError):
            remove([draft])
        raise
