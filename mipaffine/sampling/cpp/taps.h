// One template for every kernel wider than linear.
#pragma once

#include "kernels.h"
#include "simd.h"
#include "store.h"

namespace {

template <class Real, int Taps>
constexpr int lanes_for = Taps <= 4 && sizeof(Real) == 4 ? 4 : vector_bytes / sizeof(Real);
template <class Real, int Taps>
constexpr int loaded_for = (Taps + lanes_for<Real, Taps> - 1) / lanes_for<Real, Taps> * lanes_for<Real, Taps>;

template <class Kind, class Real>
INLINE void weigh_as(const Real* __restrict fraction, Real (*__restrict weights)[max_run], int count) {
    for (int i = 0, end = rounded_up(count); i < end; ++i) {
        Real w[Kind::taps];
        Kind::weights(fraction[i], w);
        for (int k = 0; k < Kind::taps; ++k) weights[k][i] = w[k];
    }
}

template <class Real> SHARED void weigh(Kernel kernel, const Real* fraction, Real (*weights)[max_run], int count) {
    switch (kernel) {
#define ROW(name, Weights) \
    case Kernel::name: return weigh_as<Weights>(fraction, weights, count);
        WIDE_KERNELS(ROW)
#undef ROW
        default: __builtin_unreachable();
    }
}

// A run's weights, and each sample's sums over y and z, in which its x taps stay apart, one to a lane.
template <class Real, int Taps> struct Sums {
    static constexpr int lanes = lanes_for<Real, Taps>;
    static constexpr int loaded = loaded_for<Real, Taps>;
    alignas(32) Real weights[3][Taps][max_run];
    alignas(32) Real of[max_run][loaded];

    template <int TapsZ, class RowAt> INLINE void sum_rows(RowAt row_at, int i, Real* sums) const {
        Vector<Real, lanes> total[loaded / lanes] = {};
        Real along_y[Taps];
        for (int y = 0; y < Taps; ++y) along_y[y] = weights[1][y][i];
#pragma GCC unroll 4
        for (int z = 0; z < TapsZ; ++z) {
            for (int x = 0; x < loaded; x += lanes) {
                auto plane = load<Real, lanes>(row_at(0, z) + x) * along_y[0];
#pragma GCC unroll 8
                for (int y = 1; y < Taps; ++y)
                    plane = multiply_add(load<Real, lanes>(row_at(y, z) + x), along_y[y], plane);
                total[x / lanes] = TapsZ == 1 ? plane : multiply_add(plane, weights[2][z][i], total[x / lanes]);
            }
        }
        std::memcpy(sums, total, sizeof total);
    }

    SHARED void finish(const Job& job, const Run& run) {
        alignas(32) Real values[max_run];
        for (int i = run.count; i % 8; ++i) std::memset(of[i], 0, sizeof of[i]);
        int i = 0;
#if defined(__AVX2__)
        // Transposed by hand, within lanes, as in blend_pairs.
        if constexpr (sizeof(Real) == 4) {
            for (; i < run.count; i += 8) {
                __m256 total = _mm256_setzero_ps();
                for (int t = 0; t < Taps; t += 4) {
                    __m256 r[4];
                    for (int k = 0; k < 4; ++k) r[k] = _mm256_loadu2_m128(of[i + 4 + k] + t, of[i + k] + t);
                    const __m256 low[2] = {_mm256_unpacklo_ps(r[0], r[1]), _mm256_unpacklo_ps(r[2], r[3])};
                    const __m256 high[2] = {_mm256_unpackhi_ps(r[0], r[1]), _mm256_unpackhi_ps(r[2], r[3])};
                    const __m256 tap[4] = {
                        _mm256_shuffle_ps(low[0], low[1], 0x44), _mm256_shuffle_ps(low[0], low[1], 0xEE),
                        _mm256_shuffle_ps(high[0], high[1], 0x44), _mm256_shuffle_ps(high[0], high[1], 0xEE)};
                    for (int k = 0; k < 4 && t + k < Taps; ++k)
                        total = _mm256_fmadd_ps(tap[k], _mm256_loadu_ps(weights[0][t + k] + i), total);
                }
                _mm256_storeu_ps(values + i, total);
            }
        }
#endif
        for (const int end = rounded_up(run.count); i < end; ++i) {
            Real value = of[i][0] * weights[0][0][i];
            for (int t = 1; t < Taps; ++t) value = fused(of[i][t], weights[0][t][i], value);
            values[i] = value;
        }
        store(job, run.target, run.count, values);
    }
};

// For a source whose rows are shorter than a vector.
template <class Real> SHARED Real voxel_at(const Volume& source, Index offset) {
    return with_type(source.type,
                     [&](auto zero) { return Real(static_cast<const decltype(zero)*>(source.data)[offset]); });
}

template <class Real, int Taps>
SHARED void sum_short_rows(const Job& job, const EdgeSample<Taps>& edge, const Sums<Real, Taps>& sums, Real* window) {
    for (Index x = 0; x < job.source.shape[0]; ++x) {
        window[x] = 0;
        for (int row = 0, rows = job.planar ? Taps : Taps * Taps; row < rows; ++row) {
            const int y = row % Taps;
            const int z = row / Taps;
            const Real weight = sums.weights[1][y][edge.i] * (job.planar ? 1 : sums.weights[2][z][edge.i]);
            window[x] += weight * voxel_at<Real>(job.source, x + edge.y[y] + edge.z[z]);
        }
    }
}

template <class In, class Real, int Taps, int TapsZ> void blend_taps(const Job& job, const Run& run) {
    constexpr int loaded = loaded_for<Real, Taps>;
    const In* source = static_cast<const In*>(job.source.data);
    const Index stride_y = job.source.stride[1];
    const Index stride_z = job.source.stride[2];
    const Positions<Real, Taps, TapsZ> at(job, run);
    Sums<Real, Taps> sums;
    for (int axis = 0; axis < (TapsZ == 1 ? 2 : 3); ++axis)
        weigh(job.kernel, at.fraction[axis], sums.weights[axis], run.count);

    for (int i = run.safe_first, end = run.safe_last; i < end; ++i) {
        const In* first = source + at.offset[i];
        sums.template sum_rows<TapsZ>([=](int y, int z) { return first + z * stride_z + y * stride_y; }, i, sums.of[i]);
    }
    for (const auto* edge = at.edges; edge < at.edges + at.edge_count; ++edge) {
        // However they fold, the x taps lie within one vector's worth of voxels: sum those, then deal the lanes out.
        Index start = job.source.shape[0] - loaded;
        for (int t = 0; t < Taps; ++t) start = lesser(start, edge->x[t]);
        Real window[loaded];
        if (start >= 0) {
            sums.template sum_rows<TapsZ>([=](int y, int z) { return source + start + edge->y[y] + edge->z[z]; },
                                          edge->i, window);
        } else {
            start = 0;
            sum_short_rows(job, *edge, sums, window);
        }
        for (int t = 0; t < loaded; ++t) sums.of[edge->i][t] = t < Taps ? window[edge->x[t] - start] : 0;
    }
    sums.finish(job, run);
}

}  // namespace
