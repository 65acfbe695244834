// Python bindings. native_engine.py is the only caller; the checks here keep its mistakes out of memory.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <cmath>
#include <cstring>
#include <stdexcept>

#include "job.h"
#include "kernels.h"
#include "processor.h"

namespace nb = nanobind;
using namespace nb::literals;

extern const Loops baseline_loops;
extern const Loops avx2_loops;

void unsupported(const char* what) { throw std::invalid_argument(std::string("unsupported ") + what); }

namespace {

using Source = nb::ndarray<nb::ro, nb::ndim<3>, nb::device::cpu>;
using Target = nb::ndarray<nb::ndim<3>, nb::device::cpu>;
template <class T> using Row = nb::ndarray<const T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Pair = std::array<double, 2>;
using Triple = std::array<double, 3>;
using Linear = std::array<Triple, 3>;
using Affine = std::array<std::array<double, 4>, 3>;

bool has_avx2() {
#ifdef HAVE_AVX2_LOOPS
    static const bool answer = processor_runs_avx2_and_fma();
    return answer;
#else
    return false;
#endif
}

const Loops& loops_for(const std::string& instructions) {
#ifdef HAVE_AVX2_LOOPS
    if (instructions == "avx2" && has_avx2()) return avx2_loops;
#endif
    if (instructions != "baseline") unsupported("instruction set");
    return baseline_loops;
}

Type type_of(nb::dlpack::dtype dtype) {
    const nb::dlpack::dtype in_enum_order[] = {
        nb::dtype<uint8_t>(), nb::dtype<int8_t>(),   nb::dtype<uint16_t>(), nb::dtype<int16_t>(), nb::dtype<uint32_t>(),
        nb::dtype<int32_t>(), nb::dtype<uint64_t>(), nb::dtype<int64_t>(),  nb::dtype<float>(),   nb::dtype<double>()};
    for (int i = 0; i <= int(Type::f64); ++i) {
        if (dtype == in_enum_order[i]) return Type(i);
    }
    unsupported("element type");
}

template <class Array> Volume volume_of(const Array& array) {
    Volume volume{const_cast<void*>(static_cast<const void*>(array.data())), type_of(array.dtype()), {}, {}};
    for (int axis = 0; axis < 3; ++axis) {
        volume.shape[axis] = Index(array.shape(axis));
        volume.stride[axis] = array.shape(axis) > 1 ? array.stride(axis) : 1;
    }
    if (array.size() == 0 || volume.stride[0] != 1) unsupported("memory layout");
    return volume;
}

Leg matrix_leg(const Affine& matrix) {
    Leg leg{};
    std::memcpy(leg.forward.matrix, &matrix, sizeof matrix);
    return leg;
}

// The leg points into `values`, which the caller keeps.
Leg deformation_leg(const Affine& matrix, nb::ndarray<const float, nb::shape<-1, -1, -1, 3>, nb::device::cpu> values,
                    int order, const Affine& to_index, const Linear& gain, const Linear& slope, const Triple& low,
                    const Triple& high, Beyond beyond) {
    Leg leg = matrix_leg(matrix);
    Deformation& field = leg.forward;
    if (order != 0 && order != 1 && order != 3) unsupported("order");
    field.values = values.data();
    field.order = order;
    field.beyond = beyond;
    field.stride[3] = values.stride(3);
    for (int axis = 0; axis < 3; ++axis) {
        field.shape[axis] = Index(values.shape(axis));
        field.stride[axis] = values.stride(axis);
        field.low[axis] = low[axis];
        field.high[axis] = high[axis];
        if (field.shape[axis] < (order == 3 ? 4 : 1)) unsupported("shape of a field");
    }
    std::memcpy(field.to_index, &to_index, sizeof to_index);
    std::memcpy(field.gain, &gain, sizeof gain);
    std::memcpy(field.slope, &slope, sizeof slope);
    return leg;
}

Leg inverse_leg(Leg leg, const Leg& guide, const Affine& start, const Affine& unmoved) {
    if (!guide.forward.values) unsupported("guide");
    leg.inverse = true;
    leg.guide = guide.forward;
    std::memcpy(leg.start, &start, sizeof start);
    std::memcpy(leg.unmoved, &unmoved, sizeof unmoved);
    return leg;
}

void follow(const std::string& instructions, const std::vector<Leg>& route,
            nb::ndarray<double, nb::shape<3, -1>, nb::c_contig, nb::device::cpu> points, int threads) {
    const Loops& loops = loops_for(instructions);
    const nb::gil_scoped_release release;
    loops.follow({route.data(), int(route.size())}, points.data(), Index(points.shape(1)), threads);
}

Volume in_voxels(Volume bytes, int channels) {
    if (bytes.type != Type::u8 || channels < 3 || channels > 4 || bytes.shape[0] % channels) unsupported("colours");
    bytes.shape[0] /= channels;
    for (int axis = 1; axis < 3; ++axis) {
        if (bytes.shape[axis] == 1) continue;
        if (bytes.stride[axis] % channels) unsupported("memory layout");
        bytes.stride[axis] /= channels;
    }
    return bytes;
}

Job job_for(const Source& source, const Target& target, const Source& fill, Kernel kernel, bool single,
            const Pair& limits, int threads) {
    Job job{};
    job.source = volume_of(source);
    job.target = volume_of(target);
    job.fill = fill.data();
    job.kernel = kernel;
    job.single = single;
    job.least = limits[0];
    job.most = limits[1];
    job.threads = threads;
    if (volume_of(fill).type != job.target.type) unsupported("fill type");
    // Colours come as rows of bytes, and the fill as one voxel of them.
    job.channels = int(fill.shape(0));
    if (job.channels > 1) {
        job.source = in_voxels(job.source, job.channels);
        job.target = in_voxels(job.target, job.channels);
    }
    return job;
}

Index sample(const std::string& instructions, Source source, Target target, Source fill, Kernel kernel, bool single,
             const Pair& limits, int threads, const Affine& pull, const Triple& low, const Triple& high, Edge edge,
             bool planar, bool has_nan, double magnitude, double tie_margin, const Triple& source_start,
             const Triple& target_start, const std::vector<Leg>& route, const std::vector<Row<double>>& given) {
    Job job = job_for(source, target, fill, kernel, single, limits, threads);
    job.edge = edge;
    job.planar = planar;
    job.has_nan = has_nan;
    job.magnitude = magnitude;
    job.tie_margin = tie_margin;
    job.route = {route.data(), int(route.size())};
    for (size_t axis = 0; axis < 3; ++axis) {
        if (!std::isfinite(low[axis]) || !std::isfinite(high[axis])) unsupported("unbounded border");
        job.low[axis] = low[axis];
        job.high[axis] = high[axis];
        job.source_start[axis] = Index(source_start[axis]);
        job.target_start[axis] = Index(target_start[axis]);
        for (int column = 0; column < 4; ++column) job.pull[axis][column] = pull[axis][column];
        if (axis >= given.size()) continue;
        if (route.empty() || Index(given[axis].size()) != job.target.shape[0]) unsupported("count of points");
        job.given[axis] = given[axis].data();
    }
    const Loops& loops = loops_for(instructions);
    const nb::gil_scoped_release release;
    return loops.sample(job);
}

using Table = std::tuple<int, Index, Row<Index>, nb::ndarray<const double, nb::ndim<2>, nb::c_contig>, Row<Index>>;

void read_tables(const Job& job, const std::array<Table, 3>& tables, AxisTable (&axes)[3]) {
    if (job.channels > 1) unsupported("tables for colours");
    for (int axis = 0; axis < 3; ++axis) {
        const auto& [from, start, first, weights, voxels] = tables[axis];
        const AxisTable& table = axes[axis] = {start,
                                               Index(first.size()),
                                               int(weights.shape(0)),
                                               first.data(),
                                               weights.data(),
                                               voxels.data(),
                                               Index(voxels.size()),
                                               from,
                                               nullptr,
                                               nullptr};
        bool fits = (from == axis || (job.kernel == Kernel::nearest && from >= 0 && from < 3)) && start >= 0 &&
                    start + table.count <= job.target.shape[axis] && weights.shape(1) == first.size() && table.taps > 0;
        for (Index i = 0; i < table.count; ++i)
            fits &= table.first[i] >= 0 && table.first[i] + table.taps <= table.voxel_count;
        for (Index i = 0; fits && i < table.voxel_count; ++i)
            fits = table.voxels[i] >= 0 && table.voxels[i] < job.source.shape[from];
        if (!fits) unsupported("table");
    }
}

Index sample_aligned(const std::string& instructions, Source source, Target target, Source fill, Kernel kernel,
                     bool single, const Pair& limits, int threads, const std::array<Table, 3>& tables) {
    const Job job = job_for(source, target, fill, kernel, single, limits, threads);
    AxisTable axes[3];
    read_tables(job, tables, axes);
    const Loops& loops = loops_for(instructions);
    const nb::gil_scoped_release release;
    return loops.sample_aligned(job, axes);
}

Index sample_aligned_spline(const std::string& instructions, Source source, Target target, Source fill, Kernel kernel,
                            bool single, const Pair& limits, int threads, const std::array<Table, 3>& tables,
                            Target planes, int degree) {
    const Job job = job_for(source, target, fill, kernel, single, limits, threads);
    AxisTable axes[3];
    read_tables(job, tables, axes);
    const Volume room = volume_of(planes);
    if (kernel == Kernel::nearest || room.shape[0] != axes[0].count || room.shape[1] != axes[1].count ||
        room.shape[2] != job.source.shape[2])
        unsupported("shape of the planes");
    const Loops& loops = loops_for(instructions);
    const nb::gil_scoped_release release;
    return loops.sample_aligned_spline(job, axes, room, degree);
}

void resize_slices(const std::string& instructions, Source source, Target target, Source fill, Kernel kernel,
                   bool single, const Pair& limits, int threads, const std::array<Table, 3>& tables, int degree,
                   Index margin) {
    const Job job = job_for(source, target, fill, kernel, single, limits, threads);
    if (kernel == Kernel::nearest || margin < 0) unsupported("kernel or margin");
    Job padded = job;
    for (int axis = 0; axis < 2; ++axis) padded.source.shape[axis] += 2 * margin;
    AxisTable axes[3];
    read_tables(padded, tables, axes);
    for (int axis = 0; axis < 3; ++axis) {
        if (axes[axis].count != job.target.shape[axis]) unsupported("samples outside");
    }
    const Loops& loops = loops_for(instructions);
    const nb::gil_scoped_release release;
    loops.resize_slices(job, axes, degree, margin);
}

Index area_aligned(const std::string& instructions, Source source, Target target, Source fill, Kernel kernel,
                   bool single, const Pair& limits, int threads, const std::array<Table, 3>& tables,
                   const std::array<Row<double>, 3>& covers, const std::array<Row<Index>, 3>& centres,
                   double tie_margin) {
    Job job = job_for(source, target, fill, kernel, single, limits, threads);
    job.tie_margin = tie_margin;
    if (kernel == Kernel::nearest) unsupported("kernel");
    AxisTable axes[3];
    read_tables(job, tables, axes);
    for (int axis = 0; axis < 3; ++axis) {
        AxisTable& table = axes[axis];
        table.cover = covers[axis].data();
        table.centre = centres[axis].data();
        bool fits = Index(covers[axis].size()) == table.count && Index(centres[axis].size()) == table.count;
        for (Index i = 0; fits && i < table.voxel_count; ++i) fits = table.voxels[i] == table.voxels[0] + i;
        for (Index i = 0; fits && i < table.count; ++i) fits = table.centre[i] < job.source.shape[axis];
        if (!fits) unsupported("table");
    }
    const Loops& loops = loops_for(instructions);
    const nb::gil_scoped_release release;
    return loops.area_aligned(job, axes);
}

Index area_subsampled(const std::string& instructions, Source source, Target target, Source fill, Kernel kernel,
                      bool single, const Pair& limits, int threads, const Affine& pull, const Triple& sides,
                      const Triple& most_samples, double negligible, double tie_margin, const Triple& source_start,
                      const Triple& target_start, const std::vector<Leg>& route, double samples_per_voxel) {
    Job job = job_for(source, target, fill, kernel, single, limits, threads);
    if (job.channels > 1) unsupported("areas of colours");
    job.tie_margin = tie_margin;
    job.route = {route.data(), int(route.size())};
    Boxes boxes{};
    std::memcpy(boxes.pull, &pull, sizeof pull);
    boxes.samples_per_voxel = samples_per_voxel;
    boxes.negligible = negligible;
    for (int axis = 0; axis < 3; ++axis) {
        boxes.sides[axis] = sides[axis];
        boxes.most_samples[axis] = Index(most_samples[axis]);
        job.source_start[axis] = Index(source_start[axis]);
        job.target_start[axis] = Index(target_start[axis]);
    }
    const Loops& loops = loops_for(instructions);
    const nb::gil_scoped_release release;
    return loops.area_subsampled(job, boxes);
}

using ScoreArray = nb::ndarray<nb::ro, nb::ndim<4>, nb::device::cpu>;

Scores scores_of(const ScoreArray& array, bool is_half) {
    Scores scores{{const_cast<void*>(array.data()), type_of(array.dtype()), {}, {}},
                  is_half,
                  Index(array.shape(3)),
                  array.stride(3)};
    for (int axis = 0; axis < 3; ++axis) {
        scores.first.shape[axis] = Index(array.shape(axis));
        scores.first.stride[axis] = array.stride(axis);
    }
    if (array.size() == 0 || scores.count > 1 << 24 || (is_half && scores.first.type != Type::u16))
        unsupported("scores");
    return scores;
}

Index argmax_aligned(const std::string& instructions, ScoreArray array, bool is_half, Target target, Source fill,
                     int threads, const std::array<Table, 3>& tables) {
    const Scores scores = scores_of(array, is_half);
    Job job = job_for(fill, target, fill, Kernel::linear, false, {}, threads);
    job.source = scores.first;
    AxisTable axes[3];
    read_tables(job, tables, axes);
    for (const AxisTable& table : axes) {
        if (table.taps > 2) unsupported("kernel for scores");
    }
    const Loops& loops = loops_for(instructions);
    const nb::gil_scoped_release release;
    return loops.argmax_aligned(job, scores, axes);
}

Index argmax_along_route(const std::string& instructions, ScoreArray array, bool is_half, Target target, Source fill,
                         int threads, Kernel kernel, const Triple& low, const Triple& high,
                         const std::vector<Leg>& route, const std::optional<Source>& winners) {
    const Scores scores = scores_of(array, is_half);
    Job job = job_for(fill, target, fill, kernel, false, {}, threads);
    job.source = winners ? volume_of(*winners) : Volume{};
    job.route = {route.data(), int(route.size())};
    for (int axis = 0; axis < 3; ++axis) {
        if (winners && job.source.shape[axis] != scores.first.shape[axis]) unsupported("shape of the winners");
        job.low[axis] = low[axis];
        job.high[axis] = high[axis];
    }
    const Loops& loops = loops_for(instructions);
    const nb::gil_scoped_release release;
    return loops.argmax_along_route(job, scores);
}

void prefilter(const std::string& instructions, Source source, Target target, int degree, bool planar, bool half_sample,
               int threads) {
    const Prefilter job{volume_of(source), volume_of(target), degree, planar, half_sample, threads};
    for (int axis = 0; axis < 3; ++axis) {
        if (job.source.shape[axis] != job.target.shape[axis]) unsupported("coefficient shape");
    }
    const Loops& loops = loops_for(instructions);
    const nb::gil_scoped_release release;
    loops.prefilter(job);
}

std::tuple<double, double, bool> value_range(const std::string& instructions, Source source, int threads) {
    const Volume volume = volume_of(source);
    const Loops& loops = loops_for(instructions);
    const nb::gil_scoped_release release;
    const Range range = loops.range(volume, threads);
    return {range.least, range.most, range.finite};
}

std::vector<std::string> instruction_sets() {
    if (has_avx2()) return {"avx2", "baseline"};
    return {"baseline"};
}

}  // namespace

NB_MODULE(_mipaffine_native, module) {
    nb::enum_<Kernel>(module, "Kernel")
        .value("nearest", Kernel::nearest)
        .value("label", Kernel::label)
#define ROW(name, Weights) .value(#name, Kernel::name)
        .value("linear", Kernel::linear) WIDE_KERNELS(ROW);
#undef ROW
    nb::enum_<Beyond>(module, "Beyond")
        .value("undefined", Beyond::undefined)
        .value("unmoved", Beyond::unmoved)
        .value("continued", Beyond::continued);
    nb::class_<Leg>(module, "Leg");
    module.def("matrix_leg", matrix_leg);
    module.def("deformation_leg", deformation_leg, "matrix"_a, "values"_a.noconvert(), "order"_a, "to_index"_a,
               "gain"_a, "slope"_a, "low"_a, "high"_a, "beyond"_a);
    module.def("inverse_leg", inverse_leg);
    module.def("follow", follow, "instructions"_a, "route"_a, "points"_a.noconvert(), "threads"_a);
    module.def("instruction_sets", instruction_sets, "Those that this processor runs, fastest first.");
    nb::enum_<Edge>(module, "Edge")
        .value("nearest", Edge::nearest)
        .value("mirror", Edge::mirror)
        .value("reflect", Edge::reflect);
    module.def("sample", sample, "instructions"_a, "source"_a.noconvert(), "target"_a.noconvert(), "fill"_a.noconvert(),
               "kernel"_a, "single"_a, "limits"_a, "threads"_a, "pull"_a, "low"_a, "high"_a, "edge"_a, "planar"_a,
               "has_nan"_a, "magnitude"_a, "tie_margin"_a, "source_start"_a, "target_start"_a, "route"_a,
               "given"_a.noconvert());
    module.def("sample_aligned", sample_aligned, "instructions"_a, "source"_a.noconvert(), "target"_a.noconvert(),
               "fill"_a.noconvert(), "kernel"_a, "single"_a, "limits"_a, "threads"_a, "tables"_a.noconvert());
    module.def("sample_aligned_spline", sample_aligned_spline, "instructions"_a, "source"_a.noconvert(),
               "target"_a.noconvert(), "fill"_a.noconvert(), "kernel"_a, "single"_a, "limits"_a, "threads"_a,
               "tables"_a.noconvert(), "planes"_a.noconvert(), "degree"_a);
    module.def("resize_slices", resize_slices, "instructions"_a, "source"_a.noconvert(), "target"_a.noconvert(),
               "fill"_a.noconvert(), "kernel"_a, "single"_a, "limits"_a, "threads"_a, "tables"_a.noconvert(),
               "degree"_a, "margin"_a);
    module.def("area_aligned", area_aligned, "instructions"_a, "source"_a.noconvert(), "target"_a.noconvert(),
               "fill"_a.noconvert(), "kernel"_a, "single"_a, "limits"_a, "threads"_a, "tables"_a.noconvert(),
               "covers"_a.noconvert(), "centres"_a.noconvert(), "tie_margin"_a);
    module.def("area_subsampled", area_subsampled, "instructions"_a, "source"_a.noconvert(), "target"_a.noconvert(),
               "fill"_a.noconvert(), "kernel"_a, "single"_a, "limits"_a, "threads"_a, "pull"_a, "sides"_a,
               "most_samples"_a, "negligible"_a, "tie_margin"_a, "source_start"_a, "target_start"_a, "route"_a,
               "samples_per_voxel"_a);
    module.def("argmax_aligned", argmax_aligned, "instructions"_a, "scores"_a.noconvert(), "is_half"_a,
               "target"_a.noconvert(), "fill"_a.noconvert(), "threads"_a, "tables"_a.noconvert());
    module.def("argmax_along_route", argmax_along_route, "instructions"_a, "scores"_a.noconvert(), "is_half"_a,
               "target"_a.noconvert(), "fill"_a.noconvert(), "threads"_a, "kernel"_a, "low"_a, "high"_a, "route"_a,
               "winners"_a.noconvert().none());
    module.def("prefilter", prefilter, "instructions"_a, "source"_a.noconvert(), "target"_a.noconvert(), "degree"_a,
               "planar"_a, "half_sample"_a, "threads"_a);
    module.def("value_range", value_range, "instructions"_a, "source"_a.noconvert(), "threads"_a);
}
