"""A process that computes. It reports once to the supervisor, and exits when told to or when the supervisor dies."""

import faulthandler
import gc
import io
import os
import select
import signal
import socket
import sys
import threading
import warnings
from contextlib import suppress
from pkgutil import resolve_name
from typing import Any, NoReturn

from relion_solvar.options.jobs import Command
from relion_solvar.runner import failures
from relion_solvar.runner.context import Job, Rendezvous
from relion_solvar.runner.execution import execute, is_dry
from relion_solvar.runner.links import LOOPBACK, Link
from relion_solvar.runner.placement import Place, make_job
from relion_solvar.runner.protocol import Exit, JobDirectory
from relion_solvar.runner.resources import cache_environment, thread_environment, tune_libraries

CLEANUP_SECONDS = 10  # after which a process that hangs in its exit callbacks is ended


def work(link: Link, order: dict[str, Any] | None, task: Place | None = None) -> NoReturn:
    """Carry out the supervisor's first message. A launcher's task knows its own place."""
    if order is None or "stop" in order:
        sys.exit(order["stop"] if order else Exit.FAILURE.value)
    command = Command(**order["command"])
    options = command.options_class(**order["options"])
    job = make_job(options, task or Place(**order["place"]))
    job.rendezvous = order["rendezvous"] and Rendezvous(**order["rendezvous"])
    _prepare_libraries(job)
    watcher = _Watcher(link, job, keeps_results=is_dry(options))
    _keep_stderr_clean(job)
    watcher.start()
    report = {}
    try:
        _load(command)
        execute(command, options, order["notes"], job)
    except BaseException as error:
        report = {"error": failures.explain(error)}
    watcher.clean_up()
    link.send(**report)
    # A process that left now could break a transfer that the others have not finished.
    watcher.join()
    sys.exit(Exit.FAILURE.value)


def _prepare_libraries(job: Job) -> None:
    os.environ.update(thread_environment(job.threads), **cache_environment(job.directory / ".cache"))
    tune_libraries()
    os.environ["MPLBACKEND"] = "agg"
    if job.rendezvous and job.rendezvous.host == LOOPBACK:
        for name in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):
            os.environ.setdefault(name, "lo" if sys.platform == "linux" else "lo0")


def _load(command: Command) -> None:
    """Libraries make many objects that live for ever. To search those for garbage would add a tenth to their import."""
    gc.disable()
    resolve_name(command.run)
    gc.freeze()
    gc.enable()


def _keep_stderr_clean(job: Job) -> None:
    """Whatever libraries print goes to run.out, native code included. The supervisor alone writes to run.err."""
    os.dup2(1, 2)
    faulthandler.enable()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    if not job.is_writer:
        warnings.simplefilter("ignore")


class _Watcher(threading.Thread):
    """Ends the process while the main thread may be deep in a native call, where no signal handler runs."""

    def __init__(self, link: Link, job: Job, keeps_results: bool) -> None:
        super().__init__(daemon=True)
        self._link = link
        self._job = job
        self._keeps_results = keeps_results
        self._cleaning = threading.Lock()
        self._stderr = os.dup(2)
        self._signals, wakeup = os.pipe()
        os.set_blocking(wakeup, False)
        signal.set_wakeup_fd(wakeup)
        self._stop_signals = failures.stop_signals()
        for number in self._stop_signals:
            signal.signal(number, lambda *_: None)

    def clean_up(self) -> None:
        with self._cleaning, suppress(OSError):
            self._job.close()
            sys.stdout.flush()

    def run(self) -> None:
        code: int | None = Exit.FAILURE.value
        try:
            code = self._await_end()
            signal.alarm(CLEANUP_SECONDS)
            self.clean_up()
            if code is None and self._job.is_writer:
                self._fail_for_supervisor()
        finally:
            os._exit(Exit.FAILURE.value if code is None else code)

    def _await_end(self) -> int | None:
        """The exit code to leave with, or None if the supervisor has died."""
        link = self._link.fileno()
        while link not in select.select([link, self._signals], [], [])[0]:
            if (number := os.read(self._signals, 1)[0]) in self._stop_signals:
                self._link.send(signal=number)
                return Exit.after(failures.signalled(number)).value
        message = self._link.receive()
        return None if message is None else message["stop"]

    def _fail_for_supervisor(self) -> None:
        with suppress(OSError):
            os.write(self._stderr, b"ERROR: relion_solvar was killed. Continue takes the job up again.\n")
        directory = JobDirectory(self._job.directory)
        directory.keeps_results = self._keeps_results
        directory.mark(Exit.FAILURE)


if __name__ == "__main__":
    supervisor = Link(socket.socket(fileno=int(sys.argv[1])))
    supervisor.connection.set_inheritable(False)
    work(supervisor, supervisor.receive())
