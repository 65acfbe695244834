// What the loops that go by tables share: buffers, the target's rows, and the fill around them.
#pragma once

#include <new>

#include "traversal.h"

namespace {

constexpr int cache_line_bytes = 64;

// Uninitialised, and starting on a cache line, so that no vector lies across two.
template <class T> struct Buffer {
    static constexpr std::align_val_t alignment{cache_line_bytes};
    T* const data;
    explicit Buffer(Index count) : data(static_cast<T*>(operator new(count * sizeof(T), alignment))) {}
    Buffer(const Buffer&) = delete;
    ~Buffer() { operator delete(data, alignment); }
};

using Tables = AxisTable[3];

INLINE char* target_row(const Job& job, Index x, Index y, Index z, int item_size) {
    return static_cast<char*>(job.target.data) + (x + y * job.target.stride[1] + z * job.target.stride[2]) * item_size;
}

INLINE double fill_value(const Job& job) {
    return with_type(job.target.type, [&](auto zero) { return double(*static_cast<const decltype(zero)*>(job.fill)); });
}

// Calls write_row(y, z) for each row of the target, and adds up what it returns.
template <class WriteRow> Index sum_over_rows(const Job& job, Index work_per_voxel, WriteRow write_row) {
    const Index height = job.target.shape[1];
    const Index rows = height * job.target.shape[2];
    const Buffer<Index> counts(rows);
    parallel_for(rows, job.threads, work_per_voxel * voxels(job.target),
                 [&](Index row) { counts.data[row] = write_row(row % height, row / height); });
    Index total = 0;
    for (Index row = 0; row < rows; ++row) total += counts.data[row];
    return total;
}

Index fill_around(const Job& job, const Tables& axes) {
    const Index* shape = job.target.shape;
    const Index inside = axes[0].count * axes[1].count * axes[2].count;
    const auto holds = [&](int axis, Index i) {
        return i >= axes[axis].start && i < axes[axis].start + axes[axis].count;
    };
    const int item_size = size_of(job.target.type);
    if (inside == voxels(job.target)) return inside;
    parallel_for(shape[2], job.threads, (voxels(job.target) - inside) / 4, [&](Index z) {
        for (Index y = 0; y < shape[1]; ++y) {
            const Index count = holds(1, y) && holds(2, z) ? axes[0].count : 0;
            fill_row(job, target_row(job, 0, y, z, item_size), 0, axes[0].start);
            fill_row(job, target_row(job, 0, y, z, item_size), axes[0].start + count, shape[0]);
        }
    });
    return inside;
}

constexpr Index rows_ahead = 4;  // how early a row that is blended is asked for

// Asks for memory that will be needed soon, into the second cache.
INLINE void prefetch_bytes(const void* start, Index count) {
    for (Index i = 0; i < count; i += cache_line_bytes) __builtin_prefetch(static_cast<const char*>(start) + i, 0, 2);
}

}  // namespace
