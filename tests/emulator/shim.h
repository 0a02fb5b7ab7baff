// Enough of CUDA for g++ to run the kernels, one block at a time. Threads that meet a barrier run
// as fibres.
#include <cxxabi.h>
#include <math.h>
#include <ucontext.h>

#include <cstdio>
#include <cstdlib>
#include <functional>
#include <typeinfo>
#include <utility>

#define __global__
#define __device__
#define __shared__ static

static struct { unsigned x; } threadIdx, blockIdx, gridDim;

namespace emulator {

constexpr int MAX_THREADS = 1024, STACK = 1 << 16;
static ucontext_t scheduler, fibres[MAX_THREADS];
static char stacks[MAX_THREADS][STACK];
static std::function<void()> body;
static bool in_fibre, finished;

[[noreturn]] static void diverged() {
    fputs("the threads of a block do not all reach the same barriers\n", stderr);
    abort();
}

static void fibre_main() {
    body();
    finished = true;
}

// Runs a thread up to its next barrier. Returns whether it has ended.
static bool advance(int thread, bool fresh) {
    if (fresh) {
        getcontext(&fibres[thread]);
        fibres[thread].uc_stack = {stacks[thread], 0, STACK};
        fibres[thread].uc_link = &scheduler;
        makecontext(&fibres[thread], fibre_main, 0);
    }
    threadIdx.x = thread, finished = false, in_fibre = true;
    swapcontext(&scheduler, &fibres[thread]);
    in_fibre = false;
    return finished;
}

static void run_block(const long long* order, int threads) {
    if (advance(order[0], true)) {  // no barrier, so plain calls will do
        for (int k = 1; k < threads; ++k) threadIdx.x = order[k], body();
        return;
    }
    for (int k = 1; k < threads; ++k)
        if (advance(order[k], true)) diverged();
    for (bool ended = false; !ended;) {
        ended = advance(order[0], false);
        for (int k = 1; k < threads; ++k)
            if (advance(order[k], false) != ended) diverged();
    }
}

template <typename... Parameter, size_t... I>
void prepare(void (*kernel)(Parameter...), void** values, std::index_sequence<I...>) {
    body = [=] { kernel(*static_cast<Parameter*>(values[I])...); };
}

// Returns the kernel's type, and makes it the one to run if `values` are given.
template <typename... Parameter>
const char* choose(void (*kernel)(Parameter...), void** values) {
    if (values) prepare(kernel, values, std::index_sequence_for<Parameter...>());
    static const char* type = abi::__cxa_demangle(typeid(kernel).name(), 0, 0, 0);
    return type;
}

extern "C" void run(unsigned grid, const long long* blocks, int count, const long long* order, int threads) {
    gridDim.x = grid;
    for (int k = 0; k < count; ++k) blockIdx.x = blocks[k], run_block(order, threads);
}

}  // namespace emulator

static void __syncthreads() {
    if (!emulator::in_fibre) emulator::diverged();
    swapcontext(&emulator::fibres[threadIdx.x], &emulator::scheduler);
}
