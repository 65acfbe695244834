// Locates a run's samples in the source. Nothing here depends on the voxels' type.
#pragma once

#include "edges.h"
#include "traversal.h"

namespace {

// Loops over a run go on to a whole number of vectors; what they compute past its end is never used.
INLINE int rounded_up(int count) { return (count + 7) & ~7; }

template <int Count> INLINE double shifted(double x) { return Count % 2 ? x + 0.5 : x; }

// Writes the offsets of a coordinate's taps along one axis, folded into the source. Returns its fraction.
template <int Count> INLINE double fold_taps(const Job& job, int axis, double x, Index* taps) {
    const Index n = job.source.shape[axis];
    const Index stride = job.source.stride[axis];
    x = shifted<Count>(folded_coordinate(job.edge, x - double(job.source_start[axis]), n, Count));
    const double cell = round_down(x);
    const Index first = Index(cell) - Reach{Count, 0}.before();
    if (first >= 0 && first + Count <= n) {
        for (int t = 0; t < Count; ++t) taps[t] = (first + t) * stride;
    } else {
#pragma GCC unroll 1
        for (int t = 0; t < Count; ++t) taps[t] = folded(job.edge, first + t, n) * stride;
    }
    return x - cell;
}

// Loading a double is cheaper than converting a loop's counter.
struct Counting {
    alignas(32) double of[max_run];
};
constexpr Counting counting = [] {
    Counting numbers{};
    for (int i = 0; i < max_run; ++i) numbers.of[i] = i;
    return numbers;
}();

// A sample with a tap beyond an edge: every tap's offset along each axis, folded into the source.
template <int Taps> struct EdgeSample {
    Index x[Taps];
    Index y[Taps];
    Index z[Taps];
    int i;
};

template <class Real, int Taps, int TapsZ> struct Positions {
    alignas(32) Index offset[max_run];  // of each safe sample's first tap
    alignas(32) Real fraction[3][max_run];
    EdgeSample<Taps> edges[max_run];
    int edge_count = 0;

    SHARED Positions(const Job& job, const Run& run, bool prefetches = true) {
        if (run.placed) {
            const double* x = run.placed->of[0] + run.first;
            const double* y = run.placed->of[1] + run.first;
            const double* z = run.placed->of[2] + run.first;
            locate(job, run, [=](int axis, int i) { return (axis == 0 ? x : axis == 1 ? y : z)[i]; });
        } else if (!run.fixed || !locate_in_fixed_point(job, run)) {
            const double origin[3] = {run.origin[0], run.origin[1], run.origin[2]};
            const double first = double(run.first);
            const double step[3] = {job.pull[0][0], job.pull[1][0], job.pull[2][0]};
            locate(job, run, [=](int a, int i) { return coordinate(origin[a], step[a], first + counting.of[i]); });
        }
        if (prefetches) prefetch(run);
        for (int i = 0; i < run.count; ++i) {
            if (i == run.safe_first) i = run.safe_last;
            if (i == run.count) break;
            EdgeSample<Taps>& edge = edges[edge_count++];
            edge.i = i;
            fold<0, Taps>(job, run, i, edge.x);
            fold<1, Taps>(job, run, i, edge.y);
            fold<2, TapsZ>(job, run, i, edge.z);
        }
    }

   private:
    template <class At> INLINE void locate(const Job& job, const Run& run, At at) {
        const double stride_y = double(job.source.stride[1]);
        const double stride_z = double(job.source.stride[2]);
        constexpr bool flat = TapsZ == 1 && Taps > 1;
        const Index* start = job.source_start;
        const double to_first_tap = Reach{Taps, 0}.before() * (1 + stride_y + (flat ? 0 : stride_z)) +
                                    double(start[0]) + double(start[1]) * stride_y + double(start[2]) * stride_z;
#pragma GCC ivdep
        for (int i = 0, end = rounded_up(run.count); i < end; ++i) {
            const double x = shifted<Taps>(at(0, i));
            const double cell_x = round_down(x);
            const double y = shifted<Taps>(at(1, i));
            const double cell_y = round_down(y);
            const double z = shifted<TapsZ>(at(2, i));
            const double cell_z = round_down(z);
            offset[i] = to_index(fused(cell_z, stride_z, fused(cell_y, stride_y, cell_x - to_first_tap)));
            if constexpr (Taps > 1) {
                fraction[0][i] = Real(x - cell_x);
                fraction[1][i] = Real(y - cell_y);
            }
            if constexpr (Taps > 1 && !flat) fraction[2][i] = Real(z - cell_z);
        }
    }

    // Nearest must agree with the doubles, so it gives up if a sample is close to a tie.
    INLINE bool locate_in_fixed_point(const Job& job, const Run& run) {
        constexpr std::uint32_t mask = 0x7fffffff;
        constexpr std::uint32_t margin = 1 << 9;
        constexpr bool flat = TapsZ == 1 && Taps > 1;
        std::uint32_t part[3];
        std::uint32_t closest = mask;
        std::int32_t stride[3];
        Index base = 0;
        for (int axis = 0; axis < 3; ++axis) {
            const int taps = axis == 2 ? TapsZ : Taps;
            const double x = place(job, run, axis, 0) + (taps % 2 ? 0.5 : 0);
            const double whole = round_down(x);
            part[axis] = std::uint32_t((x - whole) * fixed_one);
            stride[axis] = std::int32_t(job.source.stride[axis]);
            base += (Index(whole) - Reach{taps, 0}.before() - job.source_start[axis]) * job.source.stride[axis];
        }
        const FixedSteps& steps = *run.fixed;
#pragma GCC ivdep
        for (int i = 0, end = rounded_up(run.count); i < end; ++i) {
            std::int32_t voxels = steps.offset[i];
            for (int axis = 0; axis < 3; ++axis) {
                const std::uint32_t sum = part[axis] + steps.part[axis][i];
                voxels += (std::int32_t(sum) >> 31) & stride[axis];
                if (Taps == 1) closest = lesser(closest, (sum + margin) & mask);
                else if (axis < 2 || !flat) fraction[axis][i] = Real(std::int32_t(sum & mask)) * Real(1 / fixed_one);
            }
            offset[i] = base + voxels;
        }
        return closest > 2 * margin;
    }

    INLINE static double place(const Job& job, const Run& run, int axis, int i) {
        if (run.placed) return run.placed->of[axis][run.first + i];
        if (run.fixed && Taps > 1)
            return coordinate(to_fixed(run.origin[axis]), run.fixed->step[axis], double(run.first + i));
        return coordinate(run.origin[axis], job.pull[axis][0], double(run.first + i));
    }

    // Oblique rows defeat the processor's own prefetching. A line serves many samples, so a few ask for all.
    INLINE void prefetch(const Run& run) const {
        constexpr int gap = TapsZ == 1 && Taps > 1 ? 13 : 3;  // in a plane, a tile comes back to each line more often
        for (int i = run.safe_first + run.phase % gap; i < run.safe_last; i += gap) {
            __builtin_prefetch(reinterpret_cast<const void*>(run.ahead + std::uintptr_t(offset[i] * run.item_size)), 0,
                               2);
        }
    }

    template <int Axis, int Count> INLINE void fold(const Job& job, const Run& run, int i, Index* taps) {
        fraction[Axis][i] = Real(fold_taps<Count>(job, Axis, place(job, run, Axis, i), taps));
    }
};

}  // namespace
