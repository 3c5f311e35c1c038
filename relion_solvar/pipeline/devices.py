"""The device that a process computes on, and its link to the job's other processes."""

from datetime import timedelta

import torch
import torch.distributed as dist

from relion_solvar.errors import SolvarError
from relion_solvar.runner.context import Job

# Deaths are noticed by the supervisor. This only has to outlast the longest wait for a slower process.
COLLECTIVE_TIMEOUT = timedelta(hours=12)


def select_device(job: Job) -> torch.device:
    """This process's device. With several processes, torch.distributed is ready afterwards: all must call this."""
    torch.set_num_threads(job.threads)
    device = _find_device(job)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if job.processes > 1 and not dist.is_initialized():
        _join_group(job, device)
    return device


def _find_device(job: Job) -> torch.device:
    count = torch.cuda.device_count() if job.gpu is not None and torch.cuda.is_available() else 0
    if job.gpu is None or (job.gpu == "auto" and count == 0):
        return torch.device("cpu")
    if job.gpu == "auto":
        return torch.device("cuda", job.local_process % count)
    if job.gpu < count:
        return torch.device("cuda", job.gpu)
    if torch.version.cuda is None:
        cause = f"this PyTorch ({torch.__version__}) is built without CUDA. Install a CUDA build"
    elif count == 0:
        cause = "no CUDA device is visible. Check nvidia-smi and CUDA_VISIBLE_DEVICES, ask the queue for a GPU"
    else:
        cause = f"the visible devices are {', '.join(map(str, range(count)))}. Name one of those"
    raise SolvarError(f"--gpu asks for device {job.gpu}, but {cause}, or give --gpu no.")


def _join_group(job: Job, device: torch.device) -> None:
    assert job.rendezvous is not None
    store = dist.TCPStore(
        job.rendezvous.host,
        job.rendezvous.port,
        job.processes,
        is_master=job.is_writer,
        timeout=COLLECTIVE_TIMEOUT,
        master_listen_fd=job.rendezvous.listener_fd,
    )
    store.set(f"device/{job.process}", device.type)
    if len({store.get(f"device/{process}") for process in range(job.processes)}) > 1:
        raise SolvarError("Only some of the job's processes have a GPU. Ask for one for each task, or give --gpu no.")
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(
        backend, store=store, rank=job.process, world_size=job.processes, timeout=COLLECTIVE_TIMEOUT
    )
