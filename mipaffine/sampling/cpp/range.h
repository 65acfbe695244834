// A volume's least and greatest value, and whether all are finite, in one pass.
#pragma once

#include "simd.h"

namespace {

template <class T> struct Extremes {
    static constexpr int lanes = vector_bytes / sizeof(T);
    Vector<T, lanes> least;
    Vector<T, lanes> most;
    Vector<T, lanes> spoiled{};

    // Comparisons pass over NaN, so the extremes are those of the other values.
    explicit Extremes(T seed) {
        least = most = spoiled + seed;
        if constexpr (is_float<T>) {
            least = spoiled + T(__builtin_inf());
            most = -least;
        }
    }

    INLINE void add(Vector<T, lanes> values) {
        least = values < least ? values : least;
        most = values > most ? values : most;
        if constexpr (is_float<T>) spoiled += values - values;  // NaN unless finite
    }

    INLINE void add_line(const T* line, Index length) {
        Vector<T, lanes> values;
        Index x = 0;
        for (; x + lanes <= length; x += lanes) {
            std::memcpy(&values, line + x, sizeof values);
            add(values);
        }
        for (; x < length; ++x) add(Vector<T, lanes>{} + line[x]);
    }

    Range range() const {
        Range all{double(least[0]), double(most[0]), true};
        for (int lane = 0; lane < lanes; ++lane) {
            all = joined(all, {double(least[lane]), double(most[lane]), spoiled[lane] == 0});
        }
        return all;
    }

    static Range joined(Range a, Range b) {
        return {lesser(a.least, b.least), greater(a.most, b.most), a.finite && b.finite};
    }
};

template <class T> Range range_as(const Volume& volume, int threads) {
    constexpr Index most_parts = 64;
    const Index* shape = volume.shape;
    const Index rows = shape[1] * shape[2];
    const Index parts = lesser(most_parts, rows);
    const bool contiguous = volume.stride[1] == shape[0] && (shape[2] == 1 || volume.stride[2] == shape[0] * shape[1]);
    Range ranges[most_parts];
    parallel_for(parts, threads, voxels(volume) / 16, [&](Index part) {
        const Index first = rows * part / parts;
        const Index last = rows * (part + 1) / parts;
        const auto line = [&](Index row) { return row_of<T>(volume, row % shape[1], row / shape[1]); };
        Extremes<T> extremes(*line(first));
        if (contiguous) extremes.add_line(line(first), (last - first) * shape[0]);
        else
            for (Index row = first; row < last; ++row) extremes.add_line(line(row), shape[0]);
        ranges[part] = extremes.range();
    });
    for (Index part = 1; part < parts; ++part) ranges[0] = Extremes<T>::joined(ranges[0], ranges[part]);
    return ranges[0];
}

Range value_range(const Volume& volume, int threads) {
    return with_type(volume.type, [&](auto zero) { return range_as<decltype(zero)>(volume, threads); });
}

}  // namespace
