"""Files whose paths have a scheme, such as s3://. This module loads Beam, which knows the credentials.

`RemoteFiles` works on any of Beam's file systems. Those make a new client for each call, read in blocks of
16 MB, and have no conditional requests. So S3 and Cloud Storage each have a class that keeps one client.
"""

import errno
import io
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, BinaryIO, NamedTuple

from apache_beam.io.filesystem import FileMetadata, FileSystem
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches.model.errors import InputError

_NOT_FOUND = 404
#: HTTP's answers to a request whose condition does not hold, or that meets another conditional request.
_CONDITION_FAILED = (409, 412)
#: Matches the "logs/2025-" of "logs/2025-*.csv".
_BEFORE_WILDCARD = re.compile(r"[^[*?]*")


def use_options(flags: Sequence[str]) -> None:
    """Give Beam's file systems these options."""
    FileSystems.set_options(PipelineOptions(list(flags)))


def files_at(path: str) -> "RemoteFiles":
    """The file system of a path."""
    # With no options at all, S3 refuses to start. With empty ones, it takes the environment's settings.
    if not FileSystems._pipeline_options:  # noqa: SLF001
        use_options([])
    try:
        system = FileSystems.get_filesystem(path)
    except ValueError:
        raise InputError(
            f"{path}: Beam has no file system for this scheme; "
            "cloud storage needs apache-beam[gcp], apache-beam[aws] or apache-beam[azure]"
        ) from None
    if system.scheme() not in _WITH_CLIENTS:
        return RemoteFiles(system)
    with as_os_errors(path):
        return _with_client(system.scheme(), _Same(FileSystems._pipeline_options), os.getpid())  # noqa: SLF001


class _Same:
    """A key for a cache, which equals another only if both hold the very same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


@lru_cache(maxsize=4)
def _with_client(scheme: str, options: _Same, _process: int) -> "RemoteFiles":
    """A client lasts while the options do. A forked process must not share its parent's connections."""
    return _WITH_CLIENTS[scheme](FileSystems.get_filesystem(f"{scheme}://"), options.value)


@contextmanager
def as_os_errors(path: str) -> Iterator[None]:
    """Each file system has its own kinds of error, which leave the block as `OSError`."""
    try:
        yield
    except Exception as error:
        cause = _cause_of(error)
        if isinstance(cause, FileNotFoundError) or _has_status(cause, [_NOT_FOUND]):
            raise FileNotFoundError(errno.ENOENT, "no such file or bucket", path) from error
        raise OSError(errno.EIO, str(cause), path) from error


def _cause_of(error: Exception) -> Exception:
    """Beam's own errors hold the real cause for each path that failed."""
    causes: dict[object, Exception] = getattr(error, "exception_details", None) or {}
    return next(iter(causes.values()), error)


def _has_status(error: Exception, wanted: Sequence[int]) -> bool:
    """Whether an error of any client stands for one of these HTTP statuses."""
    statuses = [getattr(error, "code", None), *error.args]
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        statuses.append(response.get("ResponseMetadata", {}).get("HTTPStatusCode"))
    return any(status in wanted for status in statuses)


def _if_condition_holds(request: Callable[[], object]) -> bool:
    """Make a conditional request, and return whether it was carried out."""
    try:
        request()
    except Exception as error:
        if _has_status(error, _CONDITION_FAILED):
            return False
        raise
    return True


class RemoteFiles:
    """The files of one scheme. Its methods raise whatever the file system does."""

    def __init__(self, system: FileSystem) -> None:
        self._system = system

    def matching(self, pattern: str) -> list[FileMetadata]:
        """The files that a name or a glob stands for."""
        (result,) = self._system.match([pattern])
        return list(result.metadata_list)

    def open(self, path: str, buffer_bytes: int) -> BinaryIO:
        """A file to read. Where it can be arranged, a small read fetches `buffer_bytes`."""
        if not self._system.exists(path):  # each file system says so in a way of its own
            raise FileNotFoundError(path)
        return self._system.open(path, compression_type="uncompressed")

    def create(self, path: str) -> BinaryIO:
        """A file to write, which appears when it is closed."""
        return self._system.create(path, compression_type="uncompressed")

    def create_new(self, path: str, data: bytes) -> bool:
        """Write a whole file unless there is one, and return whether it was written.

        Here the two are separate steps, so two callers at the same moment may both succeed.
        """
        if self._system.exists(path):
            return False
        draft = f"{path}.part"
        with self.create(draft) as file:
            file.write(data)
        self.rename(draft, path)
        return True

    def rename(self, source: str, target: str) -> None:
        """Move a file, in place of any that is at the target."""
        system = self._system
        if not system.exists(source):
            raise FileNotFoundError(source)
        try:
            system.rename([source], [target])
        except OSError:
            if not (system.exists(target) and system.exists(source)):
                raise
            self._replace_in_two_steps(source, target)

    def _replace_in_two_steps(self, source: str, target: str) -> None:
        """For HDFS and other systems that cannot rename onto a file.

        The old file is moved away first, and moved back on a failure.
        """
        system = self._system
        backup = f"{source}.old"
        system.rename([target], [backup])
        try:
            system.rename([source], [target])
        except BaseException:
            system.rename([backup], [target])
            raise
        system.delete([backup])

    def version_of(self, path: str) -> str:
        """What tells a file from a later one of its name, or nothing where that is not known."""
        return ""

    def remove(self, path: str, version: str = "") -> None:
        """Delete a file. With a `version`, a later file of its name is left."""
        if self._system.exists(path):
            self._system.delete([path])


class _Object(NamedTuple):
    """An object of a bucket, as it was at one moment."""

    metadata: FileMetadata
    version: str


class _Bucket(RemoteFiles):
    """An object store that is reached through its own client."""

    def matching(self, pattern: str) -> list[FileMetadata]:
        prefix = _BEFORE_WILDCARD.findall(pattern)[0]
        if prefix == pattern:
            return [self._object(pattern).metadata]
        return list(self._system.match_files(self._listed(prefix), pattern))

    def open(self, path: str, buffer_bytes: int) -> BinaryIO:
        found = self._object(path)

        def fetch(start: int, stop: int) -> bytes:
            with as_os_errors(path):
                try:
                    return self._fetch(path, found.version, start, stop)
                except Exception as error:
                    if _has_status(error, _CONDITION_FAILED):  # the object that was opened is gone
                        raise FileNotFoundError(path) from error
                    raise

        return io.BufferedReader(_Ranges(fetch, found.metadata.size_in_bytes), buffer_bytes)

    def rename(self, source: str, target: str) -> None:
        self._copy(source, target)
        self.remove(source)

    def version_of(self, path: str) -> str:
        return self._object(path).version

    def _object(self, path: str) -> _Object:
        raise NotImplementedError

    def _listed(self, prefix: str) -> Iterator[FileMetadata]:
        raise NotImplementedError

    def _fetch(self, path: str, version: str, start: int, stop: int) -> bytes:
        raise NotImplementedError

    def _copy(self, source: str, target: str) -> None:
        raise NotImplementedError


class _Ranges(io.RawIOBase):
    """A file of some `size`, of which each read fetches just the bytes that it asks for."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch = fetch
        self._size = size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = max(origins[whence] + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._read_up_to(self._position + len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._read_up_to(self._size)

    def _read_up_to(self, stop: int) -> bytes:
        stop = min(stop, self._size)
        if stop <= self._position:
            return b""
        data = self._fetch(self._position, stop)
        self._position += len(data)
        return data


def _bucket_and_key(path: str) -> tuple[str, str]:
    _, _, rest = path.partition("://")
    bucket, _, key = rest.partition("/")
    return bucket, key


class _S3(_Bucket):
    """An object's version is its ETag."""

    def __init__(self, system: FileSystem, options: PipelineOptions) -> None:
        from apache_beam.io.aws.s3io import S3IO

        super().__init__(system)
        self._uploads = S3IO(options=options)
        self._client = self._uploads.client.client

    @staticmethod
    def _address(path: str) -> dict[str, str]:
        bucket, key = _bucket_and_key(path)
        return {"Bucket": bucket, "Key": key}

    def _takes(self, operation: str, parameter: str) -> bool:
        """Whether boto3 is new enough to know a condition."""
        return parameter in self._client.meta.service_model.operation_model(operation).input_shape.members

    def _object(self, path: str) -> _Object:
        head = self._client.head_object(**self._address(path))
        return _Object(
            FileMetadata(path, head["ContentLength"], head["LastModified"].timestamp()), head["ETag"]
        )

    def _listed(self, prefix: str) -> Iterator[FileMetadata]:
        bucket, key = _bucket_and_key(prefix)
        for page in self._client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=key):
            for entry in page.get("Contents", ()):
                yield FileMetadata(
                    f"s3://{bucket}/{entry['Key']}", entry["Size"], entry["LastModified"].timestamp()
                )

    def _fetch(self, path: str, version: str, start: int, stop: int) -> bytes:
        answer = self._client.get_object(
            **self._address(path), IfMatch=version, Range=f"bytes={start}-{stop - 1}"
        )
        return bytes(answer["Body"].read())

    def _copy(self, source: str, target: str) -> None:
        self._client.copy_object(**self._address(target), CopySource=self._address(source))

    def create(self, path: str) -> BinaryIO:
        return self._uploads.open(path, "wb")

    def create_new(self, path: str, data: bytes) -> bool:
        if not self._takes("PutObject", "IfNoneMatch"):
            return super().create_new(path, data)
        return _if_condition_holds(
            lambda: self._client.put_object(**self._address(path), Body=data, IfNoneMatch="*")
        )

    def remove(self, path: str, version: str = "") -> None:
        request = self._address(path)
        if version and self._takes("DeleteObject", "IfMatch"):
            request["IfMatch"] = version
        _if_condition_holds(lambda: self._client.delete_object(**request))


class _CloudStorage(_Bucket):
    """An object's version is its generation."""

    def __init__(self, system: FileSystem, options: PipelineOptions) -> None:
        from apache_beam.io.gcp.gcsio import GcsIO

        super().__init__(system)
        self._uploads = GcsIO(pipeline_options=options)
        self._client = self._uploads.client

    def _blob(self, path: str) -> Any:
        bucket, key = _bucket_and_key(path)
        return self._client.bucket(bucket).blob(key)

    def _object(self, path: str) -> _Object:
        blob = self._blob(path)
        blob.reload()
        return _Object(FileMetadata(path, blob.size, blob.updated.timestamp()), str(blob.generation))

    def _listed(self, prefix: str) -> Iterator[FileMetadata]:
        bucket, key = _bucket_and_key(prefix)
        for blob in self._client.list_blobs(bucket, prefix=key):
            yield FileMetadata(f"gs://{bucket}/{blob.name}", blob.size, blob.updated.timestamp())

    def _fetch(self, path: str, version: str, start: int, stop: int) -> bytes:
        return bytes(
            self._blob(path).download_as_bytes(
                start=start, end=stop - 1, raw_download=True, if_generation_match=int(version), checksum=None
            )
        )

    def _copy(self, source: str, target: str) -> None:
        self._uploads.copy(source, target)

    def create(self, path: str) -> BinaryIO:
        return self._uploads.open(path, "wb")

    def create_new(self, path: str, data: bytes) -> bool:
        return _if_condition_holds(lambda: self._blob(path).upload_from_string(data, if_generation_match=0))

    def remove(self, path: str, version: str = "") -> None:
        generation = int(version) if version else None
        _if_condition_holds(lambda: self._blob(path).delete(if_generation_match=generation))


_WITH_CLIENTS: dict[str, Callable[[FileSystem, PipelineOptions], RemoteFiles]] = {
    "s3": _S3,
    "gs": _CloudStorage,
}
