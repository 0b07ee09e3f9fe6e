"""Runs jobs on threads, one step on the disk at a time, in a seeded order and with seeded faults."""

import errno
import io
import os
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field

from apache_beam.io.filesystem import FileMetadata

from beam_sketches.formats import locks, remote, storage
from tests.formats.bucket import Bucket

#: Before a step: the process dies, the step fails, or a signal comes. After it: no answer, or it dies.
FAULTS = ("dies", "fails", "is stopped", "is done but fails", "is done and dies")
#: Races are likeliest to do harm just before these steps.
_CHANCES_TO_WAIT = {"create_new": 0.9, "link": 0.9, "_copy": 0.3, "replace": 0.3, "remove": 0.2}


class Death(BaseException):
    """Every step of a dead job raises this, so nothing that it does while it unwinds reaches the disk."""


@dataclass(eq=False)
class Job:
    work: object
    #: At which of its steps it meets which of the `FAULTS`.
    fault_at: int | None = None
    fault: str = ""
    steps: int = 0
    #: The chance that it loses its turn before its next step.
    chance_to_wait: float = 0
    is_dead: bool = False
    result: object = None
    error: BaseException | None = None
    #: When it began and ended, in the steps of all jobs.
    began: int = 0
    ended: int | None = None
    created: list = field(default_factory=list)
    turn: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(0))

    @property
    def had_fault(self):
        return self.fault_at is not None and self.fault_at < self.steps


class Scheduler:
    def __init__(self, random):
        self._random = random
        self._local = threading.local()
        self._paused = threading.Semaphore(0)
        self.clock = 0

    @property
    def job(self):
        """The job of this thread, if it is one's."""
        return getattr(self._local, "job", None)

    def run(self, jobs, at_once):
        """A job keeps its turn for a random while, so that some fall far behind."""
        waiting = list(jobs)
        running = []
        while waiting or running:
            while waiting and len(running) < at_once:
                running.append(waiting.pop(0))
                running[-1].began = self.clock
                threading.Thread(target=self._live, args=(running[-1],), daemon=True).start()
            job = self._random.choice(running)
            for _ in range(self._random.choice([1, 1, 3, 10, 40, 200])):
                self.clock += 1
                job.turn.release()
                self._paused.acquire()
                if job.ended is not None:
                    running.remove(job)
                    break
                if self._random.random() < job.chance_to_wait:
                    break

    def _live(self, job):
        self._local.job = job
        job.turn.acquire()
        try:
            job.result = job.work()
        except BaseException as error:
            job.error = error
        job.ended = self.clock
        self._paused.release()

    def pause(self):
        """Let other jobs go on."""
        self._paused.release()
        self.job.turn.acquire()

    def stepped(self, function, applies=lambda *_: True):
        """The function as a step, before which other jobs may go on, and at which a fault may come."""

        def step(*arguments, **options):
            job = self.job
            if job is None or not applies(*arguments):
                return function(*arguments, **options)
            if job.is_dead:
                raise Death
            job.chance_to_wait = _CHANCES_TO_WAIT.get(function.__name__, 0)
            self.pause()
            fault = job.fault if job.steps == job.fault_at else ""
            job.steps += 1
            if not fault or fault.startswith("is done"):
                result = function(*arguments, **options)
            if not fault:
                return result
            if fault.endswith("dies"):
                job.is_dead = True
                raise Death
            raise SystemExit(143) if fault == "is stopped" else OSError(errno.EIO, "a fault", "the disk")

        return step


def on_local_disk(scheduler, patch, root):
    """Make a step of each call to the system about the files under `root`."""

    def is_ours(path, *_):
        return isinstance(path, str | os.PathLike) and os.fspath(path).startswith(root)

    for name in ("replace", "link", "mkdir", "rmdir", "listdir"):
        patch.setattr(os, name, scheduler.stepped(getattr(os, name), is_ours))
    for name in ("open_file", "remove_version"):
        patch.setattr(storage, name, scheduler.stepped(getattr(storage, name), is_ours))
    create = storage.create_file
    mark = scheduler.stepped(lambda path: None, is_ours)

    @contextmanager
    def create_in_steps(path, like=None):
        mark(path)
        with create(path, like) as file:
            if scheduler.job:
                scheduler.job.created.append(path)
            yield file
            mark(path)

    patch.setattr(storage, "create_file", create_in_steps)
    lock = locks._lock

    def lock_in_turns(descriptor, waits):
        while waits and scheduler.job:
            try:
                return lock(descriptor, waits=False)
            except BlockingIOError:
                scheduler.pause()
        return lock(descriptor, waits)

    patch.setattr(locks, "_lock", lock_in_turns)


def on_bucket(scheduler, patch, kind):
    """Make a step of each request of a class of `remote`."""
    for name in ("_object", "_fetch", "_copy", "create_new", "remove"):
        patch.setattr(kind, name, scheduler.stepped(getattr(kind, name)))
    listed = kind._listed
    patch.setattr(kind, "_listed", scheduler.stepped(lambda self, prefix: list(listed(self, prefix))))
    create = kind.create

    def upload(files, path, data):
        if scheduler.job:
            scheduler.job.created.append(path)
        with create(files, path) as file:
            file.write(data)

    patch.setattr(
        kind, "create", lambda files, path: _Upload(lambda data: scheduler.stepped(upload)(files, path, data))
    )


class _Upload(io.BytesIO):
    def __init__(self, finish):
        super().__init__()
        self._finish = finish

    def close(self):
        if not self.closed:
            data = self.getvalue()
            super().close()
            self._finish(data)


class MemoryBucket(remote._Bucket):
    """A bucket with conditional requests, whose objects are in a dict."""

    def __init__(self):
        super().__init__(Bucket(None))
        self.objects = {}

    def _get(self, path):
        if path not in self.objects:
            raise FileNotFoundError(path)
        return self.objects[path]

    def _object(self, path):
        return remote._Object(FileMetadata(path, len(self._get(path))), str(hash(self._get(path))))

    def _listed(self, prefix):
        return [
            FileMetadata(path, len(data)) for path, data in self.objects.items() if path.startswith(prefix)
        ]

    def _fetch(self, path, version, start, stop):
        if str(hash(self._get(path))) != version:
            raise FileNotFoundError(path)
        return self.objects[path][start:stop]

    def _copy(self, source, target):
        self.objects[target] = self._get(source)

    def create(self, path):
        return _Upload(lambda data: self.objects.update({path: data}))

    def create_new(self, path, data):
        return self.objects.setdefault(path, data) is data

    def remove(self, path, version=""):
        if version in ("", str(hash(self.objects.get(path)))):
            self.objects.pop(path, None)
