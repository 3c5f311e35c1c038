"""What a user is told when a job ends early."""

import errno
import os
import signal
import site
import sys
import sysconfig
import traceback
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from relion_solvar.errors import SolvarError
from relion_solvar.io.limits import is_out_of_gpu_memory
from relion_solvar.runner.protocol import Aborted, Exit
from relion_solvar.runner.resources import OPEN_FILES_ADVICE

_MEMORY_ADVICE = "Give a lower --max_memory or a smaller --box, or ask the queue for more memory."
_PYTHONPATH_ADVICE = (
    "That file comes from PYTHONPATH, which another package may have set for its own Python. "
    "Unset PYTHONPATH, or start the job through external_job/relion_solvar.sh, which does."
)
_LIBRARIES = ("numpy", "scipy", "torch", "numba", "pandas", "sklearn", "matplotlib", "mrcfile", "starfile", "yaml")
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU)


def explain(error: BaseException) -> str:
    """The cause and the remedy. Only an error that we did not foresee comes with its traceback."""
    if isinstance(error, SolvarError):
        return str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"No room to write {error.filename or 'a file'}: {error.strerror}. "
            "Free some space, or give a --scratch_dir on another disk, then Continue."
        )
    if os.strerror(errno.EMFILE) in str(error):  # libraries pass it on as errors of other kinds, too
        return f"Too many files are open. {OPEN_FILES_ADVICE}"
    if is_out_of_gpu_memory(error):
        return "The GPU ran out of memory. Give a smaller --box or --rank, or use a GPU that no other job is on."
    is_torch_allocation = isinstance(error, RuntimeError) and "can't allocate memory" in str(error)
    if isinstance(error, MemoryError) or is_torch_allocation or getattr(error, "errno", None) == errno.ENOMEM:
        return f"Out of memory. {_MEMORY_ADVICE}"
    files = _files_involved(error)
    if foreign := next(filter(_comes_from_pythonpath, reversed(files)), None):
        return f"{foreign} failed ({type(error).__name__}: {error}). {_PYTHONPATH_ADVICE}"
    libraries = (getattr(sys.modules.get(name), "__file__", None) for name in _LIBRARIES)
    foreign = next((file for file in libraries if file and _comes_from_pythonpath(file)), None)
    suspicion = f" It may be due to {foreign}. {_PYTHONPATH_ADVICE}" if foreign else ""
    if isinstance(error, ImportError):
        remedy = suspicion or " Install relion_solvar again, with pip."
        return f"A library cannot be loaded by {sys.executable}: {error}.{remedy}"
    remedy = suspicion or " Please report it, with this log and the command."
    return f"Unexpected {type(error).__name__}.{remedy}\n{''.join(traceback.format_exception(error))}".rstrip()


def _files_involved(error: BaseException) -> list[str]:
    """The modules that were being imported when `error` arose, outermost first."""
    files = [frame.filename for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
    if isinstance(error, ImportError) and error.path:
        files.append(error.path)
    if isinstance(error, SyntaxError) and error.filename:
        files.append(error.filename)
    return files


def _comes_from_pythonpath(file: str) -> bool:
    """Whether PYTHONPATH supplied this file, which belongs neither to this Python's environment nor to us."""
    path = Path(os.path.realpath(file))

    def inside(directories: Iterable[str]) -> bool:
        return any(path.is_relative_to(os.path.realpath(directory)) for directory in directories if directory)

    package = str(Path(__file__).parents[1])
    own = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"), package]
    return inside(os.environ.get("PYTHONPATH", "").split(os.pathsep)) and not inside(own)


def report(error: BaseException) -> None:
    """An abort is no error, so it stays out of run.err, which the GUI shows in red."""
    with suppress(OSError):
        if Exit.after(error) is Exit.ABORTED:
            print(error, flush=True)
        else:
            print(f"ERROR: {explain(error)}", file=sys.stderr, flush=True)


def stop_signals() -> tuple[signal.Signals, ...]:
    """Those by which terminals and queues end a job. Under nohup, a hang-up is not one of them."""
    return _STOP_SIGNALS if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else (*_STOP_SIGNALS, signal.SIGHUP)


def signalled(number: int) -> SolvarError:
    if number == signal.SIGINT:
        return Aborted("Interrupted. The same command takes the job up again.")
    return SolvarError(
        f"Stopped by {signal.Signals(number).name}, as a queue does at its time limit. "
        "Continue, or the same command, takes the job up again."
    )


def died(process: int, exit_code: int | None) -> SolvarError:
    """For a process that vanished without a word. The exit code of one on another machine is not known."""
    if exit_code == -signal.SIGKILL:
        return SolvarError(f"Process {process} was killed (SIGKILL), most often for lack of memory. {_MEMORY_ADVICE}")
    if exit_code is None:
        how = "was killed, or its machine was lost. See the queue's log"
    elif exit_code < 0:
        how = f"crashed ({signal.strsignal(-exit_code)}). The end of the log shows where"
    else:
        how = f"ended with exit code {exit_code}. See the end of the log"
    return SolvarError(f"Process {process} {how}. Continue takes the job up again.")
