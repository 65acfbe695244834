// What lies beyond the source's edge, in SciPy's modes. The voxels a b c go on as a a | a b c (nearest),
// c b | a b c (mirror) or b a | a b c (reflect). lattice.py has the same rules.
//
// A sample is folded twice, as SciPy folds it: its coordinate, which settles ties, and then each tap's index.
#pragma once

#include "support.h"

namespace {

INLINE Index mirrored(Index i, Index n) {
    if (i < 0) i = -i;
    if (i < n) return i;
    if (n == 1) return 0;
    const Index period = 2 * n - 2;
    if (i >= period) i %= period;
    return i < n ? i : period - i;
}

INLINE Index reflected(Index i, Index n) {
    if (i < 0) i = -1 - i;
    if (i >= 2 * n) i %= 2 * n;
    return i < n ? i : 2 * n - 1 - i;
}

INLINE Index folded(Edge edge, Index i, Index n) {
    if (edge == Edge::nearest) return clamped<Index>(i, 0, n - 1);
    return edge == Edge::mirror ? mirrored(i, n) : reflected(i, n);
}

// Within one voxel past the far edge the taps do the mirroring, as in SciPy.
INLINE double mirrored_coordinate(double x, Index n) {
    if (n == 1) return 0;
    const double period = double(2 * n - 2);
    const double distance = __builtin_fabs(x);
    const double phase = distance < period ? distance : __builtin_fmod(distance, period);
    return phase >= double(n) || (x < 0 && phase > double(n - 1)) ? period - phase : phase;
}

INLINE double reflected_coordinate(double x, Index n) {
    const double period = double(2 * n);
    const double phase = __builtin_fabs(x) <= period ? x : __builtin_fmod(x, period);
    if (phase < 0) return phase < double(-n) ? phase + period : -phase - 1;
    return phase >= double(n) ? period - phase - 1 : phase;
}

INLINE double folded_coordinate(Edge edge, double x, Index n, int taps) {
    if (edge == Edge::nearest) return clamped(x, double(-taps), double(n + taps));
    return edge == Edge::mirror ? mirrored_coordinate(x, n) : reflected_coordinate(x, n);
}

}  // namespace
