"""The device that a process computes on, and its link to the job's other processes."""

import socket
from datetime import timedelta

import torch
import torch.distributed as dist

from relion_solvar.errors import SolvarError
from relion_solvar.kernels import gpu_faults
from relion_solvar.runner.context import Job
from relion_solvar.runner.resources import allowed_cores

# Deaths are noticed by the supervisor. This only has to outlast the longest wait for a slower process.
COLLECTIVE_TIMEOUT = timedelta(hours=12)


def select_device(job: Job) -> torch.device:
    """This process's device. With several processes, torch.distributed is ready afterwards: all must call this."""
    torch.set_num_threads(job.threads)
    device = _find_device(job)
    job.device = str(device)
    if device.type == "cuda":
        torch.cuda.set_device(device)
        job.say(f"   GPU {device.index}: {torch.cuda.get_device_name(device)}")
    if job.processes > 1 and not dist.is_initialized():
        _join_group(job, device)
    if job.threads == 1 and (cores := allowed_cores() // job.processes) > 1:
        job.say(
            f"   Note: this job runs on one thread, but may use {cores} cores. --j {cores} (in RELION's GUI, Number of "
            "threads) is faster, with a GPU too."
        )
    return device


def _find_device(job: Job) -> torch.device:
    if job.gpu is None:
        return torch.device("cpu")
    count = gpu_faults.gpu_count()
    if count == 0:
        fault: str | None = gpu_faults.why_no_gpu()
    elif job.gpu != "auto" and job.gpu >= count:
        fault = f"the visible devices are {', '.join(map(str, range(count)))}. Name one of those"
    else:
        gpu_faults.use_full_precision()
        device = torch.device("cuda", job.local_process % count if job.gpu == "auto" else job.gpu)
        if (fault := gpu_faults.gpu_fault(device)) is None:
            return device
    if job.gpu != "auto":
        raise SolvarError(f"--gpu asks for device {job.gpu}, but {fault}, or give --gpu no.")
    if count or gpu_faults.driver_version():
        job.warn(f"This machine has a GPU, but the job runs on the CPU: {fault}. --gpu no avoids this warning.")
    return torch.device("cpu")


def check_devices(names: list[str]) -> None:
    """Refuse what NCCL cannot do. Each process names its device "cpu", or by its machine and its UUID."""
    if "cpu" in names and len(set(names)) > 1:
        raise SolvarError("Only some of the job's processes have a GPU. Ask for one for each task, or give --gpu no.")
    if "cpu" not in names and len(set(names)) < len(names):
        raise SolvarError(
            f"The job has {len(names)} processes and only {len(set(names))} GPUs, but each process needs its own. "
            "Start one task for each GPU, and name none twice in --gpu."
        )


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
    name = "cpu"
    if device.type == "cuda":
        name = f"{socket.gethostname()} {torch.cuda.get_device_properties(device).uuid}"
    store.set(f"device/{job.process}", name)
    check_devices([store.get(f"device/{process}").decode() for process in range(job.processes)])
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(
        backend, store=store, rank=job.process, world_size=job.processes, timeout=COLLECTIVE_TIMEOUT
    )
