// Nearest, on grids whose axes run along the source's in any order.
#pragma once

#include "aligned_rows.h"

namespace {

// Picks a target row from a source row. With AVX2, each 16 bytes are shuffled out of 32, if they all lie so close.
template <class Bits> struct RowPicker {
    static constexpr Index lanes = 16 / sizeof(Bits);
    struct Group {
        Index from;
        Index to;
        std::int8_t masks[2][16];
    };
    const Index width;
    const Index group_count;
    const Buffer<Index> offsets;
    const Buffer<Group> groups;
    bool is_copy = true;
    bool shuffles;

    RowPicker(const Job& job, const AxisTable& axis)
        : width(axis.count), group_count(blocks(width, lanes)), offsets(width), groups(group_count) {
        Index* at = offsets.data;
        for (Index i = 0; i < width; ++i) at[i] = axis.voxels[axis.first[i]] * job.source.stride[axis.source_axis];
        for (Index i = 1; i < width; ++i) is_copy &= at[i] == at[i - 1] + 1;
        shuffles = axis.source_axis == 0 && width >= lanes && job.source.shape[0] >= 2 * lanes;
        for (Index n = 0; shuffles && n < group_count; ++n) {
            Group& group = groups.data[n];
            group.to = lesser(n * lanes, width - lanes);
            group.from = job.source.shape[0] - 2 * lanes;
            for (Index i = 0; i < lanes; ++i) group.from = lesser(group.from, at[group.to + i]);
            for (int byte = 0; byte < 16; ++byte) {
                const Index place =
                    (at[group.to + byte / sizeof(Bits)] - group.from) * sizeof(Bits) + byte % sizeof(Bits);
                shuffles &= place < 32;
                for (int half = 0; half < 2; ++half) group.masks[half][byte] = place / 16 == half ? place % 16 : -1;
            }
        }
    }

    // The processor's own prefetching follows neither skipped rows nor rows that are read backwards.
    INLINE void prefetch(const Bits* source) const {
        if (!shuffles) return;
        const Index first = offsets.data[0];
        const Index last = offsets.data[width - 1];
        prefetch_bytes(source + lesser(first, last), (greater(first, last) - lesser(first, last) + 1) * sizeof(Bits));
    }

    INLINE void pick(const Bits* source, Bits* __restrict target, Index first, Index last) const {
        const Index* __restrict at = offsets.data;
        if (is_copy) return void(std::memcpy(target + first, source + at[first], (last - first) * sizeof(Bits)));
#if defined(__AVX2__)
        if (shuffles) {
            const auto load = [](const void* where) { return _mm_loadu_si128(static_cast<const __m128i*>(where)); };
            for (const Group *group = groups.data, *end = group + group_count; group < end; ++group) {
                const auto half = [&](int n) {
                    return _mm_shuffle_epi8(load(source + group->from + n * lanes), load(group->masks[n]));
                };
                _mm_storeu_si128(reinterpret_cast<__m128i*>(target + group->to), half(0) | half(1));
            }
            return;
        }
#endif
#pragma GCC unroll 4
        for (Index i = first; i < last; ++i) target[i] = source[at[i]];
    }
};

// Nearest. If the axes are permuted, short runs let a tile use each cache line of the source whole.
template <class Bits> void pick_aligned(const Job& job, const Tables& axes) {
    const auto offset = [&](int axis, Index i) {
        return axes[axis].voxels[axes[axis].first[i]] * job.source.stride[axes[axis].source_axis];
    };
    constexpr Index ahead = 3 * rows_ahead;  // a row is picked much sooner than it is blended
    const RowPicker<Bits> picker(job, axes[0]);
    const bool is_across = axes[0].source_axis != 0;
    const int inner = axes[2].source_axis == 0 ? 2 : 1;
    const int outer = 3 - inner;
    const Index width = picker.width;
    const Index length = is_across ? 128 : width;
    const Index depth = is_across ? cache_line_bytes / sizeof(Bits) : 512;
    const Index tiles = blocks(axes[inner].count, depth);
    const Index breadth = is_across ? 256 : lesser<Index>(16, blocks(axes[outer].count, 2 * job.threads));
    const Index work = width * axes[1].count * axes[2].count / 4;
    parallel_for(tiles * blocks(axes[outer].count, breadth), job.threads, work, [&](Index tile) {
        const Index top = tile % tiles * depth;
        const Index bottom = lesser(top + depth, axes[inner].count);
        const Index front = tile / tiles * breadth;
        const Index back = lesser(front + breadth, axes[outer].count);
        const Bits* data = static_cast<const Bits*>(job.source.data);
        Index at[3];
        for (at[outer] = front; at[outer] < back; ++at[outer]) {
            const Bits* next = data + offset(outer, lesser(at[outer] + 1, back - 1));
            for (Index x = 0; x < width; x += length) {
                const Index end = lesser(x + length, width);
                for (at[inner] = top; at[inner] < bottom; ++at[inner]) {
                    for (Index i = x + at[inner] - top; is_across && i < end; i += bottom - top) {
                        __builtin_prefetch(next + offset(inner, top) + picker.offsets.data[i], 0, 2);
                        __builtin_prefetch(next + offset(inner, bottom - 1) + picker.offsets.data[i], 0, 2);
                    }
                    char* row =
                        target_row(job, axes[0].start, axes[1].start + at[1], axes[2].start + at[2], sizeof(Bits));
                    if (!is_across && at[outer] > front && offset(outer, at[outer]) == offset(outer, at[outer] - 1)) {
                        std::memcpy(row, reinterpret_cast<Bits*>(row) - job.target.stride[outer], width * sizeof(Bits));
                        continue;
                    }
                    picker.prefetch(data + offset(1, lesser(at[1] + ahead, axes[1].count - 1)) + offset(2, at[2]));
                    picker.pick(data + offset(1, at[1]) + offset(2, at[2]), reinterpret_cast<Bits*>(row), x, end);
                }
            }
        }
    });
}

}  // namespace
