"""A pretend CUDA device, on which whole jobs run with real numbers on the CPU.

A tensor's storage carries a flag, "on the GPU". One torch mode rewrites device arguments and answers `.device`.
Another hands the flag on to results, refuses what CUDA refuses, and counts the memory that is alive. Sums that a GPU
makes with atomic additions are shuffled. The fused kernel is the numba kernel, behind the Triton kernel's demands on
its arguments.

Memory is cached as torch caches it: a freed block stays taken, and serves only the stream that it was made on. If
another stream has used it, it serves none until the host has waited for that work. The GPU is as slow as it may be: it
finishes nothing that the host does not wait for.

It shows nothing of NCCL, of the allocator's fragments or of speed.
"""

import threading
import weakref
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import is_dataclass
from itertools import count, cycle
from types import SimpleNamespace
from unittest import mock

import torch
import torch.distributed
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack
from torch.utils._device import DeviceContext, _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

from relion_solvar.data import streaming
from relion_solvar.kernels import choice
from relion_solvar.kernels.cpu import NumbaKernel
from relion_solvar.kernels.interface import Batch, Kernel
from relion_solvar.runner.context import Job

CUDA = torch.device("cuda", 0)
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # these take their indices from the host too
_PRODUCTS = {"mm", "bmm", "mv", "addmm"}
_WAITING = {"_local_scalar_dense", "nonzero"}  # these wait for their stream, as does a blocking copy
_STREAMS = 32  # that torch hands out in turn
_TRANSFORMS = {"_fft_c2c", "_fft_r2c", "_fft_c2r"}


def on_gpu(value):
    """A tensor's block of the GPU's memory, or False."""
    return isinstance(value, torch.Tensor) and getattr(value.untyped_storage(), "on_gpu", False)


def _is_cuda(device):
    return isinstance(device, (str, torch.device)) and torch.device(device).type == "cuda"


def _tensors(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, (list, tuple)):
            yield from _tensors(value)


@contextmanager
def _unwatched():
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        yield


class _Stream:
    def __init__(self, gpu):
        self.gpu, self.cached = gpu, 0  # bytes of freed blocks
        self.follows = Counter()  # for other streams, the moment up to which it waits for their work

    def wait_stream(self, other):
        self.follows[other] = next(self.gpu.moments)

    def record_event(self):
        moment = next(self.gpu.moments)
        return SimpleNamespace(synchronize=lambda: self.gpu.finish(self, moment))


class PretendGpu:
    """While `installed`, this process has a GPU with `size` bytes. `seed` sets the order of its atomic additions."""

    def __init__(self, size=40e9, seed=0):
        self.size, self.seed, self.order = size, seed, torch.Generator().manual_seed(seed)
        self.taken_by_others = 0  # bytes that go without `mem_get_info` having shown it
        self.plan_bytes = 0  # that each transform needs outside torch
        self.stage, self.live, self.reserved, self.most_reserved = "", 0, 0, 0
        self.peaks, self.uploaded = Counter(), Counter()  # bytes, for each stage of the job
        self.moments, self.main, self.others = count(1), _Stream(self), [_Stream(self) for _ in range(_STREAMS)]
        self._waiting = []  # freed blocks in use by the main stream: the moment, the block's own stream, and its size
        self._lock, self._thread = threading.RLock(), threading.local()

    @property
    def stream(self):
        return getattr(self._thread, "stream", self.main)

    @contextmanager
    def on(self, stream):
        before, self._thread.stream = self.stream, stream
        try:
            yield
        finally:
            self._thread.stream = before

    def finish(self, stream, moment=float("inf")):
        """The host waits for what a stream was given before that moment."""
        with self._lock:
            for block in [block for block in self._waiting if stream is self.main and block[0] < moment]:
                self._waiting.remove(block)
                block[1].cached += block[2]

    def empty_cache(self):
        with self._lock:
            self.finish(self.main)
            for stream in (self.main, *self.others):
                self.reserved, stream.cached = self.reserved - stream.cached, 0

    def need(self, size):
        """Of work that takes so many more bytes for a moment."""
        with self._lock:
            if self.reserved + size - self.stream.cached > self.size - self.taken_by_others:
                self.empty_cache()
            more = max(size - self.stream.cached, 0)
            if self.reserved + more > self.size - self.taken_by_others:
                raise torch.OutOfMemoryError("CUDA out of memory")
            self.stream.cached, self.reserved = self.stream.cached + more, self.reserved + more
            self.most_reserved = max(self.most_reserved, self.reserved)
            self.peaks[self.stage] = max(self.peaks[self.stage], self.live + size)

    def plan_transform(self):
        """cuFFT takes a plan's memory from the driver, which cannot give it what torch has cached."""
        if self.reserved + self.plan_bytes > self.size - self.taken_by_others:
            raise RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR")

    def place(self, tensor):
        storage = tensor.untyped_storage()
        if not getattr(storage, "on_gpu", False):
            with self._lock:
                self.need(size := storage.nbytes())
                self.stream.cached, self.live = self.stream.cached - size, self.live + size
            storage.on_gpu = SimpleNamespace(stream=self.stream, made=next(self.moments), size=size, is_shared=False)
            weakref.finalize(storage, self._free, storage.on_gpu)
        return tensor

    def _free(self, block):
        with self._lock:
            self.live -= block.size
            if block.is_shared:
                self._waiting.append((next(self.moments), block.stream, block.size))
            else:
                block.stream.cached += block.size

    def check_streams(self, tensors):
        """Of the arguments of work on the current stream."""
        for block in filter(None, map(on_gpu, tensors)):
            is_foreign = block.stream not in (self.main, self.stream)
            if is_foreign and not (block.is_shared and block.made < self.stream.follows[block.stream]):
                raise RuntimeError("a tensor of another stream is used without wait_stream and record_stream")

    @contextmanager
    def watching(self):
        """The modes, which hold for one thread."""
        with _Functions(self), _Operations(self):
            yield

    @contextmanager
    def installed(self):
        gpu, stage, join = self, Job.stage, torch.distributed.init_process_group
        streams = cycle(self.others)
        streaming.loading_stream.cache_clear()

        class Pool(ThreadPoolExecutor):
            def submit(self, work, *arguments):
                return super().submit(gpu.watching()(work), *arguments)

        def named_stage(job, name):
            self.stage = name
            return stage(job, name)

        def record_stream(tensor, stream):
            assert on_gpu(tensor), "a tensor on the host has no stream"
            on_gpu(tensor).is_shared |= stream is not on_gpu(tensor).stream

        cuda = {
            "is_available": lambda: True,
            "device_count": lambda: 1,
            "set_device": lambda device: None,
            "empty_cache": self.empty_cache,
            "max_memory_reserved": lambda: self.most_reserved,
            "memory_reserved": lambda device: self.reserved,
            "get_device_name": lambda device: "Pretend",
            "get_device_capability": lambda device: (8, 0),
            "get_device_properties": lambda device: SimpleNamespace(uuid=self.seed, total_memory=self.size),
            "mem_get_info": lambda device: (int(self.size - self.reserved), int(self.size)),
            "synchronize": lambda device: self.finish(self.main),
            "Stream": lambda device: next(streams),
            "current_stream": lambda device: self.stream,
            "stream": self.on,
        }
        with ExitStack() as stack:
            for patch in (
                mock.patch.multiple(torch.cuda, **cuda),
                mock.patch.object(torch.Tensor, "record_stream", record_stream),
                mock.patch.dict("os.environ"),
                mock.patch.object(torch.distributed, "init_process_group", lambda _, **more: join("gloo", **more)),
                mock.patch.object(streaming, "ThreadPoolExecutor", Pool),
                mock.patch.object(choice, "_triton", lambda nearest, device, warn: _FusedKernel(self, nearest)),
                mock.patch.object(Job, "stage", named_stage),
                self.watching(),
            ):
                stack.enter_context(patch)
            yield self


class _Functions(TorchFunctionMode):
    """What Python sees: where a tensor is, and how it is made or moved."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            answers, asked = {"device": CUDA, "is_cuda": True, "is_cpu": False}, function.__self__
            asked = getattr(asked, "__name__", "")
            return answers[asked] if asked in answers and on_gpu(args[0]) else function(*args)
        if name in ("numpy", "__array__") and on_gpu(args[0]):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name == "pin_memory":
            assert not on_gpu(args[0]), "cannot pin a CUDA tensor"
            return args[0]
        kwargs.pop("pin_memory", None)
        if name in ("to", "cpu"):
            return self._moved(*args, **kwargs) if name == "to" else self._moved(args[0], "cpu")
        if function in _device_constructors() and kwargs.get("device") is None:
            defaults = (mode.device for mode in _get_current_function_mode_stack() if isinstance(mode, DeviceContext))
            kwargs["device"] = next(defaults, None)
        if _is_cuda(kwargs.get("device")):
            assert kwargs.get("generator") is None, "Expected a 'cuda' device type for generator"
            with _unwatched():
                made = function(*args, **kwargs | {"device": "cpu"})
                return self.gpu.place(made.clone() if name == "as_tensor" else made)
        if name in ("block_diag", "new_tensor") and any(map(on_gpu, args)):  # these make tensors unseen, in C++
            assert all(map(on_gpu, _tensors(args))), f"{name} of tensors on two devices"
            with _unwatched():
                return self.gpu.place(function(*args, **kwargs))
        return function(*args, **kwargs)

    def _moved(self, tensor, *targets, device=None, dtype=None, non_blocking=False):
        for target in targets:
            if isinstance(target, torch.Tensor):
                device, dtype = CUDA if on_gpu(target) else "cpu", target.dtype
            elif isinstance(target, torch.dtype):
                dtype = target
            else:
                device = target
        if device is None or _is_cuda(device) == bool(on_gpu(tensor)):
            return tensor.to(dtype or tensor.dtype)
        if not non_blocking:
            self.gpu.finish(self.gpu.stream)
        with _unwatched():
            copy = tensor.to(dtype or tensor.dtype, copy=True)
            self.gpu.uploaded[self.gpu.stage] += copy.nbytes * _is_cuda(device)
            return self.gpu.place(copy) if _is_cuda(device) else copy


class _Operations(TorchDispatchMode):
    """What CUDA does, and what it refuses."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and the guard against it costs seconds to import

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunction():
            tensors, name = list(_tensors([*args, *kwargs.values()])), operation.overloadpacket.__name__
            if name == "copy_" or not any(map(on_gpu, tensors)):
                return operation(*args, **kwargs)
            _check(name, operation, args, tensors)
            self.gpu.check_streams(tensors)
            if name in _WAITING:
                self.gpu.finish(self.gpu.stream)
            if name == "index_add_":
                order = torch.randperm(len(args[2]), generator=self.gpu.order)
                args = args[0], args[1], args[2][order], args[3].index_select(args[1], order)
            result = operation(*args, **kwargs)
            for tensor in _tensors([result]):
                self.gpu.place(tensor)
            if name in _TRANSFORMS:  # a work area, and a copy of an input that is strided or would be overwritten
                self.gpu.plan_transform()
                copied = name == "_fft_c2r" or not args[0].is_contiguous()
                self.gpu.need(max(result.nbytes, args[0].nbytes) + copied * args[0].nbytes)
            return result


def _check(name, operation, args, tensors):
    on_host = [tensor for tensor in tensors if not on_gpu(tensor) and tensor.dim() > 0]
    if name in _INDEXING and on_gpu(args[0]):
        on_host = [tensor for tensor in on_host if not any(tensor is index for index in args[1])]
    writes_to_host = operation._schema.is_mutable and isinstance(args[0], torch.Tensor) and not on_gpu(args[0])
    if on_host or writes_to_host:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
    if name in _PRODUCTS and not (tensors[0].is_floating_point() or tensors[0].is_complex()):
        raise RuntimeError(f"{name} is not implemented on CUDA for integers")
    if name == "_fft_c2r":
        *others, last = args[1]
        column = args[0].narrow(last, 0, 1)
        column = torch.fft.ifftn(column, dim=others, norm="ortho") if others else column
        if column.imag.norm() > 1e-3 * args[0].abs().norm():
            raise RuntimeError("cuFFT's result is undefined for an input that is not Hermitian")


class _FusedKernel(Kernel):
    name = "triton"

    def __init__(self, gpu, nearest):
        super().__init__(nearest)
        self.gpu, self.real = gpu, NumbaKernel(nearest)

    def gram(self, grid, batch, tangent=None):
        return self._run(self.real.gram, grid, batch, tangent)

    def combine(self, grid, batch, mix, tangent=None):
        return self._run(self.real.combine, grid, batch, mix, tangent)

    def back_project(self, out, grid, batch, mix, tangent=None):
        order = torch.randperm(len(batch), generator=self.gpu.order)
        shuffled = batch.part(order)
        self._run(self.real.back_project, out, grid, shuffled, mix[order], None if tangent is None else tangent[order])

    def _run(self, operation, *args):
        fields = [field for arg in args for field in (vars(arg).values() if is_dataclass(arg) else [arg])]
        assert all(map(on_gpu, _tensors(fields))), "Pointer argument cannot be accessed from Triton (cpu tensor?)"
        self.gpu.check_streams(_tensors(fields))
        batch = next(arg for arg in args if isinstance(arg, Batch))
        assert (batch.data.dtype, batch.rows.dtype, batch.group.dtype) == (torch.half, torch.long, torch.long)
        assert batch.gain.shape[1] == batch.pixel_count <= batch.data.shape[2]
        assert all(arg.values.is_contiguous() for arg in args if hasattr(arg, "oversampling"))
        with _unwatched():
            result = operation(*args)
            if result is not None:
                self.gpu.need(2 * result.nbytes)  # Triton sums a Gram matrix from parts
                return self.gpu.place(result.clone())
