// Takes points through matrices, fields, control grids and their inverses. scipy_engine.py defines the answers.
#pragma once

#include "fields.h"

namespace {

constexpr double undefined = __builtin_nan("");

// The search for an inverse, with the limits of scipy_engine.py. Distances are in mm, squared.
constexpr int most_rounds = 120;
constexpr double least_share = 1.0 / 32;  // of a Newton step, below which it has stalled
constexpr double solved_within = 1e-12;
constexpr double accepted_within = 1e-8;
constexpr double least_determinant = 1e-9;  // below it the field folds, and Newton's step means nothing

// By value, so that the compiler knows that writing the points leaves it alone.
SHARED void move_forward(const Deformation field, Points& points, int count) {
    double* x = points.of[0];
    double* y = points.of[1];
    double* z = points.of[2];
    if (!field.values) {
        for (int i = 0; i < count; ++i) {
            const double a = x[i];
            const double b = y[i];
            const double c = z[i];
            for (int axis = 0; axis < 3; ++axis) points.of[axis][i] = affine(field.matrix[axis], a, b, c);
        }
        return;
    }
    // `past` is how far beyond the last index; its first row is NaN outside the field
    Points index;
    Points past;
    Points values;
    const double far = field.beyond == Beyond::continued ? __builtin_inf() : 0;
    for (int i = 0; i < count; ++i) {
        bool inside = true;
        for (int axis = 0; axis < 3; ++axis) {
            const double t = affine(field.to_index[axis], x[i], y[i], z[i]);
            inside &= (t >= field.low[axis] - far) & (t <= field.high[axis] + far);
            index.of[axis][i] = within(field, axis, t);
            past.of[axis][i] = t - index.of[axis][i];
        }
        past.of[0][i] = inside ? past.of[0][i] : undefined;
    }
    if (field.order == 0) pick_each(field, index, count, values);
    else if (field.order == 1) blend_run<2>(field, index, past, count, values);
    else blend_run<4>(field, index, past, count, values);
    const double outside = field.beyond == Beyond::unmoved ? 0 : undefined;
    for (int i = 0; i < count; ++i) {
        const double a = x[i];
        const double b = y[i];
        const double c = z[i];
        for (int axis = 0; axis < 3; ++axis) {
            const double shift = dot(field.gain[axis], values.of[0][i], values.of[1][i], values.of[2][i]) +
                                 dot(field.slope[axis], past.of[0][i], past.of[1][i], past.of[2][i]);
            points.of[axis][i] =
                affine(field.matrix[axis], a, b, c) + (past.of[0][i] == past.of[0][i] ? shift : outside);
        }
    }
}

// How far the guide takes `x` from `goal`, squared; with the miss itself and the Jacobian.
template <int Taps>
INLINE double miss_of(const Deformation& guide, const double* x, const double* goal, double* miss,
                      double (*jacobian)[3]) {
    double at[3];
    double past[3];
    double value[3];
    double rate[3][3];
    for (int axis = 0; axis < 3; ++axis) {
        const double t = affine(guide.to_index[axis], x[0], x[1], x[2]);
        at[axis] = within(guide, axis, t);
        past[axis] = t - at[axis];
    }
    blend_field<Taps, true>(guide, at, value, rate);
    for (int row = 0; row < 3; ++row) {
        miss[row] = affine(guide.matrix[row], x[0], x[1], x[2]) + dot(guide.gain[row], value[0], value[1], value[2]) +
                    dot(guide.slope[row], past[0], past[1], past[2]) - goal[row];
        double along[3];
        for (int a = 0; a < 3; ++a)
            along[a] = past[a] != 0 ? guide.slope[row][a] : dot(guide.gain[row], rate[0][a], rate[1][a], rate[2][a]);
        const auto& g = guide.to_index;
        for (int c = 0; c < 3; ++c) jacobian[row][c] = guide.matrix[row][c] + dot(along, g[0][c], g[1][c], g[2][c]);
    }
    return dot(miss, miss[0], miss[1], miss[2]);
}

// Cramer's rule. False if the matrix is singular.
INLINE bool solved(const double (*m)[3], const double* right, double* result) {
    double cofactor[3][3];
    for (int r = 0; r < 3; ++r) {
        for (int c = 0; c < 3; ++c) {
            const int p = (r + 1) % 3;
            const int q = (r + 2) % 3;
            const int u = (c + 1) % 3;
            const int v = (c + 2) % 3;
            cofactor[r][c] = m[p][u] * m[q][v] - m[p][v] * m[q][u];
        }
    }
    const double determinant = dot(m[0], cofactor[0][0], cofactor[0][1], cofactor[0][2]);
    const double scale = 1 / determinant;
    for (int c = 0; c < 3; ++c) result[c] = dot(right, cofactor[0][c], cofactor[1][c], cofactor[2][c]) * scale;
    return __builtin_fabs(determinant) > least_determinant;
}

// Newton's method, with halved steps. Where those stall, a step by the nearest affine moves it on.
template <int Taps> SHARED void find_root(const Leg& leg, const double* goal, double* x) {
    double step[3] = {};
    double miss[3] = {};
    double best = __builtin_inf();
    double share = 1;
    for (int axis = 0; axis < 3; ++axis) x[axis] = affine(leg.start[axis], goal[0], goal[1], goal[2]);
    const auto step_by_affine = [&] {
        for (int axis = 0; axis < 3; ++axis) step[axis] = dot(leg.start[axis], miss[0], miss[1], miss[2]);
    };
    for (int round = 0; round < most_rounds && best > solved_within; ++round) {
        double trial[3];
        double trial_miss[3];
        double jacobian[3][3];
        for (int axis = 0; axis < 3; ++axis) trial[axis] = x[axis] - share * step[axis];
        const double distance = miss_of<Taps>(leg.guide, trial, goal, trial_miss, jacobian);
        if (distance < best) {
            for (int axis = 0; axis < 3; ++axis) {
                x[axis] = trial[axis];
                miss[axis] = trial_miss[axis];
            }
            best = distance;
            share = 1;
            if (!solved(jacobian, miss, step)) step_by_affine();
        } else if (round == 0) {
            return;
        } else if ((share /= 2) < least_share) {
            step_by_affine();
            best = __builtin_inf();
            share = 1;
        }
    }
}

// A root counts only if the deformation itself takes it to the goal.
SHARED void move_back(const Leg& leg, Points& points, int count) {
    const Points goals = points;
    Points trials;
    Points reached;
    for (int attempt = 0; attempt < 1 + (leg.forward.beyond == Beyond::unmoved); ++attempt) {
        for (int i = 0; i < count; ++i) {
            const double goal[3] = {goals.of[0][i], goals.of[1][i], goals.of[2][i]};
            double x[3] = {undefined, undefined, undefined};
            if (attempt == 0) {
                if (leg.guide.order == 3) find_root<4>(leg, goal, x);
                else find_root<2>(leg, goal, x);
            } else if (points.of[0][i] != points.of[0][i]) {
                for (int axis = 0; axis < 3; ++axis) x[axis] = affine(leg.unmoved[axis], goal[0], goal[1], goal[2]);
            }
            for (int axis = 0; axis < 3; ++axis) reached.of[axis][i] = trials.of[axis][i] = x[axis];
        }
        move_forward(leg.forward, reached, count);
        for (int i = 0; i < count; ++i) {
            double miss[3];
            for (int axis = 0; axis < 3; ++axis) miss[axis] = reached.of[axis][i] - goals.of[axis][i];
            const bool hits = dot(miss, miss[0], miss[1], miss[2]) < accepted_within;
            if (!hits && attempt) continue;
            for (int axis = 0; axis < 3; ++axis) points.of[axis][i] = hits ? trials.of[axis][i] : undefined;
        }
    }
}

void move_along(const Route& route, Points& points, int count) {
    for (const Leg* leg = route.legs; leg < route.legs + route.count; ++leg) {
        if (leg->inverse) move_back(*leg, points, count);
        else move_forward(leg->forward, points, count);
    }
}

void follow(const Route& route, double* rows, Index count, int threads) {
    parallel_for(blocks(count, max_run), threads, 8 * count, [&](Index block) {
        const Index first = block * max_run;
        const Index length = lesser<Index>(max_run, count - first);
        Points points;
        for (int axis = 0; axis < 3; ++axis) std::memcpy(points.of[axis], rows + axis * count + first, 8 * length);
        move_along(route, points, int(length));
        for (int axis = 0; axis < 3; ++axis) std::memcpy(rows + axis * count + first, points.of[axis], 8 * length);
    });
}

}  // namespace
