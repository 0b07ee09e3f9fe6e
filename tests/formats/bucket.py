"""An object store in memory, which Beam finds as the file system of bucket:// paths."""

import io

from apache_beam.io.filesystem import FileMetadata, FileSystem


class _Upload(io.BytesIO):
    def __init__(self, path):
        super().__init__()
        self.path = path

    def close(self):
        if not self.closed:
            Bucket.files[self.path] = self.getvalue()
        super().close()


class Bucket(FileSystem):
    files = {}

    @classmethod
    def scheme(cls):
        return "bucket"

    def has_dirs(self):
        return False

    def _list(self, prefix):
        return [FileMetadata(path, len(data)) for path, data in self.files.items() if path.startswith(prefix)]

    def open(self, path, mime_type=None, compression_type=None):
        assert compression_type == "uncompressed"
        return io.BytesIO(self.files[path])

    def create(self, path, mime_type=None, compression_type=None):
        return _Upload(path)

    def rename(self, sources, destinations):
        for source, destination in zip(sources, destinations, strict=True):
            self.files[destination] = self.files.pop(source)

    def delete(self, paths):
        for path in paths:
            del self.files[path]

    def exists(self, path):
        return path in self.files

    def metadata(self, path):
        return FileMetadata(path, len(self.files[path]))

    join = split = mkdirs = copy = size = last_updated = checksum = None
