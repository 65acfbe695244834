// The kernels: their list, and each one's weights for a fraction t in [0, 1]. kernels.py states them plainly.
#pragma once

#include "support.h"

// A row gives the name that kernels.py uses and the struct below. The enum, the bindings and the loops follow from it.
#define WIDE_KERNELS(ROW)       \
    ROW(bspline2, BSpline<2>)   \
    ROW(bspline3, BSpline<3>)   \
    ROW(bspline4, BSpline<4>)   \
    ROW(bspline5, BSpline<5>)   \
    ROW(lagrange3, Lagrange<3>) \
    ROW(lagrange5, Lagrange<5>) \
    ROW(lagrange7, Lagrange<7>) \
    ROW(sinc, Sinc)

// The first three have loops of their own.
#define ROW(name, Weights) name,
enum class Kernel : int { nearest, label, linear, WIDE_KERNELS(ROW) };
#undef ROW

namespace {

template <int Degree> struct BSpline {
    static constexpr int taps = Degree + 1;
    static constexpr bool prefiltered = true;

    // De Boor's recurrence on whole-number knots, with the divisions left to the end.
    template <class Real> static INLINE void weights(Real t, Real* w) {
        int factorial = 1;
        w[0] = 1;
#pragma GCC unroll 8
        for (int d = 1; d <= Degree; ++d) {
            factorial *= d;
            w[d] = t * w[d - 1];
#pragma GCC unroll 8
            for (int k = d - 1; k > 0; --k) w[k] = fused(t + Real(d - k), w[k - 1], (Real(k + 1) - t) * w[k]);
            w[0] *= 1 - t;
        }
#pragma GCC unroll 8
        for (int k = 0; k < taps; ++k) w[k] *= Real(1.0 / factorial);
    }
};

template <int Degree> struct Lagrange {
    static constexpr int taps = Degree + 1;
    static constexpr bool prefiltered = false;

    template <class Real> static INLINE void weights(Real t, Real* w) {
        Real left = 1;
        Real right = 1;
#pragma GCC unroll 8
        for (int k = 0; k < taps; ++k) {
            w[k] = left * Real(scale.of[k]);
            left *= t - Real(k - Degree / 2);
        }
#pragma GCC unroll 8
        for (int k = Degree; k >= 0; --k) {
            w[k] *= right;
            right *= t - Real(k - Degree / 2);
        }
    }

   private:
    struct Scales {
        double of[taps];
    };
    static constexpr Scales scale = [] {
        Scales scales{};
        for (int k = 0; k < taps; ++k) {
            double product = 1;
            for (int other = 0; other < taps; ++other) product *= other == k ? 1 : k - other;
            scales.of[k] = 1 / product;
        }
        return scales;
    }();
};

// The weights are normalised, so their common factor sin(pi t) / pi can give way to t (1 - t), which
// cancels both poles. The window's eight cosines follow from one sine and cosine of pi t / 4.
struct Sinc {
    static constexpr int taps = 8;
    static constexpr bool prefiltered = false;

    template <class Real> static INLINE void weights(Real t, Real* w) {
        constexpr double r = 0.70710678118654752440;
        constexpr double cosines[taps] = {-r, 0, r, 1, r, 0, -r, -1};
        constexpr double sines[taps] = {-r, -1, -r, 0, r, 1, r, 0};
        const Real angle = t * Real(0.78539816339744830962);
        const Real square = angle * angle;
        Real sine = 1;
        Real cosine = 1;
#pragma GCC unroll 8
        for (int n = sizeof(Real) == 4 ? 10 : 16; n > 0; n -= 2) {
            sine = fused(sine, square * Real(-1.0 / (n * (n + 1))), Real(1));
            cosine = fused(cosine, square * Real(-1.0 / (n * (n - 1))), Real(1));
        }
        sine *= angle;
        Real sum = 0;
#pragma GCC unroll 8
        for (int k = 0; k < taps; ++k) {
            const Real window = fused(sine, Real(sines[k]), fused(cosine, Real(cosines[k]), Real(1)));
            const Real lobe = k == 3 ? 1 - t : k == 4 ? t : Real(k % 2 ? 1 : -1) * t * (1 - t) / (t - Real(k - 3));
            sum += w[k] = window * lobe;
        }
        const Real scale = 1 / sum;
#pragma GCC unroll 8
        for (int k = 0; k < taps; ++k) w[k] *= scale;
    }
};

}  // namespace
