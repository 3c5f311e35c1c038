"""The workers of a job, as the supervisor sees them: start them, wait for them, and leave none behind."""

import dataclasses
import os
import select
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from relion_solvar.errors import SolvarError
from relion_solvar.runner import failures, links
from relion_solvar.runner.context import Rendezvous
from relion_solvar.runner.links import POLL_SECONDS, Link
from relion_solvar.runner.placement import Place
from relion_solvar.runner.protocol import Exit, JobDirectory

GRACE_SECONDS = 3.0  # for a worker's exit callbacks, before it is killed


class Team:
    """`poll` is called several times a second while waiting, and raises to end the job."""

    def __init__(self, directory: JobDirectory, poll: Callable[[], None]) -> None:
        self._directory = directory
        self._poll = poll
        self._links: dict[int, Link] = {}
        self._children: dict[int, subprocess.Popen] = {}

    def run(self, places: Sequence[Place], order: dict[str, Any]) -> None:
        """Have every worker carry out `order`. `places` are those to start here, the writer first."""
        ending = Exit.SUCCESS
        try:
            self._start(places, order)
            self._wait()
        except BaseException as error:
            ending = Exit.after(error)
            raise
        finally:
            self._stop(ending)

    def _start(self, places: Sequence[Place], order: dict[str, Any]) -> None:
        writer = places[0]
        if writer.launch is not None:
            links.gather(self._directory.path, writer, self._links, self._poll)
        rendezvous = None
        if writer.processes > 1:
            listener, host = links.listen(writer)
            with listener:
                rendezvous = Rendezvous(host, listener.getsockname()[1], listener.fileno())
                self._spawn(writer, listener.fileno())
        else:
            self._spawn(writer)
        for place in places[1:]:
            self._spawn(place)
        by_process = {place.process: dataclasses.asdict(place) for place in places}
        for process, link in self._links.items():
            own = rendezvous and dataclasses.replace(rendezvous, listener_fd=None) if process else rendezvous
            link.send(**order, place=by_process.get(process), rendezvous=own and dataclasses.asdict(own))

    def _spawn(self, place: Place, *descriptors: int) -> None:
        ours, theirs = socket.socketpair()
        self._links[place.process] = Link(ours)
        # Workers hold the lock too, so no new job starts while one of them can still write.
        lock = [] if self._directory.lock_fd is None else [self._directory.lock_fd]
        with theirs:
            self._children[place.process] = subprocess.Popen(
                [sys.executable, "-P", "-m", "relion_solvar.runner.worker", str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno(), *lock, *descriptors],
                env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            )

    def _wait(self) -> None:
        working = {link: process for process, link in self._links.items()}
        while working:
            ready = select.select(list(working), [], [], POLL_SECONDS)[0]
            self._poll()
            reports = {working.pop(link): link.receive() for link in ready}
            # A death comes first: the other processes then fail too, with a broken connection.
            for process, report in sorted(reports.items(), key=lambda item: item[1] is not None):
                if report is None:
                    raise failures.died(process, self._exit_code(process))
                if "signal" in report:
                    raise failures.signalled(report["signal"])
                if "error" in report:
                    raise SolvarError(f"Process {process}: {report['error']}" if process else report["error"])

    def _exit_code(self, process: int) -> int | None:
        with suppress(KeyError, subprocess.TimeoutExpired):
            return self._children[process].wait(GRACE_SECONDS)
        return None

    def _stop(self, ending: Exit) -> None:
        for link in self._links.values():
            link.send(stop=ending.value)
        deadline = time.monotonic() + GRACE_SECONDS
        for child in self._children.values():
            try:
                child.wait(max(0.0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()
        for link in self._links.values():
            link.connection.close()
