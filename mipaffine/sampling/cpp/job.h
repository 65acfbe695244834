// What the bindings hand to the loops. Plain data only: it crosses instruction sets.
#pragma once

#include <cstdint>

using Index = std::int64_t;

enum class Type { u8, i8, u16, i16, u32, i32, u64, i64, f32, f64 };
enum class Edge { nearest, mirror, reflect };  // what lies beyond it, by SciPy's names
enum class Kernel : int;                       // listed in kernels.h

// Axis 0 is contiguous. Strides count elements.
struct Volume {
    void* data;
    Type type;
    Index shape[3];
    Index stride[3];
};

enum class Beyond { undefined, unmoved, continued };

// As `Deformation` in routes.py. Without values, it is its matrix alone.
struct Deformation {
    double matrix[3][4];
    const float* values;
    Index shape[3];
    Index stride[4];  // the last is between components
    int order;
    double to_index[3][4];
    double gain[3][3];
    double slope[3][3];
    double low[3];
    double high[3];
    Beyond beyond;
};

// A deformation, or as `Inverse` in routes.py.
struct Leg {
    Deformation forward;
    bool inverse;
    Deformation guide;
    double start[3][4];
    double unmoved[3][4];
};

struct Route {
    const Leg* legs;
    int count;
};

struct Job {
    Volume source;
    Volume target;
    int channels;  // 1; or 3 or 4 bytes of a colour, and the volumes then count whole voxels
    Kernel kernel;
    double pull[3][4];  // target voxel to source voxel
    double low[3];      // a sample is inside from low to high, both included
    double high[3];
    Edge edge;
    bool planar;   // source coordinates on axis 2 are whole, so that axis needs one tap
    bool single;   // compute in float32
    double least;  // results are limited to [least, most]; whole numbers for an integer target
    double most;
    bool has_nan;       // linear only: a voxel of no weight must not count
    double magnitude;   // of the source's values; bounds the error of float32 for an integer target
    double tie_margin;  // label scores this close count as equal
    const void* fill;   // one element of the target's type
    int threads;
    // The arrays may be windows of larger ones, which `pull`, `low` and `high` count in. A block's coordinates
    // then round exactly as the whole's do.
    Index source_start[3];
    Index target_start[3];
    Route route;             // if it has legs, it places the samples, and `pull` is only near it
    const double* given[3];  // if not null, the route starts from these points, and the target is one row
};

// As `AxisTable` in tables.py.
struct AxisTable {
    Index start;  // the first sample that is inside
    Index count;
    int taps;
    const Index* first;     // for each sample, where its taps begin in `voxels`
    const double* weights;  // a row for each tap
    const Index* voxels;
    Index voxel_count;
    int source_axis;
    // For an area, as in `Overlaps` in area.py; otherwise null.
    const double* cover;
    const Index* centre;
};

// As `Boxes` in area.py.
struct Boxes {
    double pull[3][4];
    double sides[3];
    Index most_samples[3];
    double samples_per_voxel;  // along each edge of a box, for each source voxel of its length
    double negligible;         // of a box or a voxel: no more than round-off
};

// One volume for each class, as they lie in memory: no axis need be contiguous.
struct Scores {
    Volume first;
    bool is_half;  // float16, which `first` has as 16 unsigned bits
    Index count;
    Index stride;
};

struct Prefilter {
    Volume source;
    Volume target;  // float32 or float64
    int degree;
    bool planar;       // leave axis 2 unfiltered
    bool half_sample;  // reflect about the edge voxel's outer face, not about its centre
    int threads;
};

struct Range {
    double least;
    double most;
    bool finite;
};

struct Loops {
    Index (*sample)(const Job&);  // returns how many samples fell inside
    Index (*sample_aligned)(const Job&, const AxisTable (&)[3]);
    Index (*sample_aligned_spline)(const Job&, const AxisTable (&)[3], const Volume& planes, int degree);
    void (*prefilter)(const Prefilter&);
    Range (*range)(const Volume&, int threads);
    void (*follow)(const Route&, double* points, Index count, int threads);  // rows of x, y and z, in place
    // With the kernel `label` these give the majority, and with any other the mean.
    Index (*area_aligned)(const Job&, const AxisTable (&)[3]);
    Index (*area_subsampled)(const Job&, const Boxes&);
    Index (*argmax_aligned)(const Job&, const Scores&, const AxisTable (&)[3]);
    Index (*argmax_along_route)(const Job&, const Scores&);
    void (*resize_slices)(const Job&, const AxisTable (&)[3], int degree, Index margin);
};

// Calls task(context, i) once for each i below count, on up to `threads` threads.
void run_tasks(Index count, int threads, void (*task)(void*, Index), void* context);
[[noreturn]] void unsupported(const char* what);
