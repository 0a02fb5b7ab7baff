"""The part of the CUDA runtime and driver that CuPy calls, and a record of those calls.

CuPy's compiled modules take these functions from capsules as they are imported, so the capsules are
pointed at Python functions first.
"""

import atexit
import ctypes
import re
import threading
import traceback
from collections import Counter

from cupy_backends.cuda.api import driver, runtime

from simulated_gpu import build

_ORDERS = ("forward", "reversed", "shuffled")
_ATTRIBUTES = {1: 1024, 10: 32, 16: 40, 75: 8, 76: 0}  # threads, warp, multiprocessors, sm_80
_TO_DEVICE, _TO_HOST = 1, 2
_POISONED = 1 << 27  # larger blocks stay untouched, so that they take no memory until used

_libc = ctypes.CDLL(None)
_libc.malloc.restype, _libc.malloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t]
_libc.free.argtypes = [ctypes.c_void_p]


class Gpu:
    """Two devices. Its methods in camel case are CUDA's."""

    def __init__(self):
        self.blocks, self.modules, self.functions, self.last_stream = {}, [None], [None], 100
        self.reset()

    def reset(self):
        self._thread = threading.local()
        self.device, self.devices, self.order, self.memory = 0, 2, "forward", 8 * 10**9
        self.faults = []
        self.forget()

    def forget(self):
        self.launches, self.used_modules, self.places = Counter(), set(), set()
        self.uploads, self.read_backs, self.peak = [], [], self.taken

    @property
    def taken(self):
        return sum(size for size, _ in self.blocks.values())

    def owner(self, address):
        held = (own for at, (size, own) in self.blocks.items() if at <= address < at + size)
        return next(held, None)

    def getDevice(self):
        return self.device

    @property
    def device(self):
        """Each thread has its own, and starts on the first."""
        return getattr(self._thread, "device", 0)

    @device.setter
    def device(self, device):
        self._thread.device = device

    def setDevice(self, device):
        self.device = device

    def getDeviceCount(self):
        return self.devices

    def getDeviceProperties(self, device):
        return {"name": b"Simulated GPU", "major": 8, "minor": 0, "warpSize": 32}

    def deviceGetAttribute(self, attribute, device):
        return _ATTRIBUTES.get(attribute, 0)

    def memGetInfo(self):
        return self.memory - self.taken, self.memory

    def malloc(self, size):
        address = _libc.malloc(size)
        ctypes.memset(address, 0xFF, size * (size < _POISONED))  # NaN, for whoever reads it unset
        self.blocks[address] = size, self.device
        self.peak = max(self.peak, self.taken)
        return address

    def free(self, address):
        self.blocks.pop(address, None)
        _libc.free(address)

    def hostAlloc(self, size, flags):
        return _libc.malloc(size)

    def pointerGetMemoryType(self, address):
        return 0 if self.owner(address) is None else 2

    def pointerGetAttributes(self, address):
        kind = self.pointerGetMemoryType(address)
        return runtime.PointerAttributes(self.owner(address) or 0, address, 0, kind)

    def memcpyAsync(self, to, source, size, kind, stream=0):
        ctypes.memmove(to, source, size)
        {_TO_DEVICE: self.uploads, _TO_HOST: self.read_backs}.get(kind, []).append(size)
        self.places.add((self.device, stream))

    def memcpyPeerAsync(self, to, to_device, source, from_device, size, stream=0):
        ctypes.memmove(to, source, size)

    def memsetAsync(self, to, value, size, stream=0):
        ctypes.memset(to, value, size)
        self.places.add((self.device, stream))

    def streamCreate(self, *settings):
        self.last_stream += 1
        return self.last_stream

    def moduleLoadData(self, number):
        return int(number)

    def moduleGetFunction(self, module, name):
        self.functions.append((name, *self.modules[module][name], module))
        return len(self.functions) - 1

    def launchKernel(self, function, blocks, *rest):
        name, entry, together, module = self.functions[function]
        y, z, threads, *flat, _, stream, arguments, _ = rest
        assert [y, z, *flat] == [1] * 4 and 0 < blocks < 2**31 and 0 < threads <= 1024, name
        self.launches[name] += 1
        self.used_modules.add(module)
        self.places.add((self.device, stream))
        order = _ORDERS.index(self.order)
        build.scheduler()(entry, arguments, blocks, threads, order, together)

    memcpy, memcpyPeer, memset, freeHost = memcpyAsync, memcpyPeerAsync, memsetAsync, free
    streamCreateWithFlags = streamCreateWithPriority = streamCreate

    def compile(self, code, options=(), *_, name_expressions=None, **__):
        from cupy.cuda.function import Module

        names = name_expressions or re.findall(r"__global__ void (\w+)", code)
        self.modules.append(build.kernels(code, options, names))
        module = Module()
        module.load(str(len(self.modules) - 1).encode())
        module._set_mapping({name: name for name in names})
        return module


_ANSWERS = {
    **dict.fromkeys(("driverGetVersion", "runtimeGetVersion"), 13000),
    **dict.fromkeys(("eventCreate", "eventCreateWithFlags", "ctxGetCurrent"), 1),
    **dict.fromkeys(("eventQuery", "streamIsCapturing", "deviceCanAccessPeer"), 0),
    **dict.fromkeys(("eventRecord", "eventSynchronize", "eventDestroy", "_ensure_context")),
    **dict.fromkeys(("streamSynchronize", "streamWaitEvent", "streamDestroy")),
    **dict.fromkeys(("deviceSynchronize", "moduleUnload")),
    "funcGetAttribute": 1024,
}


def _c_type(text):
    if "PyObject" in text or "__pyx_obj" in text:
        return ctypes.py_object
    is_wide = "*" in text or "intptr_t" in text or "size_t" in text
    return ctypes.c_size_t if is_wide else ctypes.c_int


def _redirect(capsule, function, gpu, closed):
    api, capsule = ctypes.pythonapi, ctypes.py_object(capsule)
    api.PyCapsule_GetName.restype = ctypes.c_char_p
    result, _, rest = api.PyCapsule_GetName(capsule).decode().partition("(")
    parameters = [text for text in rest.split(",") if text != "void)"]
    count = sum("__pyx_skip" not in text and "__pyx_opt" not in text for text in parameters)
    nothing = None if _c_type(result) is ctypes.py_object else 0

    def called(*arguments):
        try:  # CuPy's destructors still call when the interpreter has cleared all globals
            return nothing if closed else function(*arguments[:count])
        except Exception:
            gpu.faults.append(traceback.format_exc())
            return nothing

    thunk = ctypes.PYFUNCTYPE(_c_type(result), *map(_c_type, parameters))(called)
    api.Py_IncRef(ctypes.py_object(thunk))
    api.PyCapsule_SetPointer(capsule, thunk)


def install():
    """Call this before CuPy is first imported."""
    gpu, closed = Gpu(), []
    atexit.register(closed.append, True)
    for module in (runtime, driver):
        for name, capsule in module.__pyx_capi__.items():
            if name in _ANSWERS or name in vars(Gpu):
                function = getattr(gpu, name, lambda *_, name=name: _ANSWERS[name])
                _redirect(capsule, function, gpu, closed)
                setattr(module, name, function)
    from cupy.cuda import compiler

    compiler._compile_module_with_cache = gpu.compile
    return gpu
