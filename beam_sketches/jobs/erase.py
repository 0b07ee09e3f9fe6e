"""`erase`: requests applied to stores and saved files where they lie."""

import os
from collections.abc import Iterable, Sequence
from functools import partial

import pyarrow as pa

from beam_sketches.erasure.receipts import Receipt, receipt_columns, receipts_for, require_read_for_sure
from beam_sketches.formats import storage
from beam_sketches.formats.files import Piece
from beam_sketches.formats.sources import located
from beam_sketches.jobs.erasers import Eraser, group_eraser, item_columns, item_eraser
from beam_sketches.jobs.in_place import staged_erasure
from beam_sketches.jobs.observer import Observer, observing
from beam_sketches.jobs.spec import EraseSpec
from beam_sketches.model.errors import InputError, UsageError
from beam_sketches.model.notices import Listener, Notice, inform, listening
from beam_sketches.model.printable import plural
from beam_sketches.results.text_files import write_csv
from beam_sketches.sketches.base import Sketch
from beam_sketches.store import files
from beam_sketches.store.description import Description
from beam_sketches.store.names import is_ours

_RECEIPT_TYPES = {"store": pa.string(), "file": pa.string(), "line": pa.int64(), "matched": pa.string()}


def erase(spec: EraseSpec, observer: Observer) -> pa.Table:
    """Erase from each store by itself, and give the receipt. One that fails does not stop the others."""
    with observing(observer) as listener:
        storage.use_options(spec.beam)
        paths = files.different_saved(spec.files)
        _check(spec, paths)
        done: dict[str, list[Receipt]] = {}
        failures: dict[str, Exception] = {}
        with located(spec.forget) as lists:
            for path in paths:
                try:
                    with listening(partial(_naming, listener, path) if len(paths) > 1 else listener):
                        done[path] = _erase_from(path, spec, lists, observer)
                except (OSError, ValueError) as error:
                    if len(paths) == 1:
                        raise
                    failures[path] = error
        columns = _receipt(done, names_stores=len(paths) > 1)
        if spec.receipt and done:
            _write_receipt(spec.receipt, columns, done)
        if failures:
            raise _partly_done(list(done), failures)
        return pa.table({name: pa.array(values, _RECEIPT_TYPES[name]) for name, values in columns.items()})


def _naming(listener: Listener, path: str, notice: Notice) -> None:
    """Where there are several stores, each notice says which it is about."""
    if not notice.text.startswith(path):
        notice = notice._replace(text=f"{path}: {notice.text}")
    listener(notice)


def _check(spec: EraseSpec, paths: Sequence[str]) -> None:
    """Refuse, before any store is changed, what the flags and the names show to be wrong."""
    for path in paths:
        folder, name = os.path.split(path)
        if storage.is_special(path):
            raise UsageError(f"erase rewrites files, and {path} is a pipe or a device")
        if files.is_table(folder) and is_ours(name):
            raise UsageError(f"{path} is one file of a store; name the store, which is {folder}")
        if spec.remember:
            files.require_store(path, "--remember")
    if spec.receipt is not None:
        storage.check_writable(spec.receipt)
        if storage.resolved(spec.receipt) in map(storage.resolved, [*paths, *spec.request_paths()]):
            raise UsageError(f"--receipt {spec.receipt} would overwrite an input")


def _erase_from(path: str, spec: EraseSpec, lists: Sequence[Piece], observer: Observer) -> list[Receipt]:
    def eraser_for(description: Description, records: Iterable[Sequence[Sketch]]) -> Eraser:
        if spec.group is not None:
            return group_eraser(path, lists, spec.forget_column, spec.group, description)
        return item_eraser(lists, spec.forget_column, item_columns(description), description, records)

    with staged_erasure(path, eraser_for, observer, spec.remember, keeps_form=True) as erasure:
        requests = erasure.eraser.requests
        require_read_for_sure(requests, erasure.found())
        changed = erasure.commit()
        receipts = receipts_for(requests, erasure.found(), from_saved=True, of_groups=spec.group is not None)
    text = f"{path} is erased from: {plural(changed, 'file')} rewritten and checked"
    inform(f"{text}, and the requests are remembered" if spec.remember else text)
    return receipts


def _receipt(done: dict[str, list[Receipt]], names_stores: bool) -> dict[str, list[object]]:
    """The receipt's columns. It has rows only for the stores that are done."""
    columns = receipt_columns([receipt for receipts in done.values() for receipt in receipts])
    if not names_stores:
        return columns
    stores: list[object] = [path for path, receipts in done.items() for _ in receipts]
    return {"store": stores} | columns


def _write_receipt(path: str, columns: dict[str, list[object]], done: Iterable[str]) -> None:
    try:
        with storage.replacing(path) as file:
            write_csv(file, list(columns), zip(*columns.values(), strict=True))
    except OSError as error:
        raise InputError(
            f"the erasure is done in {', '.join(done)}, but cannot write {path}: {_cause(error)}"
        ) from error


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def _partly_done(done: Sequence[str], failures: dict[str, Exception]) -> InputError:
    causes = "; ".join(f"not done in {path} ({_cause(error)})" for path, error in failures.items())
    return InputError(f"the erasure is done in {', '.join(done) or 'no store'}, and {causes}")
