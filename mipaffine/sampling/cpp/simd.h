// A few neighbouring voxels as one vector, converted on loading.
#pragma once

#include "support.h"

namespace {

#if defined(__AVX2__)
constexpr int vector_bytes = 32;
#else
constexpr int vector_bytes = 16;
#endif

template <class T, int Lanes> struct VectorOf {
    typedef T type __attribute__((vector_size(sizeof(T) * Lanes)));
};
template <class T, int Lanes> using Vector = typename VectorOf<T, Lanes>::type;

template <class Real, int Lanes, class In> INLINE Vector<Real, Lanes> load(const In* source) {
#if defined(__AVX2__)
    // GCC would convert these element by element.
    constexpr bool is_signed = In(-1) < In(0);
    if constexpr (sizeof(In) <= 2) {
        const __m128i raw = sizeof(In) * Lanes == 4   ? _mm_loadu_si32(source)
                            : sizeof(In) * Lanes == 8 ? _mm_loadu_si64(source)
                                                      : _mm_loadu_si128(reinterpret_cast<const __m128i*>(source));
        if constexpr (Lanes == 8) {
            if constexpr (sizeof(In) == 1) {
                return _mm256_cvtepi32_ps(is_signed ? _mm256_cvtepi8_epi32(raw) : _mm256_cvtepu8_epi32(raw));
            }
            return _mm256_cvtepi32_ps(is_signed ? _mm256_cvtepi16_epi32(raw) : _mm256_cvtepu16_epi32(raw));
        } else {
            const __m128i wide = sizeof(In) == 1 ? (is_signed ? _mm_cvtepi8_epi32(raw) : _mm_cvtepu8_epi32(raw))
                                                 : (is_signed ? _mm_cvtepi16_epi32(raw) : _mm_cvtepu16_epi32(raw));
            if constexpr (sizeof(Real) == 4) return _mm_cvtepi32_ps(wide);
            else return _mm256_cvtepi32_pd(wide);
        }
    } else if constexpr (sizeof(In) == 4 && sizeof(Real) == 8 && is_signed) {
        if constexpr (is_float<In>) return _mm256_cvtps_pd(_mm_loadu_ps(source));
        else return _mm256_cvtepi32_pd(_mm_loadu_si128(reinterpret_cast<const __m128i*>(source)));
    } else
#endif
    {
        Vector<In, Lanes> raw;
        std::memcpy(&raw, source, sizeof raw);
        return __builtin_convertvector(raw, Vector<Real, Lanes>);
    }
}

// By value, so that an array of vectors can stay in registers.
template <class Real, class V> INLINE void store_vector(Real* target, V values) {
    std::memcpy(target, &values, sizeof values);
}

INLINE void transpose_square(Vector<double, 2> (&r)[2]) {
    const Vector<double, 2> first = {r[0][0], r[1][0]};
    const Vector<double, 2> second = {r[0][1], r[1][1]};
    r[0] = first;
    r[1] = second;
}

INLINE void transpose_square(Vector<float, 4> (&r)[4]) {
#if defined(__SSE2__)
    _MM_TRANSPOSE4_PS(r[0], r[1], r[2], r[3]);
#else
    const Vector<float, 4> old[4] = {r[0], r[1], r[2], r[3]};
    for (int k = 0; k < 4; ++k) r[k] = Vector<float, 4>{old[0][k], old[1][k], old[2][k], old[3][k]};
#endif
}

template <class V, class Real> INLINE V multiply_add(V values, Real weight, V sum) {
#if defined(__AVX2__)
    if constexpr (sizeof(Real) == 8) return _mm256_fmadd_pd(values, _mm256_set1_pd(weight), sum);
    else if constexpr (sizeof(V) == 32) return _mm256_fmadd_ps(values, _mm256_set1_ps(weight), sum);
    else return _mm_fmadd_ps(values, _mm_set1_ps(weight), sum);
#else
    return values * weight + sum;
#endif
}

}  // namespace
