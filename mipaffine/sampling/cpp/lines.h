// Target rows that run along the source's, as in zooms and shifts. Their y and z weights are constant, so
// whole source rows are blended into one line first, and each sample then needs only its x taps.
#pragma once

#include "corners.h"
#include "taps.h"

namespace {

constexpr int max_line_step = 4;  // beyond this, most of the line would go unused

bool runs_along_rows(const Job& job) {
    if (job.route.count || job.has_nan) return false;
    return job.pull[1][0] == 0 && job.pull[2][0] == 0 && __builtin_fabs(job.pull[0][0]) <= max_line_step;
}

// The source rows under one target row.
template <class In, class Real, int Taps, int TapsZ> struct Bundle {
    const In* rows[TapsZ][Taps];
    alignas(32) Real fraction[8] = {};  // along y and z
    alignas(32) Real weights[Taps][max_run];

    Bundle(const Job& job, const Run& run) {
        Index y[Taps];
        Index z[TapsZ];
        fraction[0] = Real(fold_taps<Taps>(job, 1, run.origin[1], y));
        fraction[1] = Real(fold_taps<TapsZ>(job, 2, run.origin[2], z));
        for (int k = 0; k < TapsZ; ++k) {
            for (int j = 0; j < Taps; ++j) rows[k][j] = static_cast<const In*>(job.source.data) + y[j] + z[k];
        }
        if constexpr (Taps > 2) weigh(job.kernel, fraction, weights, 2);
    }

    SHARED void blend(Index first, int count, Real* __restrict line) const {
        if constexpr (Taps == 2) {
            const In* a = rows[0][0] + first;
            const In* b = rows[0][1] + first;
            const In* c = rows[TapsZ - 1][0] + first;
            const In* d = rows[TapsZ - 1][1] + first;
            const Real y = fraction[0];
            const Real z = fraction[1];
            for (int i = 0; i < count; ++i) {
                const Real near = between(Real(a[i]), Real(b[i]), y);
                line[i] = TapsZ == 1 ? near : between(near, between(Real(c[i]), Real(d[i]), y), z);
            }
        } else {
            for (int i = 0; i < count; ++i) line[i] = 0;
            for (int k = 0; k < TapsZ; ++k) {
                Real weight[Taps];
                const In* row[Taps];
                for (int j = 0; j < Taps; ++j) {
                    weight[j] = weights[j][0] * (TapsZ == 1 ? 1 : weights[k][1]);
                    row[j] = rows[k][j] + first;
                }
                for (int i = 0; i < count; ++i) {
                    Real sum = line[i];
                    for (int j = 0; j < Taps; ++j) sum = fused(weight[j], Real(row[j][i]), sum);
                    line[i] = sum;
                }
            }
        }
    }
};

// Where a run's samples fall on the line, and their weighted sums there.
template <class Real, int Taps> struct Stations {
    alignas(32) int cell[max_run];  // of the first tap, counted from `first`
    alignas(32) Real fraction[max_run];
    Index first;  // in the source, and perhaps beyond its edge
    int length;

    SHARED Stations(const Job& job, const Run& run) {
        const double origin = run.origin[0];
        const double step = job.pull[0][0];
        const double start = double(run.first);
        const auto at = [=](double i) { return shifted<Taps>(coordinate(origin, step, start + i)); };
        const double low = round_down(lesser(at(0), at(run.count - 1)));
        first = Index(low) - Reach{Taps, 0}.before() - job.source_start[0];
        length = int(round_down(greater(at(0), at(run.count - 1))) - low) + Taps;
        for (int i = 0, end = rounded_up(run.count); i < end; ++i) {
            const double x = at(counting.of[i]);
            const double whole = round_down(x);
            cell[i] = int(whole - low);
            fraction[i] = Real(x - whole);
        }
    }

    SHARED void finish(const Job& job, const Run& run, const Real* __restrict line) const {
        if constexpr (Taps == 2) {
            alignas(32) Real pairs[2 * max_run];
            alignas(32) Real values[max_run];
#pragma GCC unroll 4
            for (int i = 0, end = run.count; i < end; ++i) std::memcpy(pairs + 2 * i, line + cell[i], 2 * sizeof(Real));
            for (int i = run.count; i % 8; ++i) pairs[2 * i] = pairs[2 * i + 1] = 0;
            blend_pairs<1>(&pairs, &fraction, run.count, values);
            store(job, run.target, run.count, values);
        } else {
            Sums<Real, Taps> sums;
            weigh(job.kernel, fraction, sums.weights[0], run.count);
            for (int i = 0, end = run.count; i < end; ++i) std::memcpy(sums.of[i], line + cell[i], Taps * sizeof(Real));
            sums.finish(job, run);
        }
    }
};

template <class In, class Real, int Taps, int TapsZ> void blend_line(const Job& job, const Run& run) {
    const Bundle<In, Real, Taps, TapsZ> bundle(job, run);
    const Stations<Real, Taps> stations(job, run);
    alignas(32) Real line[max_line_step * max_run + Taps + 1];
    const Index n = job.source.shape[0];
    const Index first = stations.first;
    const Index last = first + stations.length;
    const Index begin = clamped<Index>(first, 0, n);
    const Index end = clamped<Index>(last, 0, n);
    if (begin < end) bundle.blend(begin, int(end - begin), line + (begin - first));
    const auto beyond_edge = [&](Index from, Index to) {
        for (Index x = from; x < to; ++x) {
            const Index voxel = folded(job.edge, x, n);
            if (begin <= voxel && voxel < end) line[x - first] = line[voxel - first];
            else bundle.blend(voxel, 1, line + (x - first));
        }
    };
    beyond_edge(first, lesser<Index>(last, 0));
    beyond_edge(greater(first, n), last);
    stations.finish(job, run, line);
}

}  // namespace
