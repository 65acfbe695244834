// One template for every kernel wider than linear.
#pragma once

#include "simd.h"
#include "store.h"

namespace {

template <class Real, int Taps> constexpr int lanes_for = Taps <= 4 && sizeof(Real) == 4 ? 4 : vector_bytes / sizeof(Real);
template <class Real, int Taps>
constexpr int loaded_for = (Taps + lanes_for<Real, Taps> - 1) / lanes_for<Real, Taps> * lanes_for<Real, Taps>;

template <class Kind, class Real>
__attribute__((noinline)) void weigh(const Real* __restrict fraction, Real (*__restrict weights)[max_run], int count) {
    for (int i = 0, end = rounded_up(count); i < end; ++i) {
        Real w[Kind::taps];
        Kind::weights(fraction[i], w);
        for (int k = 0; k < Kind::taps; ++k) weights[k][i] = w[k];
    }
}

// Sums one sample's rows over y and z. Its x taps stay apart, one to a lane.
template <class Real, int Taps, int TapsZ, class RowAt>
INLINE void sum_rows(RowAt row_at, const Real (*along_y)[max_run], const Real (*along_z)[max_run], int i, Real* sums) {
    constexpr int lanes = lanes_for<Real, Taps>;
    for (int x = 0; x < Taps; x += lanes) {
        Vector<Real, lanes> total{};
#pragma GCC unroll 8
        for (int z = 0; z < TapsZ; ++z) {
            auto plane = load<Real, lanes>(row_at(0, z) + x) * along_y[0][i];
#pragma GCC unroll 8
            for (int y = 1; y < Taps; ++y) plane = multiply_add(load<Real, lanes>(row_at(y, z) + x), along_y[y][i], plane);
            total = TapsZ == 1 ? plane : multiply_add(plane, along_z[z][i], total);
        }
        std::memcpy(sums + x, &total, sizeof total);
    }
}

template <class Kind, class In, class Real, int TapsZ> void blend_taps(const Job& job, const Run& run) {
    constexpr int taps = Kind::taps, loaded = loaded_for<Real, taps>;
    const In* source = static_cast<const In*>(job.source.data);
    const Index stride_y = job.source.stride[1], stride_z = job.source.stride[2];
    Positions<Real, taps, TapsZ> at(job, run);
    alignas(32) Real weights[3][taps][max_run], sums[max_run][loaded], values[max_run];

    Index folded[max_run][3][taps];
    for_edge_samples(run, [&](int i) {
        at.template fold<0>(job, run, i, folded[i][0]);
        at.template fold<1>(job, run, i, folded[i][1]);
        at.template fold<2>(job, run, i, folded[i][2]);
    });
    for (int axis = 0; axis < (TapsZ == 1 ? 2 : 3); ++axis) weigh<Kind>(at.fraction[axis], weights[axis], run.count);

    for (int i = run.safe_first, end = run.safe_last; i < end; ++i) {
        const In* first = source + at.offset[i];
        const auto row_at = [=](int y, int z) { return first + z * stride_z + y * stride_y; };
        sum_rows<Real, taps, TapsZ>(row_at, weights[1], weights[2], i, sums[i]);
    }
    for_edge_samples(run, [&](int i) {
        const Index *xs = folded[i][0], *ys = folded[i][1], *zs = folded[i][2];
        // However they fold, the x taps lie within `taps` voxels: sum those, then deal the lanes out.
        Index start = xs[0];
        for (int t = 1; t < taps; ++t) start = lesser(start, xs[t]);
        start = lesser(start, job.source.shape[0] - loaded);
        Real window[loaded];
        if (start >= 0) {
            const auto row_at = [=](int y, int z) { return source + start + ys[y] + zs[z]; };
            sum_rows<Real, taps, TapsZ>(row_at, weights[1], weights[2], i, window);
        } else {  // the source's rows are shorter than a vector
            start = 0;
            for (Index x = 0; x < job.source.shape[0]; ++x) {
                window[x] = 0;
                for (int row = 0; row < taps * TapsZ; ++row) {
                    const int y = row % taps, z = row / taps;
                    const Real weight = weights[1][y][i] * (TapsZ == 1 ? 1 : weights[2][z][i]);
                    window[x] += weight * Real(source[x + ys[y] + zs[z]]);
                }
            }
        }
        for (int t = 0; t < loaded; ++t) sums[i][t] = t < taps ? window[xs[t] - start] : 0;
    });

    std::memset(sums + run.count, 0, sizeof sums[0] * (-run.count & 7));
    for (int i = 0, end = rounded_up(run.count); i < end; ++i) {
        Real value = sums[i][0] * weights[0][0][i];
        for (int t = 1; t < taps; ++t) value += sums[i][t] * weights[0][t][i];
        values[i] = value;
    }
    store(job, run, values);
}

}  // namespace
