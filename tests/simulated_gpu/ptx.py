"""Translate the PTX that NVRTC makes of a kernel into C++, one statement for each instruction.

This runs NVIDIA's optimised code and its layout of parameters, which a g++ build of the source does
not. Every register holds its bits in 64. An instruction that is not known here is an error.
"""

import re
from typing import NamedTuple

_BUILT_IN = {"%tid.x": "threadIdx.x", "%ctaid.x": "blockIdx.x"}
_BUILT_IN |= {"%ntid.x": "blockDim.x", "%nctaid.x": "gridDim.x"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_COMPARISONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_TO_WHOLE = {"rni": "std::nearbyint", "rzi": "std::trunc", "rmi": "std::floor", "rpi": "std::ceil"}
_ROUNDINGS = {"rm": "FE_DOWNWARD", "rp": "FE_UPWARD", "rz": "FE_TOWARDZERO"}
_FORMULAS = {
    **{"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "mad": "{} * {} + {}", "neg": "-{}"},
    **{"and": "{} & {}", "or": "{} | {}", "xor": "{} ^ {}", "not": "~{}", "cvta": "{}"},
    **{"div": "divided({}, {})", "rem": "left_over({}, {})", "rcp": "1 / {}"},
    **{"min": "min({}, {})", "max": "max({}, {})", "abs": "std::abs({})"},
    **{"fma": "std::fma({}, {}, {})", "sqrt": "std::sqrt({})", "rsqrt": "1 / std::sqrt({})"},
    **{"ex2": "std::exp2({})", "lg2": "std::log2({})", "copysign": "std::copysign({1}, {0})"},
    **{"shl": "shifted_left({}, {})", "shr": "shifted_right({}, {})", "popc": "__popcll({})"},
    **{"bfe": "bit_field({}, {}, {})", "bfi": "with_bit_field({}, {}, {}, {})"},
    **{"prmt": "permuted({}, {}, {})"},
}


def _register(operand):
    """Return the bits of a register, a label or a constant."""
    if re.fullmatch("0[fd][0-9A-F]+", operand):
        return f"0x{operand[2:]}ULL"
    if re.fullmatch(r"-?(0x[0-9a-fA-F]+|\d+)U?", operand):
        return f"{int(operand.rstrip('U'), 0) % 2**64}ULL"
    if operand.startswith("!"):
        return f"!{_register(operand[1:])}"
    return _BUILT_IN.get(operand) or "ptx_" + re.sub(r"\W", "_", operand)


def _read(operand, kind):
    return f"value<{kind}>({_register(operand)})"


def _write(operand, kind, value):
    return "" if operand == "_" else f"{_register(operand)} = bits<{kind}>({value});"


def _members(operand):
    return [member.strip() for member in operand.strip("{}").split(",")]


class Instruction(NamedTuple):
    name: str
    modifiers: list[str]
    kinds: list[str]
    operands: list[str]

    @classmethod
    def parse(cls, text):
        head, _, rest = text.partition(" ")
        name, *modifiers = head.split(".")
        kinds = [own for own in modifiers if re.fullmatch(r"[busf]\d+|pred", own)]
        operands = [own.strip() for own in re.findall(r"\s*\{.*?\}|[^,]+", rest)]
        return cls(name, modifiers, [own.replace("b", "u") for own in kinds], operands)

    @property
    def kind(self):
        return self.kinds[-1]

    @property
    def sources(self):
        return [_read(operand, self.kind) for operand in self.operands[1:]]

    def result(self, value, kind=None):
        return _write(self.operands[0], kind or self.kind, value)

    def pointer(self, operand, count=1):
        base, _, offset = operand.strip("[]").partition("+")
        address = f"{_register(base.strip())} + {int(offset or 0)}"
        address = f"u64(shared_memory) + u32({address})" if "shared" in self.modifiers else address
        return f"aligned<{self.kind}>({address}, {0 if 'param' in self.modifiers else count})"

    def statement(self):
        return getattr(self, f"on_{self.name}", self.by_formula)()

    def by_formula(self):
        assert not {"sat", "NaN"} & set(self.modifiers), self
        kind, values = self.kind, self.sources
        if {"wide", "hi"} & set(self.modifiers):
            width = int(kind[1:])
            wide = f"{kind[0]}{2 * width}"
            product = f"({wide}({values[0]}) * {values[1]} >> {width * ('hi' in self.modifiers)})"
            kind = wide if "wide" in self.modifiers else kind
            return self.result(
                " + ".join([product, *(_read(c, kind) for c in self.operands[3:])]), kind
            )
        value = (
            _FORMULAS["sub"].format(1, *values) if (self.name, kind) == ("not", "pred") else None
        )
        value = value or _FORMULAS[self.name].format(*values)
        for mode in _ROUNDINGS.keys() & self.modifiers:
            value = f"rounded({_ROUNDINGS[mode]}, [=] {{ return {value}; }})"
        return self.result(value)

    def on_ret(self):
        return "return;"

    def on_bra(self):
        return f"goto {_register(self.operands[0])};"

    def on_bar(self):
        return "wait_for_block();"

    on_barrier = on_bar

    def on_ld(self):
        targets = _members(self.operands[0])
        copies = (_write(own, self.kind, f"at[{k}]") for k, own in enumerate(targets))
        return f"{{ auto at = {self.pointer(self.operands[1], len(targets))}; {''.join(copies)} }}"

    def on_st(self):
        values = _members(self.operands[1])
        copies = (f"at[{k}] = {_read(own, self.kind)};" for k, own in enumerate(values))
        return f"{{ auto at = {self.pointer(self.operands[0], len(values))}; {''.join(copies)} }}"

    def on_atom(self):
        (function,) = {{"or": "atomicOr", "cas": "atomicCAS"}.get(m) for m in self.modifiers} - {
            None
        }
        call = f"{function}({', '.join([self.pointer(self.operands[1]), *self.sources[1:]])})"
        return self.result(call) or f"{call};"

    def on_red(self):
        return self._replace(operands=["_", *self.operands]).on_atom()

    def on_mov(self):
        targets, parts = map(_members, self.operands)
        if len(targets) == len(parts):
            return f"{_register(targets[0])} = {_register(parts[0])};"
        width = int(self.kind[1:]) // max(len(targets), len(parts))
        packed = (f"u64({_read(own, f'u{width}')}) << {k * width}" for k, own in enumerate(parts))
        if len(parts) > 1:
            return self.result(" | ".join(packed))
        whole = _register(parts[0])
        return "".join(
            _write(t, f"u{width}", f"{whole} >> {k * width}") for k, t in enumerate(targets)
        )

    def on_selp(self):
        return self.result("{2} ? {0} : {1}".format(*self.sources[:2], _register(self.operands[3])))

    def on_setp(self):
        (first, second), test = self.sources, self.modifiers[0]
        unordered = f"({first} != {first} || {second} != {second})"
        if test in ("nan", "num"):
            return self.result("!" * (test == "num") + unordered, "pred")
        holds = f"{first} {_COMPARISONS[test[:2]]} {second}"
        if self.kind[0] == "f":
            holds = f"{unordered} ? {int(test[2:] == 'u')} : {holds}"
        return self.result(holds, "pred")

    def on_cvt(self):
        assert not _ROUNDINGS.keys() & self.modifiers, self
        (value,), target = self.sources, self.kinds[0]
        for mode in _TO_WHOLE.keys() & self.modifiers:
            value = f"{_TO_WHOLE[mode]}({value})"
        if self.kind[0] == "f" and target[0] != "f":
            value = f"saturated<{target}>({value})"
        elif "sat" in self.modifiers:
            value = f"std::fmin(std::fmax({value}, 0), 1)"
        return self.result(value, target)


def _body(text):
    """Yield the statements of a kernel. Registers and memory start with values that stand out."""
    shared = 0
    for line in re.findall(r"[{}]|\$\w+:|[^\s;][^;]*;", text):
        line = " ".join(line.rstrip(";").split())
        if line in "{}":
            yield line
        elif line.endswith(":"):
            yield f"{_register(line[:-1])}:;"
        elif line.startswith(".reg"):
            for name, count in re.findall(r"([%\w]+)(?:<(\d+)>)?", line.split(None, 2)[2]):
                numbers = range(int(count)) if count else [""]
                yield from (f"u64 {_register(f'{name}{k}')} = ~0ULL;" for k in numbers)
        elif found := re.fullmatch(r"\.(shared|local) \.align \d+ \.b8 (\S+)\[(\d+)\]", line):
            name, size = _register(found[2]), int(found[3])
            if found[1] == "local":
                yield f"alignas(16) u8 own_{name}[{size}]; u64 {name} = unset(own_{name}, {size});"
            else:
                yield f"u64 {name} = {shared};"
                shared += -(-size // 16) * 16
        elif line.startswith("@"):
            guard, line = line[1:].split(" ", 1)
            yield f"if ({_register(guard)}) {{ {Instruction.parse(line).statement()} }}"
        elif not line.startswith(".pragma"):
            yield Instruction.parse(line).statement()


def translated(ptx):
    """Return C++ with a function `enter_NAME` for each kernel. It needs `ptx.h` in front."""
    functions = []
    for entry in re.sub("//.*", "", ptx).split(".visible .entry ")[1:]:
        name, parameters = re.match(r"(\w+)\((.*?)\)", entry, re.DOTALL).groups()
        addresses = [
            f"u64 {_register(own)} = u64(arguments[{k}]);"
            for k, own in enumerate(re.findall(rf"{name}_param_\d+", parameters))
        ]
        lines = [*addresses, *_body(entry[entry.index("{") + 1 : entry.rindex("}")])]
        functions += [f'extern "C" void enter_{name}(void** arguments) {{', *lines, "}"]
    return "\n".join(functions)
