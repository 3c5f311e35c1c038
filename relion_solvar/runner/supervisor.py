"""An External job from the command line.

This process loads no numerical library. It holds the directory and watches the workers, so it can abort at once
whatever they are doing, and leave a marker even when one crashes or is killed for its memory.
"""

import dataclasses
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from relion_solvar.errors import SolvarError
from relion_solvar.options.flags import to_plain
from relion_solvar.options.jobs import Command
from relion_solvar.options.parser import output_directory, parse
from relion_solvar.runner import execution, failures, links, worker
from relion_solvar.runner.placement import Place, is_parallel, launcher_place, local_places
from relion_solvar.runner.processes import Team
from relion_solvar.runner.protocol import Exit, JobDirectory, claim

# A launcher kills every task when one fails, so the others give task 0 time to say what is wrong.
_HEAD_START_SECONDS = 3.0


def run_command(command: Command, argv: Sequence[str]) -> int:
    """Run the job, leave its marker, and return its exit code."""
    task = launcher_place(os.environ)
    reported = None
    try:
        if task and task.process > 0 and (code := _follow(command, argv, task)) is not None:
            return code
        with _noting_signals() as signals, claim(_directory(command, argv)) as directory:
            try:
                _lead(command, argv, task, directory, signals)
            except Exception as error:
                failures.report(reported := error)  # whoever sees the marker must find the message
                raise
    except Exception as error:
        if error is not reported:
            failures.report(error)
        return Exit.after(error).value
    return Exit.SUCCESS.value


def _directory(command: Command, argv: Sequence[str]) -> Path:
    if path := output_directory(argv):
        return path
    return parse(command, argv)[0].o  # raises the error that explains why there is none


def _lead(
    command: Command, argv: Sequence[str], task: Place | None, directory: JobDirectory, signals: list[int]
) -> None:
    def poll() -> None:
        if signals:
            raise failures.signalled(signals[0])
        directory.check_abort()

    options, notes = parse(command, argv)
    notes += execution.begin(directory, options)
    order = {"command": dataclasses.asdict(command), "options": to_plain(options), "notes": notes}
    Team(directory, poll).run(local_places(options, task), order)


def _follow(command: Command, argv: Sequence[str], task: Place) -> int | None:
    """A launcher's task other than the first becomes a worker. None if --processes makes it a job of its own."""
    try:
        options, _ = parse(command, argv)
    except SolvarError:
        time.sleep(_HEAD_START_SECONDS)
        return Exit.FAILURE.value
    if not is_parallel(options):
        return Exit.SUCCESS.value
    if local_places(options, task) != [task]:
        return None
    worker.work(*links.join(options.o, task), task)


@contextmanager
def _noting_signals() -> Iterator[list[int]]:
    """Signals are only noted, so that none can cut short the writing of a marker."""
    noted: list[int] = []
    numbers = failures.stop_signals() if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda number, _: noted.append(number)) for number in numbers}
    try:
        yield noted
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
