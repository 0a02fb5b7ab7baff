"""Device arrays: NumPy behind a wall. They offer what is listed, and never mix with the host."""

import operator
from collections import Counter

import numpy as np

METHODS = (
    *("all", "any", "argmax", "argmin", "astype", "copy", "max", "mean", "min", "ravel"),
    *("reshape", "sum", "take", "transpose", "var", "view"),
)
FUNCTIONS = (
    *("abs", "add", "arange", "ascontiguousarray", "bincount", "clip", "concatenate", "copyto"),
    *("count_nonzero", "empty", "empty_like", "exp", "fmax", "fmin", "full", "isfinite", "log"),
    *("maximum", "minimum", "moveaxis", "negative", "nonzero", "ones", "ones_like", "repeat"),
    *("rint", "searchsorted", "sort", "sqrt", "stack", "unique", "where", "zeros", "zeros_like"),
)
_NOT_DATA_FIRST = ("arange", "empty", "full", "ones", "zeros")


class OutOfMemoryError(MemoryError):
    pass


class Card:
    """The state of the emulated machine."""

    def reset(self, **settings):
        self.order = "forward"
        self.sanitize = False
        self.last_blocks = None  # run only so many blocks of each grid
        self.broken = None  # what compiling raises
        self.devices, self.device = 2, 0
        self.free = self.largest_allocation = 1 << 40
        self.counts, self.calls = Counter(), set()
        vars(self).update(settings)


CARD = Card()
CARD.reset()


class Device:
    def __init__(self, number):
        self.id, self.before = number, []

    def __enter__(self):
        self.before.append(CARD.device)
        CARD.device = self.id

    def __exit__(self, *_):
        CARD.device = self.before.pop()


class ndarray:
    __slots__ = ("_data", "device")
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, data):
        self._data, self.device = np.asarray(data), Device(CARD.device)
        if self._data.dtype.kind not in "biuf" or not self._data.dtype.isnative:
            raise TypeError(f"Unsupported dtype {self._data.dtype}")

    def host(self):
        """For the emulator alone: the memory, as a kernel on the current device sees it."""
        if self.device.id != CARD.device:
            raise ValueError("the array is on another device than the current one")
        return self._data

    def fetch(self):
        CARD.counts["transfers"] += 1
        CARD.counts["bytes to host"] += self._data.nbytes
        return self._data.copy()

    shape = property(lambda self: self._data.shape)
    dtype = property(lambda self: self._data.dtype)
    ndim = property(lambda self: self._data.ndim)
    size = property(lambda self: self._data.size)
    T = property(lambda self: self.transpose())

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __array_function__(self, function, types, args, kwargs):
        return function(self._data) if function in (np.ndim, np.shape, np.size) else NotImplemented

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index):
        index = _inward(index if isinstance(index, tuple) else (index,))
        ends = () if any(part is ... for part in index) else (...,)  # an element is a view too
        is_view = not any(isinstance(part, np.ndarray) for part in index)
        with self.device if is_view else Device(CARD.device):
            return _outward(self.host()[(*index, *ends)], [self])

    def __setitem__(self, index, value):
        if isinstance(value, list | tuple):
            raise TypeError("cannot assign a sequence to a device array")
        self.host()[_inward(index)] = _inward(value)

    def __bool__(self):
        return bool(self.fetch())

    def __float__(self):
        return float(self.fetch())

    def __int__(self):
        return int(self.fetch())

    def item(self):
        return self.fetch().item()

    def tolist(self):
        return self.fetch().tolist()


def _inward(value):
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple):
        return type(value)(map(_inward, value))
    return value.host() if isinstance(value, ndarray) else value


def _outward(value, sources=()):
    if isinstance(value, tuple):
        return tuple(map(_outward, value))
    for source in sources:
        if isinstance(source, ndarray) and value is source._data:
            return source
    if not any(isinstance(s, ndarray) and np.may_share_memory(value, s._data) for s in sources):
        CARD.counts["allocations"] += 1
        if np.asarray(value).nbytes > CARD.largest_allocation:
            raise OutOfMemoryError("Out of memory allocating")
    return ndarray(value)


def wrapped(owner, name, function):
    def call(*args, **kwargs):
        CARD.calls.add((owner, name, len(args), tuple(sorted(kwargs))))
        first = args[0][0] if name in ("concatenate", "stack") else args[0]
        if owner == "module" and name not in _NOT_DATA_FIRST and not isinstance(first, ndarray):
            raise TypeError(f"{name} needs a device array, not {type(first).__name__}")
        with np.errstate(all="ignore"):  # a GPU raises no floating-point warnings
            result = function(*_inward(args), **{k: _inward(v) for k, v in kwargs.items()})
        if result is None:
            return None
        if name.startswith("empty"):  # fresh device memory holds anything
            result[...] = np.nan if result.dtype.kind == "f" else 113
        return _outward(result, [*args, *kwargs.values()])

    return call


def _define_operators():
    for name in METHODS:
        setattr(ndarray, name, wrapped("array", name, getattr(np.ndarray, name)))
    unary = ("abs", "neg", "invert")
    comparisons = ("lt", "le", "gt", "ge", "eq", "ne")
    binary = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or")
    for name in (*unary, *comparisons, "matmul", *binary, *(f"i{name}" for name in binary)):
        setattr(ndarray, f"__{name}__", wrapped("operator", name, getattr(operator, f"__{name}__")))
    for name in binary:
        forward = getattr(operator, f"__{name}__")
        setattr(ndarray, f"__r{name}__", wrapped("operator", name, lambda a, b, f=forward: f(b, a)))


_define_operators()


def asarray(value, dtype=None):
    if isinstance(value, ndarray):
        return value if dtype is None else value.astype(dtype, copy=False)
    array = np.array(value, dtype)
    CARD.counts["bytes to device"] += array.nbytes
    return _outward(array)


def asnumpy(value):
    return value.fetch()


def from_dlpack(value):
    return value.__dlpack__()
