"""Count the instructions of the 16-bit sweep for several processors, without running it.

The sweep over a volume is compiled for each one, with the choices of a default solve made
constant. It has two loops over the cells, for the flows and for the memberships. The loops within
them are the work for each brick and label, and the rest, with all its branches, is their set-up.
The projection for more than three labels in one voxel is rare, and is left out.
"""

import multiprocessing
import re
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from benchmarks.common import header, row, target
from gpuseg.potts.backends.cpu import bricks, jit, lanes, layout, sweep
from gpuseg.potts.backends.cpu.cells import Cells, zeros
from gpuseg.potts.problem import Problem
from gpuseg.potts.steps import Scheme


class Processor(NamedTuple):
    title: str
    triple: str
    name: str
    features: str = ""
    most: tuple[int, int] | None = None


PROCESSORS = (
    Processor("AVX-512 (Zen 4)", "x86_64-unknown-linux-gnu", "znver4", "+avx2,+avx512bw"),
    Processor("AVX2 (Haswell)", "x86_64-unknown-linux-gnu", "haswell", "+avx2"),
    Processor("NEON (Apple M1)", "arm64-apple-darwin", "apple-m1", most=(400, 150)),
    Processor("NEON (Neoverse N1)", "aarch64-unknown-linux-gnu", "neoverse-n1"),
)


def _default_sweep(b: bricks.Bricks, rates: sweep.Rates, free: np.ndarray, count: int) -> None:
    arrays = b.u, b.q, b.div, b.costs, b.remainders, b.label, b.links, b.first, b.lanes, b.status
    numbers = b.num_labels, b.flow_unit, b.margin, b.cost_unit, b.alpha_stride
    fixed = bricks.Bricks(
        *arrays, b.p[:0], b.alpha, b.winner, b.weights, b.strides, *numbers, True, False
    )
    sweep._sweep(fixed, count, count, sweep._factors(fixed, rates), free)


def _postponed(call: Any, builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Disguise a processor's own instruction as a call, since Numba compiles for this machine."""
    if not name.startswith(("x86.", "aarch64.")):
        return call(builder, name, result, *values)
    llvm.add_symbol(f"postponed.{name}", 1)
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"postponed.{name}")
    return builder.call(function, values)


def assembly(processor: Processor) -> str:
    """This changes the package's modules, so it needs a process of its own."""
    lanes._processor = lambda _: (processor.triple, processor.features.split(","))
    lanes._llvm = partial(_postponed, lanes._llvm)
    sweep._simplex_level = jit.inline(lambda free, count, level: level)
    shape = (1, 1, 1)
    problem = Problem(shape, 3, lambda _: np.zeros((3, *shape)), 1.0, (1.0,) * 3)
    sets, first = np.zeros((1, bricks.LANE_SETS), np.uint32), np.ones(2, np.int64)
    b = layout.allocate(problem, Scheme(int16=True), Cells(shape, 3), first, sets, zeros(1))
    arguments = b, sweep.Rates._make(np.zeros(4, np.float32)), b.u, 0

    function = jit.inline(_default_sweep)
    function.compile(signature := tuple(map(numba.typeof, arguments)))
    compiled = function.overloads[signature]
    module = llvm.parse_assembly(compiled.library.get_llvm_str().replace("@postponed.", "@llvm."))

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features, opt=3, codemodel="small"
    )
    module.triple, module.data_layout = processor.triple, str(machine.target_data)
    for other in module.functions:
        if not other.is_declaration and other.name != compiled.fndesc.llvm_func_name:
            other.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization = options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    machine.set_asm_verbosity(True)
    return machine.emit_assembly(module)


def counts(text: str) -> tuple[int, int, int]:
    """Return the instructions of the inner loops, and the rest of each of the two outer loops.

    LLVM notes at each block of the assembly which loop it is in.
    """
    inner, outer = 0, Counter[str]()
    for block in re.split(r"(?m)^(?=\.?LBB\w+:|(?:#|;|//) %bb\.\d+:)", text):
        count = len(re.findall(r"(?m)^\t[a-z]", block))
        if found := re.search(r"(?:in Loop: Header=(\w+)|Loop Header:) Depth=(\d+)", block):
            if found[2] == "1":
                outer[found[1] or block.partition(":")[0].lstrip(".L")] += count
            else:
                inner += count
    flows, memberships = outer.values()
    return inner, flows, memberships


def main(data: Path | None) -> None:
    header("processor", "each brick and label", "set-up: flows", "set-up: memberships", "target")
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, spawn, max_tasks_per_child=1) as pool:
        for processor, text in zip(PROCESSORS, pool.map(assembly, PROCESSORS), strict=True):
            found, verdict = counts(text), ""
            if most := processor.most:
                is_met = found[0] <= most[0] and found[1] <= most[1]
                verdict = target(f"≤ {most[0]}; ≤ {most[1]}", is_met)
            row(processor.title, *found, verdict)
