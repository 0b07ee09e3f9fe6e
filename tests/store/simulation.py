"""Writers, readers and erasers at work on one store at once, with faults, against a model that is a dict.

The store's history gives the order in which the jobs took effect. The model replays them in that order.
"""

import tempfile
from collections import Counter
from copy import deepcopy
from datetime import date, datetime, timezone
from functools import partial
from pathlib import Path
from random import Random

import pytest

import beam_sketches as bs
from beam_sketches.formats import storage
from beam_sketches.jobs import in_place
from beam_sketches.jobs.erase import erase
from beam_sketches.jobs.observer import Observer
from beam_sketches.jobs.report import run
from beam_sketches.jobs.spec import EraseSpec, ReportSpec
from beam_sketches.model.notices import collecting
from beam_sketches.model.times.zones import DAY
from beam_sketches.store import commit
from beam_sketches.store.by_file import by_file, header_of_saved
from beam_sketches.store.description import Description
from beam_sketches.store.fit import Extent
from beam_sketches.store.folder import Store
from beam_sketches.store.history import Entry
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import Scope
from beam_sketches.store.staged_elsewhere import commit_staged, suffix_for
from beam_sketches.store.writing import Stager, Write
from tests.store.conftest import plain_bytes
from tests.store.scheduler import FAULTS, Job, Scheduler

PAST = [date(2025, 3, day) for day in (1, 2, 3)]
#: Its window begins after every erasure.
FUTURE = date(2100, 1, 1)
ITEMS = [f"{name}-secret" for name in ("ann", "bob", "cyd", "dan", "eve")]
MEMORY = 4096


class Model:
    def __init__(self):
        self.counts = {}
        self.loaded = set()
        self.remembered = set()

    def add(self, events):
        for day, site, item in events:
            counts = self.counts.setdefault((day, site), Counter())
            if day == FUTURE or item not in self.remembered:
                counts[item] += 1

    def append(self, batches):
        for name, events in batches.items():
            if name not in self.loaded:
                self.add(events)
            self.loaded.add(name)

    def resume(self, name, events):
        self.add(events)
        self.loaded.add(name)

    def overwrite(self, name, events, days):
        self.counts = {scope: counts for scope, counts in self.counts.items() if scope[0] not in days}
        self.resume(name, events)

    def erase(self, item, remember):
        for counts in self.counts.values():
            del counts[item]
        if remember:
            self.remembered.add(item)


def contents(path):
    found = {}
    for record in bs.load(path):
        summary, heavy_hitters = record.sketches
        counts = Counter({item: count.value for item, count in heavy_hitters.top(len(ITEMS))})
        assert (summary.distinct().value, summary.total().value) == (len(counts), counts.total())
        found[datetime.fromtimestamp(record.start, timezone.utc).date(), record.group] = counts
    return found


class _Witness(Observer):
    def __init__(self, job):
        self._job = job

    def saved(self):
        self._job.said_saved = True


class Story:
    """Some random jobs for the store at a path. Their inputs are in a local folder."""

    def __init__(self, seed, path, inputs, scheduler):
        self.random = Random(seed)
        self.path = path
        self._inputs = inputs
        self._scheduler = scheduler
        self._nightly = {}

    def _events(self, days):
        choice = self.random.choice
        return [(choice(days), choice("xy"), choice(ITEMS)) for _ in range(self.random.randint(1, 6))]

    def _file(self, events):
        """A column that is not read makes each file's bytes its own."""
        path = self._inputs / f"{len(list(self._inputs.iterdir()))}.csv"
        path.write_text(
            "time,site,item,file\n"
            + "".join(f"{day},{site},{item},{path.stem}\n" for day, site, item in events)
        )
        return str(path)

    def _job(self, kind, work, effect, **facts):
        job = Job(work)
        vars(job).update(kind=kind, effect=effect, commit=None, said_saved=False, **facts)
        return job

    def _report(self, files, **flags):
        spec = ReportSpec(files=files, group="site", window=DAY, memory=MEMORY, save=self.path, **flags)
        return lambda: run.report(spec, _Witness(self._scheduler.job))

    def append(self, days=(*PAST, FUTURE)):
        """Of a glob, which may have a new file."""
        if not self._nightly or self.random.random() < 0.7:
            events = self._events(days)
            self._nightly[self._file(events)] = events
        files = dict(self._nightly)
        return self._job(
            "append",
            self._report(list(files), mode="append"),
            partial(Model.append, batches=files),
            names=set(files),
        )

    def resume(self):
        events = self._events(PAST)
        name = self._file(events)
        return self._job(
            "resume", self._report([name], resume=self.path), partial(Model.resume, name=name, events=events)
        )

    def overwrite(self):
        days = PAST[self.random.randrange(len(PAST)) :]
        events = self._events(days)
        name = self._file(events)
        flags = {"mode": "overwrite", "since": str(days[0]), "until": "2025-04-01"}
        if self.random.random() < 0.3:
            flags = {}
            days = {day for day, _, _ in events}
        return self._job(
            "overwrite",
            self._report([name], **flags),
            partial(Model.overwrite, name=name, events=events, days=days),
        )

    def pipeline(self):
        """An append as `WriteSketches` makes it, with a runner that repeats its last step."""
        write_id = self.random.choice("ab")
        events = self._events(PAST)
        saved = SavedSketches()
        saved.description = Description(groups=("site",))
        for day, site in sorted({event[:2] for event in events}):
            start = (day - date(1970, 1, 1)).days * DAY
            items = [event[2] for event in events if event[:2] == (day, site)]
            saved.add(
                Scope(site, start, start + DAY),
                [family(memory=MEMORY).update(items) for family in (bs.Summary, bs.HeavyHitters)],
            )
        write = Write(Extent("append"), [Entry(action="append", write_id=write_id)])

        def work():
            header = header_of_saved(saved)
            stager = Stager(Store(self.path), Store(self.path).snapshot(), header, write)
            staged = [stager.stage(name, batches, suffix_for(write)) for name, batches in by_file(saved)]
            with collecting():
                commit_staged(Store(self.path), write, header, staged)
                self._scheduler.job.said_saved = True
                commit_staged(Store(self.path), write, header, staged)

        return self._job(
            "pipeline", work, partial(Model.append, batches={write_id: events}), names={write_id}
        )

    def erase(self):
        item = self.random.choice(ITEMS)
        remember = self.random.random() < 0.6
        path = self._inputs / f"{len(list(self._inputs.iterdir()))}.txt"
        path.write_text(item)
        spec = EraseSpec(files=[self.path], forget=[str(path)], remember=remember)
        effect = partial(Model.erase, item=item, remember=remember)
        return self._job("erase", lambda: erase(spec, Observer()), effect, item=item, remember=remember)

    def read(self):
        return self._job("read", partial(contents, self.path), None)

    def jobs(self, count):
        kinds = [self.append] * 3 + [self.overwrite, self.erase] * 2 + [self.resume, self.pipeline, self.read]
        jobs = [self.random.choice(kinds)() for _ in range(count)]
        for job in jobs:
            if self.random.random() < 0.5:
                job.fault = self.random.choice(FAULTS)
                job.fault_at = self.random.randrange(130)
        return jobs


def simulate(seed, folder, make_steps, count=8):
    """Runs one story in a folder, after `make_steps(scheduler, patch)`. Returns how each job ended."""
    scheduler = Scheduler(Random(seed))
    path = f"{folder}/s.parquet"
    with tempfile.TemporaryDirectory() as inputs, pytest.MonkeyPatch.context() as patch:
        begin = commit._Commit.__init__

        def noting_id(self, store, plan, commit_id):
            scheduler.job.commit = commit_id
            begin(self, store, plan, commit_id)

        patch.setattr(commit._Commit, "__init__", noting_id)
        patch.setattr(commit, "_LONGEST_PAUSE", 0)
        patch.setattr(in_place, "in_parallel", lambda work, tasks: (work(task) for task in tasks))
        patch.setattr(run, "compile_side_by_side", lambda _: None)
        make_steps(scheduler, patch)
        story = Story(seed, path, Path(inputs), scheduler)
        jobs = [story.append(PAST), *story.jobs(count)]
        scheduler.run(jobs[:1], at_once=1)
        scheduler.run(jobs[1:], at_once=story.random.randint(2, 4))
        endings = _check(path, jobs)
        _check_no_text(folder, jobs)

        # Whatever the faults have left, the next jobs succeed.
        jobs += [story.append(), story.erase()]
        scheduler.run(jobs[-2:], at_once=1)
        _check(path, jobs)
        assert [file.path for file in storage.match(f"{folder}/**") if ".pending" in file.path] == []
    return endings


def _check(path, jobs):
    order = [entry.commit for entry in Store(path).snapshot().history.entries]
    by_commit = {job.commit: job for job in jobs}
    assert len(set(order)) == len(order), "a commit took effect twice"
    model = Model()
    states = []
    for commit_id in order:
        by_commit[commit_id].effect(model)
        states.append(deepcopy(model.counts))
    assert contents(path) == model.counts, "the store is not what its history gives"

    endings = Counter()
    for job in jobs:
        took_effect = job.commit in order
        says_so = job.error is None or job.said_saved or "took effect for" in str(job.error)
        if job.error and not job.had_fault:
            assert job.kind == "pipeline" and "another job" in str(job.error), (
                f"a {job.kind} failed: {job.error!r}"
            )
        if job.kind == "read":
            assert job.error or job.result in states, "a reader saw a store that never was"
        elif says_so:
            assert took_effect or getattr(job, "names", {None}) <= model.loaded, f"a {job.kind} was lost"
        elif not job.is_dead and not (
            job.kind in ("erase", "pipeline") and job.had_fault and _may_be_repeated(job)
        ):
            assert not took_effect, f"a {job.kind} failed, and took effect: {job.error!r}"
        endings["dead" if job.is_dead else "faulty" if job.had_fault else "sound", took_effect] += 1
    return endings


def _may_be_repeated(job):
    """A signal ends a Python caller whatever has happened, after a warning that the commit took effect."""
    return isinstance(job.error, SystemExit)


def _check_no_text(folder, jobs):
    """A job that met a fault while an erasure ran may leave a file that the erasure did not see."""
    for erasure in jobs:
        if erasure.kind != "erase" or not erasure.remember or erasure.error:
            continue
        excused = {
            path
            for job in jobs
            if job.had_fault and job.began <= erasure.ended and job.ended >= erasure.began
            for path in job.created
        }
        for file in storage.match(f"{folder}/**"):
            if file.path not in excused and str(FUTURE) not in file.path:
                with storage.open_file(file.path) as stream:
                    assert erasure.item.encode() not in plain_bytes(stream.read()), (
                        f"{file.path} has an erased item"
                    )
