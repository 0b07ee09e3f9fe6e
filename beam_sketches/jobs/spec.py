"""What a job is to do. Each field has the name and the meaning of a flag. Spans of time are microseconds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from beam_sketches.erasure.forms import ItemForm
from beam_sketches.formats.sources import Source
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.errors import UsageError
from beam_sketches.results.questions import Questions, readings_of
from beam_sketches.store.history import APPEND, MODES
from beam_sketches.store.selection import Selection, selection_of

UNIONS = ("time", "groups", "all")


def flag_name(field: str) -> str:
    """The flag of a spec's field: "--time-zone" for "time_zone"."""
    return "--" + field.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class JobSpec:
    """What all jobs take."""

    command: ClassVar[str]

    #: Beam's pipeline options, as they are written on a command line.
    beam: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class DescribeSpec(JobSpec):
    """Say what stores and saved files hold."""

    command: ClassVar[str] = "describe"

    files: Sequence[str]


@dataclass(frozen=True, kw_only=True)
class _WithRequests(JobSpec):
    forget: Sequence[Source] = ()
    forget_column: str | None = None
    receipt: str | None = None

    def __post_init__(self) -> None:
        for name in ("forget_column", "receipt"):
            if getattr(self, name) is not None and not self.forget:
                raise UsageError(f"{flag_name(name)} is about the requests of --forget, which is not given")

    def request_paths(self) -> list[str]:
        """The lists of requests that are files."""
        return [source for source in self.forget if isinstance(source, str)]


@dataclass(frozen=True, kw_only=True)
class EraseSpec(_WithRequests):
    """Erase from stores and saved files, in place."""

    command: ClassVar[str] = "erase"

    files: Sequence[str]
    remember: bool = False
    group: str | None = None

    def __post_init__(self) -> None:
        if not self.forget:
            raise UsageError("erase needs its requests, in --forget")
        super().__post_init__()


@dataclass(frozen=True, kw_only=True)
class Spec(_WithRequests):
    """What the jobs that answer questions take."""

    item: str | None = None
    memory: int | None = None
    #: Times as the user wrote them, since those with no offset are in a zone that is not known yet.
    since: str | None = None
    until: str | None = None
    where: Sequence[str] = ()

    # Groups and time. A span is a length, or the name of one of the calendar's.
    group: str | None = None
    window: int | str | None = None
    every: int | str | None = None
    retain: int | str | None = None

    # Questions.
    moments: tuple[float, ...] | None = None
    top: int | None = None
    count: Sequence[str] = ()
    heavy: float | None = None
    histogram: bool = False
    confidence: float = 0.95

    # Files to write.
    output: str | None = None
    html: str | None = None
    save: str | None = None
    mode: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window and self.every:
            raise UsageError("argument --every: not allowed with argument --window")
        if self.mode not in (None, *MODES):
            raise UsageError(f"--mode takes {' or '.join(MODES)}, not {self.mode!r:.80}")
        if self.mode and not self.save:
            raise UsageError("--mode says how to write the store of --save, which is not given")

    @property
    def selection(self) -> Selection:
        """The range of --since and --until."""
        return Selection(self.since, self.until)

    def files_to_write(self) -> dict[str, str | None]:
        """The path that each flag for an output has, or None."""
        return {"--save": self.save, "--html": self.html, "--output": self.output, "--receipt": self.receipt}

    def questions(self, counting: CountingSettings, form: ItemForm) -> Questions:
        """The questions, for items of this form that were counted in this way."""
        return Questions(
            moments=self.moments,
            top=self.top,
            counts=[readings_of(text, counting.normalize, form) for text in self.count],
            heavy=self.heavy,
            histogram=self.histogram,
            histogram_if_any=bool(self.html),
            confidence=self.confidence,
        )


@dataclass(frozen=True, kw_only=True)
class ReportSpec(Spec):
    """Build sketches from events, and answer from them."""

    command: ClassVar[str] = "report"

    files: Sequence[Source]

    # What to count.
    value: str | None = None
    unit: str | None = None
    negatives: str | None = None
    skip_empty: bool = False
    #: Each entry has one rule, or several with commas between them. So do those of the two `_when` fields.
    normalize: Sequence[str] | None = None

    # Time.
    time: str | None = None
    time_zone: str | None = None
    halve_every: int | None = None

    # Operations among the events.
    op: str | None = None
    forget_when: Sequence[str] = ()
    retract_when: Sequence[str] = ()
    forget_if: str | None = None
    deletes: str = "forget"

    # Reading files.
    format: str | None = None
    table: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    time_format: str | None = None
    bad_rows: str | None = None
    #: Whether to warn of any bad row, where the results will not show how many there were.
    warn_of_bad_rows: bool = False

    # Sketches.
    sketches: Sequence[str] | None = None
    seed: int | None = None
    shards: int | None = None
    history: bool = False
    combine: bool = False
    resume: str | None = None
    exact: bool = False
    write_id: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.write_id is not None and (self.mode != APPEND or not self.write_id):
            raise UsageError("--write-id takes a name for a write with --mode append")
        if self.resume and self.mode == APPEND:
            raise UsageError("--mode append goes on from the store of --save, so leave out --resume")
        if self.resume and self.mode and self.selection.limits_time:
            raise UsageError(
                "--resume has windows of its own, so it cannot overwrite a range of --since and --until"
            )

    @property
    def continuing_flag(self) -> str | None:
        """The flag by which the run goes on from saved sketches, if it does."""
        if self.mode == APPEND:
            return "--mode append"
        return "--resume" if self.resume else None

    def files_to_write(self) -> dict[str, str | None]:
        return super().files_to_write() | {"--bad-rows": self.bad_rows}

    def sketch_parameters(self) -> dict[str, Any]:
        """The arguments of the sketches that the user has given."""
        given = {"memory": self.memory, "seed": self.seed, "shards": self.shards}
        parameters: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        if self.history:
            parameters["history"] = True
        return parameters


@dataclass(frozen=True, kw_only=True)
class SampleSpec(ReportSpec):
    """As `ReportSpec`, with a sampler for its sketch."""

    command: ClassVar[str] = "sample"

    p: float
    k: int | None = None
    replacement: bool = False

    def sketch_parameters(self) -> dict[str, Any]:
        parameters = super().sketch_parameters() | {"p": self.p}
        if self.k is not None:
            parameters["k"] = self.k
        if self.replacement:
            parameters["replacement"] = True
        return parameters


@dataclass(frozen=True, kw_only=True)
class QuerySpec(Spec):
    """Ask saved sketches, erase from them and add them up."""

    command: ClassVar[str] = "query"

    files: Sequence[str]
    #: Groups, as text or as the keys that they were saved under.
    only: Sequence[Any] | None = None
    union: str | None = None
    keep_last: bool = False
    cohorts: bool = False

    @cached_property
    def selection(self) -> Selection:
        """The records that are chosen."""
        return selection_of(self.since, self.until, self.only, self.where)

    @property
    def kept_groups(self) -> list[str] | None:
        """The names of the group's columns that the results keep, or None for all."""
        if self.union in ("groups", "all"):
            return []
        if self.group is None:
            return None
        return list(dict.fromkeys(name.strip() for name in self.group.split(",") if name.strip()))

    @property
    def adds_all_times(self) -> bool:
        """Whether each result covers all the selected windows."""
        return self.union in ("time", "all")

    @property
    def adds_up(self) -> bool:
        """Whether a result may be that of several records."""
        return bool(self.union or self.window or self.every or self.cohorts) or self.group is not None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.union not in (None, *UNIONS):
            raise UsageError(f"--union takes one of {', '.join(UNIONS)}, not {self.union!r:.80}")
        if self.mode == APPEND:
            raise UsageError("query has no events to append; it takes only --mode overwrite")
        if self.memory and not self.adds_up:
            raise UsageError(
                "--memory is the size of the sketches that --union makes, or --group or --window"
            )
        if self.retain and not self.every:
            raise UsageError("--retain must be a multiple of --every, which it needs")
        self._refuse_together(f"--union {self.union}", self.union in ("groups", "all"), ["group"])
        self._refuse_together(f"--union {self.union}", self.adds_all_times, ["window", "every", "cohorts"])
        self._refuse_together("--every", bool(self.every), ["save", "cohorts"])
        self._refuse_together(
            "--cohorts", self.cohorts, ["save", "moments", "top", "count", "heavy", "histogram"]
        )

    def _refuse_together(self, flag: str, is_given: bool, others: Sequence[str]) -> None:
        for name in others:
            if is_given and getattr(self, name):
                raise UsageError(f"{flag} cannot go with {flag_name(name)}")
