// Walks the target in tiles, fills what lies outside the source, and locates the rest in it.
#pragma once

#include "support.h"

namespace {

constexpr int max_run = 256;  // samples handled at once; their buffers stay in the L1 cache
constexpr int tile_rows = 128;

// The taps along one axis run from floor(x + shift) - before, and `loaded` elements are read there.
struct Reach {
    int taps;
    int loaded;
    constexpr int before() const { return (taps - 1) / 2; }
    constexpr double shift() const { return taps % 2 ? 0.5 : 0.0; }
};

struct Span {
    Index first;
    Index last;  // one past the end
};

// Up to max_run consecutive samples of one target row, all inside the source.
struct Run {
    double origin[3];  // source position of the row's sample 0
    Index first;
    int count;
    int safe_first;  // from here to safe_last, counted from `first`, no tap passes an edge
    int safe_last;
    void* target;
};

INLINE double coordinate(double origin, double step, double i) { return origin + i * step; }

// The first i of the span at which a rising condition holds. The guess only saves steps.
template <class Holds> INLINE Index first_where(Span span, double guess, Holds holds) {
    Index i = guess > double(span.first) ? Index(lesser(guess + 1, double(span.last))) : span.first;
    while (i > span.first && holds(i - 1)) --i;
    while (i < span.last && !holds(i)) ++i;
    return i;
}

// The part of the span whose coordinates, as the loops will round them, lie in [low, high].
INLINE Span narrowed(Span span, double origin, double step, double low, double high) {
    if (span.first >= span.last) return span;
    if (step < 0) {
        const double old_low = low;
        origin = -origin, step = -step, low = -high, high = -old_low;
    }
    const auto reached = [=](Index i) { return coordinate(origin, step, double(i)) >= low; };
    const auto passed = [=](Index i) { return !(coordinate(origin, step, double(i)) <= high); };
    if (!reached(span.last - 1) || passed(span.first)) return {span.first, span.first};
    if (!reached(span.first)) span.first = first_where(span, (low - origin) / step, reached);
    if (passed(span.last - 1)) span.last = first_where(span, (high - origin) / step, passed);
    return span;
}

struct Row {
    double origin[3];
    Span inside;
    Span safe;
    char* target;
};

INLINE Row solve_row(const Job& job, const Reach (&reach)[3], Index y, Index z, Index item_size) {
    Row row;
    row.inside = {0, job.target.shape[0]};
    for (int axis = 0; axis < 3; ++axis) {
        const double* pull = job.pull[axis];
        // SciPy sums in this order; matching it keeps ties and borders on the same side.
        row.origin[axis] = coordinate(coordinate(pull[3], pull[2], double(z)), pull[1], double(y));
        row.inside = narrowed(row.inside, row.origin[axis], pull[0], job.low[axis], job.high[axis]);
    }
    row.safe = row.inside;
    for (int axis = 0; axis < 3; ++axis) {
        const double low = reach[axis].before() - reach[axis].shift();
        const double high = low + double(job.source.shape[axis] - reach[axis].loaded + 1) - 1e-5;
        row.safe = narrowed(row.safe, row.origin[axis], job.pull[axis][0], low + (low < 0 ? 1e-5 : 0), high);
    }
    const Index offset = y * job.target.stride[1] + z * job.target.stride[2];
    row.target = static_cast<char*>(job.target.data) + offset * item_size;
    return row;
}

void fill_outside(const Job& job, const Row& row) {
    with_type(job.target.type, [&](auto value) {
        std::memcpy(&value, job.fill, sizeof value);
        auto* target = reinterpret_cast<decltype(value)*>(row.target);
        const Span inside = row.inside;
        for (Index i = 0; i < inside.first; ++i) target[i] = value;
        for (Index i = inside.last, end = job.target.shape[0]; i < end; ++i) target[i] = value;
    });
}

// A row that cuts across the source's rows touches a new cache line with every sample. Short runs let
// the tile's other rows use those lines before they are evicted.
int run_length(const Job& job) {
    const double lines_per_sample = __builtin_fabs(job.pull[1][0]) + __builtin_fabs(job.pull[2][0]);
    return lines_per_sample > 0.75 ? max_run / 4 : max_run;
}

// Tiles do not depend on the thread count, so neither does the result.
Index traverse(const Job& job, const Reach (&reach)[3], void (*process)(const Job&, const Run&)) {
    const Index* shape = job.target.shape;
    const Index item_size = with_type(job.target.type, [](auto value) { return Index(sizeof value); });
    const Index depth = lesser<Index>(shape[2], 8);
    const Index height = lesser<Index>(tile_rows / depth, 32);
    const Index tiles_y = blocks(shape[1], height);
    const Index length = run_length(job);
    const Index work = voxels(job.target) * reach[0].taps;
    Index inside_total = 0;

    parallel_for(tiles_y * blocks(shape[2], depth), job.threads, work, [&](Index tile) {
        const FlushSubnormals flush(job.single);
        const Index y0 = tile % tiles_y * height, z0 = tile / tiles_y * depth;
        Row rows[tile_rows];
        int count = 0;
        Index inside = 0;
        for (Index z = z0; z < lesser(z0 + depth, shape[2]); ++z) {
            for (Index y = y0; y < lesser(y0 + height, shape[1]); ++y) {
                const Row& row = rows[count] = solve_row(job, reach, y, z, item_size);
                fill_outside(job, row);
                inside += row.inside.last - row.inside.first;
                count += row.inside.first < row.inside.last;
            }
        }
        for (Index x = 0; x < shape[0]; x += length) {
            for (const Row* row = rows; row < rows + count; ++row) {
                const Index first = greater(x, row->inside.first), last = lesser(x + length, row->inside.last);
                if (first >= last) continue;
                process(job, {{row->origin[0], row->origin[1], row->origin[2]},
                              first,
                              int(last - first),
                              int(clamped(row->safe.first, first, last) - first),
                              int(clamped(row->safe.last, first, last) - first),
                              row->target + first * item_size});
            }
        }
        __atomic_fetch_add(&inside_total, inside, __ATOMIC_RELAXED);
    });
    return inside_total;
}

// Loops over a run go on to a whole number of vectors; what they compute past its end is never used.
INLINE int rounded_up(int count) { return (count + 7) & ~7; }

// Where a run's samples lie: each one's first tap, and its fraction of a voxel along each axis.
template <class Real, int Taps, int TapsZ> struct Positions {
    alignas(32) Index offset[max_run];
    alignas(32) Real fraction[3][max_run];

    static constexpr Reach reach(int axis) { return {axis == 2 ? TapsZ : Taps, 0}; }

    INLINE Positions(const Job& job, const Run& run) {
        const double x0 = run.origin[0], y0 = run.origin[1], z0 = run.origin[2];
        const double dx = job.pull[0][0], dy = job.pull[1][0], dz = job.pull[2][0];
        const double stride_y = double(job.source.stride[1]), stride_z = double(job.source.stride[2]);
        const double to_first_tap = reach(0).before() * (1 + stride_y) + reach(2).before() * stride_z;
        constexpr bool flat = TapsZ == 1 && Taps > 1;
        const double first = double(run.first);
        for (int i = 0, end = rounded_up(run.count); i < end; ++i) {
            const double at = first + i;
            const double x = shifted<Taps>(coordinate(x0, dx, at)), cell_x = round_down(x);
            const double y = shifted<Taps>(coordinate(y0, dy, at)), cell_y = round_down(y);
            const double z = shifted<TapsZ>(coordinate(z0, dz, at)), cell_z = round_down(z);
            offset[i] = to_index((cell_x - to_first_tap) + (cell_y * stride_y + cell_z * stride_z));
            if constexpr (Taps > 1) fraction[0][i] = Real(x - cell_x), fraction[1][i] = Real(y - cell_y);
            if constexpr (Taps > 1 && !flat) fraction[2][i] = Real(z - cell_z);
        }
    }

    // For a sample near or beyond an edge: every tap's offset along one axis, folded into the source.
    template <int Axis> INLINE void fold(const Job& job, const Run& run, int i, Index* taps) {
        constexpr int count = reach(Axis).taps;
        const Index n = job.source.shape[Axis];
        double x = coordinate(run.origin[Axis], job.pull[Axis][0], double(run.first + i));
        x = job.mirror ? mirrored_coordinate(x, n) : clamped(x, double(-count), double(n + count));
        x = shifted<count>(x);
        const double cell = round_down(x);
        fraction[Axis][i] = Real(x - cell);
        for (int t = 0; t < count; ++t) {
            const Index tap = Index(cell) - reach(Axis).before() + t;
            taps[t] = (job.mirror ? mirrored(tap, n) : clamped<Index>(tap, 0, n - 1)) * job.source.stride[Axis];
        }
    }

   private:
    template <int Count> static INLINE double shifted(double x) { return Count % 2 ? x + 0.5 : x; }

    // Within one voxel past the far edge the taps do the mirroring, as in SciPy.
    static INLINE double mirrored_coordinate(double x, Index n) {
        if (n == 1) return 0;
        const double period = double(2 * n - 2), distance = __builtin_fabs(x);
        const double phase = distance < period ? distance : __builtin_fmod(distance, period);
        return phase >= double(n) || (x < 0 && phase > double(n - 1)) ? period - phase : phase;
    }
};

// Calls visit(i) for each sample of the run that has a tap beyond an edge.
template <class Visit> INLINE void for_edge_samples(const Run& run, Visit visit) {
    for (int i = 0; i < run.count; ++i) {
        if (i == run.safe_first) i = run.safe_last;
        if (i < run.count) visit(i);
    }
}

}  // namespace
