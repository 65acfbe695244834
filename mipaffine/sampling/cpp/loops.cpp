// Picks the loop for a job's kernel and types. Built once per instruction set, as LOOPS_NAME.
#include "aligned_splines.h"
#include "area.h"
#include "bytes.h"
#include "corners.h"
#include "lines.h"
#include "prefilter.h"
#include "range.h"
#include "scores.h"
#include "taps.h"

namespace {

template <int Taps, class In, class Real, int TapsZ> Index blend_on_taps(const Job& job) {
    if (runs_along_rows(job))
        return traverse(job, {{Taps, Taps}, {Taps, Taps}, {TapsZ, TapsZ}}, blend_line<In, Real, Taps, TapsZ>);
    if constexpr (Taps == 2) {
        const Reach reach[3] = {{2, 2}, {2, 2}, {TapsZ, TapsZ}};
        if constexpr (sizeof(In) <= 2 && sizeof(Real) == 8) {
            if (TapsZ == 1 && is_little_endian && job.source.type == Type::u8 && job.target.type == Type::u8)
                return traverse(job, reach, blend_bytes<1, 1>, true);
            if (job.target.type == job.source.type && job.magnitude > 0 && error_in_float(job) < 0.03)
                return traverse(job, reach, blend_integers<In, TapsZ>, true);
        }
        return traverse(job, reach, blend_linear<In, Real, TapsZ>, job.single);
    } else {
        const Reach reach[3] = {{Taps, loaded_for<Real, Taps>}, {Taps, Taps}, {TapsZ, TapsZ}};
        return traverse(job, reach, blend_taps<In, Real, Taps, TapsZ>, job.single);
    }
}

template <int Taps, class In, class Real> Index blend_as(const Job& job) {
    return job.planar ? blend_on_taps<Taps, In, Real, 1>(job) : blend_on_taps<Taps, In, Real, Taps>(job);
}

template <int Taps> Index blend_voxels(const Job& job) {
    return with_type(job.source.type, [&](auto zero) -> Index {
        using In = decltype(zero);
        constexpr bool exact_in_single = sizeof(In) <= 2 || (sizeof(In) == 4 && is_float<In>);
        if constexpr (exact_in_single) {
            if (job.single) return blend_as<Taps, In, float>(job);
        }
        if constexpr (sizeof(In) <= 4 || is_float<In>) {
            if (!job.single) return blend_as<Taps, In, double>(job);
        }
        unsupported("source type");
    });
}

template <class Weights> Index blend_wide(const Job& job) {
    if constexpr (Weights::prefiltered) {
        if (job.source.type != (job.single ? Type::f32 : Type::f64)) unsupported("coefficient type");
        return job.single ? blend_as<Weights::taps, float, float>(job) : blend_as<Weights::taps, double, double>(job);
    } else {
        return blend_voxels<Weights::taps>(job);
    }
}

Index pick_values(const Job& job) {
    if (job.source.type != job.target.type) unsupported("change of type in a copy");
    return with_type(job.source.type, [&](auto zero) -> Index {
        using Bits = decltype(zero);
        if constexpr (Bits(-1) > 0) {
            if (job.kernel == Kernel::label) return traverse(job, {{2, 2}, {2, 2}, {2, 2}}, vote<Bits>);
            return traverse(job, {{1, 1}, {1, 1}, {1, 1}}, copy_nearest<Bits>);
        }
        unsupported("signed view in a copy");
    });
}

Index sample(const Job& job) {
    if (job.single && job.target.type != Type::f32) unsupported("target type for float32 arithmetic");
    if (job.channels > 1) return job.channels == 3 ? sample_colours<3>(job) : sample_colours<4>(job);
    switch (job.kernel) {
        case Kernel::nearest:
        case Kernel::label: return pick_values(job);
        case Kernel::linear: return blend_voxels<2>(job);
#define ROW(name, Weights) \
    case Kernel::name: return blend_wide<Weights>(job);
            WIDE_KERNELS(ROW)
#undef ROW
    }
    unsupported("kernel");
}

}  // namespace

extern const Loops LOOPS_NAME = {
    sample,       sample_aligned,  sample_aligned_spline, prefilter,          value_range,  follow,
    area_aligned, area_subsampled, argmax_aligned,        argmax_along_route, resize_slices};
