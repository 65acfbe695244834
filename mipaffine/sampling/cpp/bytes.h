// Linear interpolation of 8-bit pictures. An RGB or RGBA voxel is located and fetched once for all its channels.
#pragma once

#include "corners.h"

namespace {

constexpr int byte_lanes = vector_bytes / 4;
using Words = Vector<std::int32_t, byte_lanes>;
using Reals = Vector<float, byte_lanes>;

template <class T> INLINE T read(const void* where) {
    T value;
    std::memcpy(&value, where, sizeof value);
    return value;
}

// A word for each sample, made of the `Part`s that lie at its offset from each of `places`.
template <class Part, int Size, class... Places> INLINE Words fetch(const Index* offsets, Places... places) {
    Vector<Part, vector_bytes / sizeof(Part)> parts{};
#pragma GCC unroll 8
    for (int lane = 0; lane < byte_lanes; ++lane) {
        int part = lane * sizeof...(places);
        ((parts[part++] = read<Part>(places + offsets[lane] * Size)), ...);
    }
    return Words(parts);
}

INLINE Reals byte_of(Words words, int byte) {
#if defined(__AVX2__)
    const Words picks = Words{0, 4, 8, 12, 0, 4, 8, 12} + (byte - 256);
    return _mm256_cvtepi32_ps(_mm256_shuffle_epi8(__m256i(words), __m256i(picks)));
#else
    return __builtin_convertvector(words >> 8 * byte & 255, Reals);
#endif
}

INLINE Reals between_lanes(Reals a, Reals b, Reals t) {
#if defined(__AVX2__)
    return between(a, b, t);
#else
    return t * (b - a) + a;
#endif
}

// Writes the low `Channels` bytes of each word.
template <int Channels> INLINE void put(std::uint8_t* target, Words words) {
#if defined(__AVX2__)
    if constexpr (Channels == 1) {
        const __m256i picked = _mm256_shuffle_epi8(__m256i(words), _mm256_set1_epi32(0x0c080400));
        return _mm_storeu_si64(target,
                               _mm_unpacklo_epi32(_mm256_castsi256_si128(picked), _mm256_extracti128_si256(picked, 1)));
    } else if constexpr (Channels == 3) {
        const __m256i picks =
            _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, 0, 0, 0, 0));
        const __m256i packed = _mm256_permutevar8x32_epi32(_mm256_shuffle_epi8(__m256i(words), picks),
                                                           _mm256_setr_epi32(0, 1, 2, 4, 5, 6, 0, 0));
        _mm_storeu_si128(reinterpret_cast<__m128i*>(target), _mm256_castsi256_si128(packed));
        return _mm_storeu_si64(target + 16, _mm256_extracti128_si256(packed, 1));
    }
#endif
    for (int lane = 0; lane < byte_lanes; ++lane) {
        const std::int32_t word = words[lane];
        std::memcpy(target + lane * Channels, &word, Channels);
    }
}

template <int Channels, int TapsZ> SHARED void put_exact(const Job& job, const Run& run, int i) {
    for (int channel = 0; channel < Channels; ++channel) {
        const double value = exact_linear<std::uint8_t, TapsZ>(job, run, i, channel);
        static_cast<std::uint8_t*>(run.target)[i * Channels + channel] = converted<std::uint8_t>(value, 0.0, 255.0);
    }
}

// Fetching and blending share a loop, so that the arithmetic hides the wait for memory. Samples at an edge, and
// as in `blend_integers` those near a rounding tie, are computed in float64.
template <int Channels, int TapsZ> void blend_bytes(const Job& job, const Run& run) {
    const Positions<float, 2, TapsZ> at(job, run, false);
    const auto* source = static_cast<const std::uint8_t*>(job.source.data);
    auto* target = static_cast<std::uint8_t*>(run.target);
    const Index stride_y = job.source.stride[1] * Channels;
    const Index stride_z = job.source.stride[2] * Channels;
    const int first = run.safe_first;
    const int last = run.safe_last - first < byte_lanes ? first : run.safe_last;
    const float sure = float(0.5 - error_in_float(job));
    constexpr int spare = 4 - Channels;  // a right neighbour's word ends where it does, so no load passes a row's end
    Reals misses[max_run / byte_lanes];
    int starts[max_run / byte_lanes];
    int doubts = 0;

    for (int next = first; next < last; next += byte_lanes) {
        const int i = lesser(next, last - byte_lanes);
        __builtin_prefetch(
            reinterpret_cast<const void*>(run.ahead + std::uintptr_t(at.offset[i + run.phase % byte_lanes] * Channels)),
            0, 2);
        Words corners[4 * TapsZ];
        Words results{};
#pragma GCC unroll 8
        for (int c = 0; c < 4 * TapsZ; c += Channels == 1 ? 4 : 1) {
            const std::uint8_t* corner = source + c / 2 % 2 * stride_y + c / 4 * stride_z;
            if constexpr (Channels == 1) corners[c] = fetch<std::uint16_t, 1>(at.offset + i, corner, corner + stride_y);
            else corners[c] = fetch<std::int32_t, Channels>(at.offset + i, corner + c % 2 * (Channels - spare));
        }
        Reals miss{};
#pragma GCC unroll 4
        for (int channel = 0; channel < Channels; ++channel) {
            const auto of = [&](int c) {
                return Channels == 1 ? byte_of(corners[c & 4], c & 3) : byte_of(corners[c], channel + c % 2 * spare);
            };
            const auto along = [&](int axis) { return read<Reals>(at.fraction[axis] + i); };
            const auto line = [&](int row) { return between_lanes(of(2 * row), of(2 * row + 1), along(0)); };
            const auto plane = [&](int z) { return between_lanes(line(2 * z), line(2 * z + 1), along(1)); };
            Reals value = plane(0);
            if constexpr (TapsZ == 2) value = between_lanes(value, plane(1), along(2));
            const Reals shifted = value + 0x1p23f;
            const Reals gap = Reals(Words(value - (shifted - 0x1p23f)) & 0x7fffffff);
            // The whole number is in the low byte. Shifted, the exponent's leaves the word; unshifted, only RGBA minds.
            results |= Words(Vector<std::uint32_t, byte_lanes>(shifted) << 8 * channel) &
                       (Channels == 4 && !channel ? 255 : -1);
            miss = gap > miss ? gap : miss;
        }
        put<Channels>(target + i * Channels, results);
        misses[doubts] = miss;
        starts[doubts] = i;
#if defined(__AVX2__)
        doubts += _mm256_movemask_ps(sure - miss) != 0;
#else
        const auto halves = Vector<std::int64_t, 2>(miss > sure);
        doubts += (halves[0] | halves[1]) != 0;
#endif
    }
    for (int n = 0; n < doubts; ++n) {
        for (int lane = 0; lane < byte_lanes; ++lane) {
            if (misses[n][lane] > sure) put_exact<Channels, TapsZ>(job, run, starts[n] + lane);
        }
    }
    for (int i = 0; i < first; ++i) put_exact<Channels, TapsZ>(job, run, i);
    for (int i = greater(first, last); i < run.count; ++i) put_exact<Channels, TapsZ>(job, run, i);
}

template <int Channels> Index sample_colours(const Job& job) {
    if (job.kernel != Kernel::linear || !is_little_endian) unsupported("job for colours");
    if (job.planar) return traverse(job, {{2, 2}, {2, 2}, {1, 1}}, blend_bytes<Channels, 1>, true);
    return traverse(job, {{2, 2}, {2, 2}, {2, 2}}, blend_bytes<Channels, 2>, true);
}

}  // namespace
