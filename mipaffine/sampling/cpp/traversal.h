// Walks the target in tiles, fills what lies outside the source, and hands on the rest in runs.
#pragma once

#include "kernels.h"
#include "routes.h"

namespace {

constexpr int tile_rows = 512;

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

// Coordinates in whole 2^-31ths of a voxel, which 32-bit integers step through twice as fast as doubles.
constexpr double fixed_one = 0x1p31;
INLINE double to_fixed(double x) { return round_down(x * fixed_one + 0.5) / fixed_one; }

struct FixedSteps {
    double step[3];                              // along a target row, rounded
    alignas(32) std::uint32_t part[3][max_run];  // of so many steps, the fraction
    alignas(32) std::int32_t offset[max_run];    // and the whole voxels, as an offset in the source
    bool fits;

    explicit FixedSteps(const Job& job) {
        double reach = 0;
        double farthest = 0;
        for (int axis = 0; axis < 3; ++axis) {
            const double* pull = job.pull[axis];
            step[axis] = to_fixed(pull[0]);
            reach += (__builtin_fabs(pull[0]) * max_run + 2) * __builtin_fabs(double(job.source.stride[axis]));
            farthest += __builtin_fabs(pull[3]);
            for (int a = 0; a < 3; ++a)
                farthest += __builtin_fabs(pull[a]) * double(job.target_start[a] + job.target.shape[a] + max_run);
        }
        // Along a longer row, the steps' rounding would add up to more than float32's own error.
        fits = !job.route.count && !job.has_nan && reach < 0x1p31 && farthest < 0x1p19 &&
               job.target_start[0] + job.target.shape[0] <= 1 << 13;
        for (int i = 0; fits && i < max_run; ++i) {
            offset[i] = 0;
            for (int axis = 0; axis < 3; ++axis) {
                const double x = i * step[axis];
                const double whole = round_down(x);
                part[axis][i] = std::uint32_t((x - whole) * fixed_one);
                offset[i] += std::int32_t(Index(whole) * job.source.stride[axis]);
            }
        }
    }
};

// Up to max_run consecutive samples of one target row, all inside the source.
struct Run {
    double origin[3];  // source position of the row's sample 0
    Index first;
    int count;
    int safe_first;  // from here to safe_last, counted from `first`, no tap passes an edge
    int safe_last;
    void* target;
    std::uintptr_t ahead;  // the source's address, moved to where the tile will be a little later
    int item_size;         // of the source
    unsigned phase;        // differs between neighbouring rows
    const Points* placed;  // if a route placed the samples; `first` then counts in it
    const FixedSteps* fixed;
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
        origin = -origin;
        step = -step;
        low = -high;
        high = -old_low;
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

struct Interval {
    double low;
    double high;
};

constexpr double safety_margin = 1e-5;  // of a voxel: more than rounding can move a sample towards an edge

// The coordinates at which no tap passes an edge.
INLINE Interval safe_interval(const Job& job, const Reach& reach, int axis) {
    const double low = double(job.source_start[axis] + reach.before()) - reach.shift();
    return {low + reach.shift() * 2 * safety_margin,
            low + double(job.source.shape[axis] - reach.loaded + 1) - safety_margin};
}

// With `rounded` steps, the samples are inside by their true places, and safe by their rounded ones.
INLINE void solve_row(const Job& job, const Reach (&reach)[3], const FixedSteps* rounded, Index y, Index z,
                      Index item_size, Row& row) {
    const Index* start = job.target_start;
    Span span{start[0], start[0] + job.target.shape[0]};
    for (int axis = 0; axis < 3; ++axis) {
        const double* pull = job.pull[axis];
        // SciPy sums in this order; matching it keeps ties and borders on the same side.
        row.origin[axis] =
            coordinate(coordinate(pull[3], pull[2], double(start[2] + z)), pull[1], double(start[1] + y));
        span = narrowed(span, row.origin[axis], pull[0], job.low[axis], job.high[axis]);
    }
    row.inside = span;
    for (int axis = 0; axis < 3; ++axis) {
        const Interval safe = safe_interval(job, reach[axis], axis);
        const double origin = rounded ? to_fixed(row.origin[axis]) : row.origin[axis];
        span = narrowed(span, origin, rounded ? rounded->step[axis] : job.pull[axis][0], safe.low, safe.high);
    }
    const Index offset = y * job.target.stride[1] + z * job.target.stride[2];
    row.target = static_cast<char*>(job.target.data) + offset * item_size;
    row.safe = span;
}

SHARED void fill_row(const Job& job, char* row, Index first, Index last) {
    if (const int size = job.channels; size > 1) {
        if (first < last) std::memcpy(row + first * size, job.fill, size);
        for (Index done = 1; done < last - first; done *= 2)
            std::memcpy(row + (first + done) * size, row + first * size, lesser(done, last - first - done) * size);
        return;
    }
    with_type(job.target.type, [&](auto value) {
        std::memcpy(&value, job.fill, sizeof value);
        for (Index i = first; i < last; ++i) reinterpret_cast<decltype(value)*>(row)[i] = value;
    });
}

// A row that cuts across the source's rows touches a new cache line with every sample. Short runs let
// the tile's other rows use those lines before they are evicted.
int run_length(const Job& job) {
    const double lines_per_sample = __builtin_fabs(job.pull[1][0]) + __builtin_fabs(job.pull[2][0]);
    return lines_per_sample > 0.75 ? max_run / 4 : max_run;
}

// A tile's rows are taken first along `inner`, the target axis that stays longest in the same cache lines.
struct Tiling {
    int inner;
    int outer;
    Index inner_rows;
    Index outer_rows;
};

Tiling tiling_for(const Job& job) {
    const bool by_slices = job.planar || job.target.shape[2] == 1;
    if (by_slices) return {1, 2, 64, 1};
    if (__builtin_fabs(job.pull[0][2]) > 0.7 * __builtin_fabs(job.pull[1][2]) + 0.7 * __builtin_fabs(job.pull[2][2])) {
        return {2, 1, 16, tile_rows / 16};
    }
    return {1, 2, 16, tile_rows / 16};
}

// From a sample's first tap to a little beyond its footprint, in the direction in which the tile advances.
Index lookahead(const Job& job, const Reach (&reach)[3], const Tiling& tiling) {
    const int advancing = tiling.outer_rows > 1 ? tiling.outer : tiling.inner;
    const double distance = (tiling.outer_rows > 1 ? 2 : 4) + reach[0].taps / 2;
    Index offset = 0;
    for (int axis = 0; axis < 3; ++axis) {
        const double voxels = clamped(distance * job.pull[axis][advancing], -64.0, 64.0);
        offset += (Index(round_down(voxels + 0.5)) + reach[axis].before()) * job.source.stride[axis];
    }
    return offset;
}

using Process = void (*)(const Job&, const Run&);

// Samples from `start` along a row, wherever the route puts them. `run` has the fields that do not depend on that.
SHARED Index follow_row(const Job& job, const Reach (&reach)[3], const Index (&start)[3], int count, Run run,
                        Process process) {
    Points points;
    for (int i = 0; i < count; ++i) {
        points.of[0][i] = double(int(start[0]) + i);
        points.of[1][i] = double(start[1]);
        points.of[2][i] = double(start[2]);
    }
    for (int axis = 0; axis < 3; ++axis) {
        if (job.given[axis]) std::memcpy(points.of[axis], job.given[axis] + start[0], count * sizeof(double));
    }
    move_along(job.route, points, count);
    for (auto& row : points.of) std::memset(row + count, 0, 8 * sizeof(double));

    enum : Index { outside, at_edge, safe, end };
    alignas(32) Index kind[max_run + 1];
    Interval insides[3];
    Interval safes[3];
    for (int a = 0; a < 3; ++a) {
        insides[a] = {job.low[a], job.high[a]};
        safes[a] = safe_interval(job, reach[a], a);
    }
    Index safe_count = 0;
    for (int i = 0; i < count; ++i) {
        bool is_inside = true;
        bool is_safe = true;
        for (int axis = 0; axis < 3; ++axis) {
            const double x = points.of[axis][i];
            is_inside &= (x >= insides[axis].low) & (x <= insides[axis].high);
            is_safe &= (x >= safes[axis].low) & (x <= safes[axis].high);
        }
        kind[i] = is_inside ? is_safe ? safe : at_edge : outside;
        safe_count += kind[i] == safe;
    }
    kind[count] = end;

    const int item_size = size_of(job.target.type) * job.channels;
    const Index offset = start[0] + start[1] * job.target.stride[1] + start[2] * job.target.stride[2];
    char* target = static_cast<char*>(job.target.data) + offset * item_size;
    Index inside = 0;
    for (int i = 0; i < count;) {
        const auto past = [&](Index wanted) {
            while (kind[i] == wanted) ++i;
            return i;
        };
        const int gap = i;
        const int first = past(outside);
        fill_row(job, target, gap, first);
        run.safe_first = past(at_edge) - first;
        run.safe_last = (safe_count == count ? i = count : past(safe)) - first;
        run.count = past(at_edge) - first;
        run.first = first;
        run.target = target + first * item_size;
        run.placed = &points;
        if (run.count) process(job, run);
        inside += run.count;
    }
    return inside;
}

// Tiles do not depend on the thread count, so neither does the result.
Index traverse(const Job& job, const Reach (&reach)[3], Process process, bool in_float = false) {
    const Index* shape = job.target.shape;
    const int item_size = size_of(job.target.type) * job.channels;
    const int source_item_size = size_of(job.source.type) * job.channels;
    const Tiling tiling = tiling_for(job);
    const auto ahead =
        std::uintptr_t(job.source.data) + std::uintptr_t(lookahead(job, reach, tiling) * source_item_size);
    Index extent[3];
    extent[tiling.inner] = tiling.inner_rows;
    extent[tiling.outer] = tiling.outer_rows;
    const Index tiles_y = blocks(shape[1], extent[1]);
    const Index length = run_length(job);
    const Index work = voxels(job.target) * reach[0].taps;
    const FixedSteps steps(job);
    const bool is_rounded = in_float && steps.fits;
    const FixedSteps* fixed = is_rounded || (steps.fits && job.kernel == Kernel::nearest) ? &steps : nullptr;
    const auto along_route = [&](Index first, Index last, Index y, Index z) {
        const Run run{{}, 0, 0, 0, 0, nullptr, ahead, source_item_size, unsigned(y + z), nullptr, nullptr};
        Index inside = 0;
        for (Index x = first; x < last; x += max_run)
            inside += follow_row(job, reach, {x, y, z}, int(lesser<Index>(max_run, last - x)), run, process);
        return inside;
    };
    Index inside_total = 0;

    if (job.given[0]) {
        constexpr Index share = 16 * max_run;
        parallel_for(blocks(shape[0], share), job.threads, work, [&](Index n) {
            const FlushSubnormals flush(job.single);
            const Index inside = along_route(n * share, lesser(n * share + share, shape[0]), 0, 0);
            __atomic_fetch_add(&inside_total, inside, __ATOMIC_RELAXED);
        });
        return inside_total;
    }
    parallel_for(tiles_y * blocks(shape[2], extent[2]), job.threads, work, [&](Index tile) {
        const FlushSubnormals flush(job.single);
        const Index start[3] = {0, tile % tiles_y * extent[1], tile / tiles_y * extent[2]};
        const auto end = [&](int axis) { return lesser(start[axis] + extent[axis], shape[axis]); };
        Row rows[tile_rows];
        int count = 0;
        Index inside = 0;
        Index at[3];
        for (at[tiling.outer] = start[tiling.outer]; at[tiling.outer] < end(tiling.outer); ++at[tiling.outer]) {
            for (at[tiling.inner] = start[tiling.inner]; at[tiling.inner] < end(tiling.inner); ++at[tiling.inner]) {
                if (job.route.count) {
                    inside += along_route(0, shape[0], at[1], at[2]);
                    continue;
                }
                Row& row = rows[count];
                solve_row(job, reach, is_rounded ? fixed : nullptr, at[1], at[2], item_size, row);
                fill_row(job, row.target, 0, row.inside.first - job.target_start[0]);
                fill_row(job, row.target, row.inside.last - job.target_start[0], shape[0]);
                inside += row.inside.last - row.inside.first;
                count += row.inside.first < row.inside.last;
            }
        }
        for (Index x = job.target_start[0]; x < job.target_start[0] + shape[0]; x += length) {
            for (const Row* row = rows; row < rows + count; ++row) {
                const Index first = greater(x, row->inside.first);
                const Index last = lesser(x + length, row->inside.last);
                if (first >= last) continue;
                process(job, {{row->origin[0], row->origin[1], row->origin[2]},
                              first,
                              int(last - first),
                              int(clamped(row->safe.first, first, last) - first),
                              int(clamped(row->safe.last, first, last) - first),
                              row->target + (first - job.target_start[0]) * item_size,
                              ahead,
                              source_item_size,
                              unsigned(row - rows),
                              nullptr,
                              fixed});
            }
        }
        __atomic_fetch_add(&inside_total, inside, __ATOMIC_RELAXED);
    });
    return inside_total;
}

}  // namespace
