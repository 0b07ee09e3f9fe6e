"""The files that a job writes: checked before it runs, and written when it has its results."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from beam_sketches.erasure.receipts import Receipt, receipt_columns
from beam_sketches.formats import storage
from beam_sketches.jobs.observer import Observer
from beam_sketches.jobs.spec import Spec
from beam_sketches.model.errors import UsageError
from beam_sketches.results import page
from beam_sketches.results.figures import SUFFIXES, Figures
from beam_sketches.results.findings import Findings
from beam_sketches.results.text_files import write_csv
from beam_sketches.store import files


def _paths_by_flag(spec: Spec) -> dict[str, str]:
    return {flag: path for flag, path in spec.files_to_write().items() if path is not None}


def check_writable(spec: Spec) -> None:
    """Refuse, before any input is read, an output that cannot be written."""
    if spec.output is not None and not spec.output.lower().endswith(SUFFIXES):
        raise UsageError(
            f"--output takes a file whose name ends in {' or '.join(SUFFIXES)}, not {spec.output!r}"
        )
    if spec.save and spec.mode:
        files.require_store(spec.save, f"--mode {spec.mode}")
    for flag, path in _paths_by_flag(spec).items():
        if flag == "--save":
            files.check_writable(path)
        else:
            storage.check_writable(path)


def check_overwriting(spec: Spec, inputs: Sequence[str], saved_before: str | None) -> None:
    """Refuse an output that would replace an input, another output, or what --save must not lose.

    Only --save may replace the file of sketches that the job goes on from, which is `saved_before`.
    """
    owners = {os.path.realpath(path): "an input" for path in [*inputs, *spec.request_paths()]}
    for flag, path in _paths_by_flag(spec).items():
        real_path = os.path.realpath(path)
        if flag != "--save" and saved_before and real_path == os.path.realpath(saved_before):
            owners[real_path] = "the saved sketches"
        if real_path in owners and not storage.is_special(path):
            raise UsageError(f"{flag} {path} would overwrite {owners[real_path]}")
        owners[real_path] = f"the file of {flag}"
    if spec.save:
        files.check_replaceable(spec.save)


def deliver(
    spec: Spec,
    findings: Findings,
    receipts: Sequence[Receipt],
    save: Callable[[], object],
    observer: Observer,
) -> Figures:
    """Write the spec's files, have the observer show the results, and `save` if the spec asks for that.

    The sketches are saved last, so that a run that fails can be repeated without counting twice. The receipt
    is written before that, but appears only once they are saved.
    """
    if spec.html:
        with storage.replacing(spec.html) as file:
            file.write(page.render(findings).encode())
    figures = Figures(findings)
    if spec.output:
        figures.write(spec.output)
    observer.show(findings)
    with ExitStack() as unfinished:
        if spec.receipt:
            file = unfinished.enter_context(storage.replacing(spec.receipt))
            columns = receipt_columns(receipts)
            write_csv(file, list(columns), zip(*columns.values(), strict=True))
            file.flush()  # so that a full disk shows before the sketches are saved
        if spec.save:
            save()
    return figures
