"""The cores, memory and cache directory that a job may use. Imports no numerical library."""

import ctypes
import math
import os
import resource
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from relion_solvar.errors import SolvarError

OPEN_FILES_ADVICE = "Raise the limit, as with ulimit -n 1024, in the shell or the script that starts the job."
_LEAST_OPEN_FILES = 32  # libraries, fonts and the links between processes. Stacks are opened one at a time
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # settings of glibc's allocator
_CACHE_VARIABLES = {"NUMBA_CACHE_DIR": "numba", "MPLCONFIGDIR": "matplotlib", "TRITON_CACHE_DIR": "triton"}


def allowed_cores(root: Path = Path("/")) -> int:
    """The cores in this process's affinity mask, or its cgroup's quota if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _cgroups(root, "cpu"):
        quota = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(quota) == 2 and quota[0].isdigit():
            cores = min(cores, math.ceil(int(quota[0]) / int(quota[1])))
    return cores


def available_memory_bytes(root: Path = Path("/")) -> int:
    """The machine's memory, or the tightest limit of the cgroups around this process."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for group in _cgroups(root, "memory"):
        words = _words(group / "memory.max") + _words(group / "memory.limit_in_bytes")
        limits += [int(word) for word in words if word.isdigit()]
    return min(limits)


def allow_open_files() -> None:
    """Raise this process's limit to what a job needs, or refuse if that is not allowed."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < _LEAST_OPEN_FILES:
        raise SolvarError(f"Only {hard} files may be open, and a job needs {_LEAST_OPEN_FILES}. {OPEN_FILES_ADVICE}")
    if 0 <= soft < _LEAST_OPEN_FILES:
        resource.setrlimit(resource.RLIMIT_NOFILE, (_LEAST_OPEN_FILES, hard))


def thread_environment(threads: int) -> dict[str, str]:
    """The variables that limit every library's threads. Libraries read them when they are imported."""
    return dict.fromkeys(_THREAD_VARIABLES, str(threads))


def tune_libraries() -> None:
    """Set the variables that make the numerical libraries faster here, unless the user has. Call before importing."""
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # huge pages for large tensors, which spares most page faults
    # Each library has threads of its own. Those that have finished must soon leave their cores to the next library's.
    os.environ.setdefault("GOMP_SPINCOUNT", "40000")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")


@contextmanager
def reusing_memory() -> Iterator[None]:
    """For work that makes many large arrays of one size. glibc would ask the system for fresh pages for each."""
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "malloc_trim"):
        yield
        return
    libc.mallopt(_MMAP_MAX, 0)
    libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)
    try:
        yield
    finally:
        libc.mallopt(_MMAP_MAX, 65536)  # its defaults, once a program has freed large blocks
        libc.mallopt(_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_TRIM_THRESHOLD, 64 << 20)
        libc.malloc_trim(0)


def cache_environment(last_resort: Path | None = None) -> dict[str, str]:
    """The variables that keep compiled kernels and fonts between runs, except those that the user has set."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    candidates = [home / "relion_solvar", Path(tempfile.gettempdir(), f"relion_solvar-{os.getuid()}"), last_resort]
    for cache in candidates:
        if cache and _is_ours(cache):
            return {name: str(cache / part) for name, part in _CACHE_VARIABLES.items() if not os.environ.get(name)}
    return {}


def has_compiled_code() -> bool:
    """Whether an earlier job has left any in the cache."""
    return "NUMBA_CACHE_DIR" in os.environ and any(Path(os.environ["NUMBA_CACHE_DIR"]).glob("*/*.nbi"))


def _is_ours(directory: Path) -> bool:
    """Compiled code is loaded from the cache, so a directory that another user made will not do."""
    if not directory.is_absolute():
        return False
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=directory, buffering=0) as probe:
            probe.write(b"x")
        return directory.lstat().st_uid == os.getuid()
    except OSError:
        return False


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """This process's cgroup directory and all above it, in version 1 or 2."""
    for line in _words(root / "proc/self/cgroup"):
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / level for level in (group, *group.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
