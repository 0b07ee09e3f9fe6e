"""A save removes or replaces only files that hold saved sketches. Any other file may be a user's events."""

import posixpath
from collections.abc import Callable
from typing import BinaryIO

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches.formats import storage
from beam_sketches.model.errors import InputError
from beam_sketches.store import avro, table
from beam_sketches.store.names import HISTORY


def require_replaceable_file(path: str) -> None:
    """Refuse a path at which there is a file, unless that is empty or holds saved sketches."""
    if storage.is_special(path) or not storage.is_file(path):
        return
    if not _is_replaceable(path):
        raise InputError(
            f"cannot save to {path}: the file is not one of saved sketches, and would be lost; "
            "save under another name, or remove it first"
        )


def require_store_or_empty(folder: str, is_our_name: Callable[[str], bool]) -> None:
    """Refuse a folder with a Parquet file that holds no sketches, or with other files and no sketches.

    A file whose name `is_our_name`, which no other program would choose, is not opened.
    """
    paths = [file.path for file in storage.match(folder + "/")]
    tables = [path for path in paths if path.lower().endswith(".parquet")]
    for path in tables:
        if not is_our_name(posixpath.basename(path)) and not _is_replaceable(path):
            raise _not_a_store(folder, path)
    if paths and not tables and HISTORY not in storage.names_in(folder):
        raise _not_a_store(folder, paths[0])


def _not_a_store(folder: str, path: str) -> InputError:
    return InputError(
        f"cannot save to {folder}: the folder is not a store of sketches, since it holds {path}; "
        "save under another name, or remove it first"
    )


def _is_replaceable(path: str) -> bool:
    try:
        with storage.open_file(path, seeks=True) as file:
            head = file.read(len(table.MAGIC))
            file.seek(0)
            if head == table.MAGIC:
                return _is_sketch_table(file)
            if head == avro.MAGIC:
                return _is_sketch_avro(file)
            return not head or avro.is_sketch(head)
    except FileNotFoundError:  # another writer has removed it since it was listed
        return True


def _is_sketch_avro(file: BinaryIO) -> bool:
    try:
        return avro.VERSION_KEY in fastavro.reader(file).metadata
    except (ValueError, EOFError):
        return False


def _is_sketch_table(file: BinaryIO) -> bool:
    """A table that SQL made from ours has lost our footer, and is known by the sketch in its first row."""
    try:
        parquet = pq.ParquetFile(file)
        schema = parquet.schema_arrow
        if table.VERSION_KEY in (schema.metadata or {}):
            return True
        names = table.binary_columns(schema)
        if not names or not parquet.metadata.num_rows:
            return False
        first_batch = next(parquet.iter_batches(batch_size=1, columns=names))
    except pa.ArrowException:
        return False
    return all(avro.is_sketch(column[0].as_py()) for column in first_batch.columns)
