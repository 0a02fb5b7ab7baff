// The types and operations of PTX, for the C++ that ptx.py writes. It follows device.h.
#include <fenv.h>
#include <stdio.h>
#include <stdlib.h>

#include <cmath>
#include <limits>

using u8 = unsigned char;
using u16 = unsigned short;
using u32 = unsigned;
using u64 = unsigned long long;
using u128 = unsigned __int128;
using s8 = signed char;
using s16 = short;
using s32 = int;
using s64 = long long;
using s128 = __int128;
using f32 = float;
using f64 = double;
using pred = u32;

alignas(16) static u8 shared_memory[48 * 1024];

template <class T>
inline T value(u64 bits) {
    return same_bits<T>(bits);  // the low bytes
}

// A signed value is extended, as a load does.
template <class T>
inline u64 bits(T value) {
    if constexpr (std::is_integral_v<T>) return u64(value);
    else return same_bits<std::conditional_t<sizeof(T) == 4, u32, u64>>(value);
}

// A GPU faults on an access that is not aligned to its whole size.
template <class T>
inline T* aligned(u64 address, int count) {
    if (address < 4096 || (count && address % (count * sizeof(T)))) {
        fputs("a kernel made a null or misaligned access\n", stderr);
        abort();
    }
    return (T*)address;
}

inline u64 unset(u8* memory, int size) { return u64(memset(memory, 0xFF, size)); }

template <class T>
inline T divided(T a, T b) {
    return std::is_integral_v<T> && !b ? T(-1) : a / b;
}

template <class T>
inline T left_over(T a, T b) {
    return b ? a % b : T(-1);
}

template <class T>
inline T shifted_left(T a, u32 by) {
    return by < 8 * sizeof(T) ? a << by : 0;
}

template <class T>
inline T shifted_right(T a, u32 by) {
    return by < 8 * sizeof(T) ? a >> by : -(a < 0);
}

template <class T>
inline T bit_field(T a, u8 start, u8 length) {
    using Wide = std::conditional_t<std::is_signed_v<T>, s64, u64>;
    return Wide(u64(a) << (64 - start - length)) >> (64 - length);
}

template <class T>
inline T with_bit_field(T field, T base, u8 start, u8 length) {
    const u128 mask = ((u128(1) << length) - 1) << start;
    return (base & ~mask) | (u128(field) << start & mask);
}

inline u32 permuted(u32 low, u32 high, u32 selectors) {
    u32 out = 0;
    for (int place = 0; place < 4; ++place, selectors >>= 4) {
        const s8 byte = (u64(high) << 32 | low) >> 8 * (selectors & 7);
        out |= u32(u8(selectors & 8 ? byte >> 7 : byte)) << 8 * place;
    }
    return out;
}

template <class T>
inline T saturated(f64 x) {
    using Range = std::numeric_limits<T>;
    return x != x ? 0 : x <= Range::min() ? Range::min() : x >= Range::max() ? Range::max() : T(x);
}

// The barriers keep the compiler from moving the operation past the changes of the mode.
template <class Operation>
inline auto rounded(int mode, Operation operation) {
    fesetround(mode);
    asm volatile("" : "+m"(operation) : : "memory");
    volatile auto result = operation();
    fesetround(FE_TONEAREST);
    return result;
}
