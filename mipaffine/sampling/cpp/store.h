// Limits, rounds and writes a run of results in the target's type.
#pragma once

#include "positions.h"

namespace {

// Halves go away from zero, as in SciPy. The excess keeps round-off from deciding a tie.
constexpr double rounding_half = 0.5 + 0x1p-26;

template <class Out, class Real> INLINE Out converted(Real value, Real least, Real most) {
    if constexpr (is_float<Out>) {
        return Out(clamped(value, least, most));
    } else {
        value = clamped(Real(value + __builtin_copysign(rounding_half, value)), least, most);
        if constexpr (sizeof(Out) == 8) {
            constexpr Out largest = Out(-1) < 0 ? Out(INT64_MAX) : Out(UINT64_MAX);
            if (value >= Real(largest)) return largest;  // as a double it is one too many
        }
        return Out(value);
    }
}

template <class Out, class Real, class ValueAt>
INLINE void store_as(const Job& job, void* where, Index count, ValueAt value_at) {
    Out* __restrict target = static_cast<Out*>(where);
    const Real least = Real(job.least);
    const Real most = Real(job.most);
#pragma GCC ivdep
    for (Index i = 0; i < count; ++i) target[i] = converted<Out>(value_at(i), least, most);
}

// float32 arithmetic serves a float32 target only.
template <class Real, class ValueAt>
INLINE void store_each(const Job& job, void* target, Index count, ValueAt value_at) {
    if constexpr (sizeof(Real) == 4) store_as<float, Real>(job, target, count, value_at);
    else with_type(job.target.type, [&](auto zero) { store_as<decltype(zero), Real>(job, target, count, value_at); });
}

template <class Real> SHARED void store(const Job& job, void* target, Index count, const Real* values) {
    store_each<Real>(job, target, count, [=](Index i) { return values[i]; });
}

}  // namespace
