// Small helpers for the loops.
//
// Everything in the loops' headers has internal linkage and avoids the standard library's templates:
// the linker could otherwise keep the AVX2 copy of a shared function and run it on an older processor.
#pragma once

#include <cstring>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "job.h"

#define INLINE inline __attribute__((always_inline))
// For what many loops share: one copy builds faster and stays in the instruction cache.
#define SHARED __attribute__((noinline))

namespace {

template <class T> INLINE T lesser(T a, T b) { return b < a ? b : a; }
template <class T> INLINE T greater(T a, T b) { return a < b ? b : a; }
template <class T> INLINE T clamped(T value, T low, T high) { return lesser(greater(value, low), high); }
INLINE Index blocks(Index length, Index block) { return (length + block - 1) / block; }
INLINE Index voxels(const Volume& v) { return v.shape[0] * v.shape[1] * v.shape[2]; }

constexpr bool is_little_endian = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__;
template <class T> constexpr bool is_float = T(0.5) != T(0);

template <class T> INLINE T* row_of(const Volume& volume, Index y, Index z) {
    return static_cast<T*>(volume.data) + y * volume.stride[1] + z * volume.stride[2];
}

// Exact below 2^51, and unlike floor() it vectorises without SSE4.
INLINE double round_down(double x) {
#if defined(__SSE4_1__) || defined(__aarch64__)
    return __builtin_floor(x);
#else
    const double nearest = (x + 0x1.8p52) - 0x1.8p52;
    return nearest - (nearest > x ? 1.0 : 0.0);
#endif
}

// For a whole number below 2^51. A cast would not vectorise without AVX-512.
INLINE Index to_index(double whole) {
    const double shifted = whole + 0x1.8p52;
    std::uint64_t bits;
    std::memcpy(&bits, &shifted, sizeof bits);
    return Index(bits - 0x4338000000000000);
}

// a b + c, in one step where the processor can. Not for coordinates, which must round alike everywhere.
template <class Real> INLINE Real fused(Real a, Real b, Real c) {
#if defined(__FMA__) || defined(__aarch64__)
    if constexpr (sizeof(Real) == 4) return __builtin_fmaf(a, b, c);
    else return __builtin_fma(a, b, c);
#else
    return a * b + c;
#endif
}

// Calls visit with a zero of the element type.
template <class Visit> INLINE auto with_type(Type type, Visit visit) {
    switch (type) {
        case Type::u8: return visit(std::uint8_t{});
        case Type::i8: return visit(std::int8_t{});
        case Type::u16: return visit(std::uint16_t{});
        case Type::i16: return visit(std::int16_t{});
        case Type::u32: return visit(std::uint32_t{});
        case Type::i32: return visit(std::int32_t{});
        case Type::u64: return visit(std::uint64_t{});
        case Type::i64: return visit(std::int64_t{});
        case Type::f32: return visit(float{});
        default: return visit(double{});
    }
}

INLINE int size_of(Type type) {
    return with_type(type, [](auto zero) { return int(sizeof zero); });
}

// Starting a thread costs about as much as this many simple operations.
constexpr Index work_per_thread = 1 << 16;

template <class Task> void parallel_for(Index count, int threads, Index work, Task task) {
    const int useful = int(lesser<Index>(threads, 1 + work / work_per_thread));
    run_tasks(count, useful, [](void* context, Index i) { (*static_cast<Task*>(context))(i); }, &task);
}

// Spline coefficients decay into a zero background, and subnormal floats are very slow on x86.
class FlushSubnormals {
#if defined(__SSE2__)
    const unsigned saved = _mm_getcsr();

   public:
    explicit FlushSubnormals(bool wanted) { _mm_setcsr(wanted ? saved | 0x8040 : saved); }
    ~FlushSubnormals() { _mm_setcsr(saved); }
#else
   public:
    explicit FlushSubnormals(bool) {}
#endif
};

}  // namespace
