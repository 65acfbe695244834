"""What to say of a wrong keyword. Saying nothing is better than a hint that leads to another result."""

from collections.abc import Collection
from itertools import zip_longest
from typing import NamedTuple

_SHORTEST_GUESS = 3  # letters
_SHORTEST_WITH_A_WRONG_LETTER = 5  # below it, one letter makes another word: fill and file, grad and grid


class _Habit(NamedTuple):
    """The keywords of SciPy, SimpleITK, nibabel, nilearn, ANTsPy, MONAI or TorchIO for one thing."""

    words: str
    needs: str
    """The keywords that one of our functions must have for the hint to be true of it."""
    advice: str = ""
    """Without any, the first of `needs` means just the same."""


# The first that applies is used. Case and underscores do not count.
_HABITS = (
    # Images
    _Habit("img input moving moving_image source source_img from_img array in_file", "image interp"),
    _Habit("img", "image"),
    _Habit("image img", "mask label"),
    _Habit("like reference ref template", "image fill_rule"),
    _Habit("source src moving_image", "moving"),
    _Habit("like ref fixed fixed_image target reference_image", "reference"),
    _Habit("reference ref fixed fixed_image target_img reference_image template to_vox_map", "like"),
    _Habit("target", "like spacing", "For a reference image, use like=. For a voxel size, use spacing=."),
    _Habit("target", "like"),
    _Habit("bg_img background underlay reference ref fixed like", "over"),
    _Habit("affine", "image", "To give an array its position, pass nibabel.Nifti1Image(array, affine) as the image."),
    _Habit("affine", "mask label", "To give an array its position, pass nibabel.Nifti1Image(array, affine)."),
    # Transforms
    _Habit("matrix affine", "transform format"),
    _Habit("transform affine", "matrix"),
    _Habit(
        "matrix offset",
        "transform interp",
        "SciPy's matrix and offset take the output to the input, and transform= goes the other way. "
        "mipaffine.ndimage.affine_transform takes SciPy's arguments.",
    ),
    _Habit("matrix", "transform"),
    _Habit(
        "transformlist transforms",
        "transform",
        "transform= takes a list in the order in which the image moves, which is the reverse of ANTs' order.",
    ),
    _Habit("invert inverse inv", "format", "To invert a transform, call its .inv()."),
    _Habit(
        "invert inverse inv whichtoinvert",
        "transform",
        'To invert a transform, put inv: before its file\'s name, as in "inv:reg.mat", or call its .inv().',
    ),
    _Habit("invert inverse inv", "self points", "To invert a transform, call its .inv()."),
    _Habit(
        "flip mirror flip_axis",
        "zoom orientation",
        "To mirror left and right, use zoom=(-1, 1, 1). To store the voxels in another order, use orientation=.",
    ),
    _Habit("flip mirror flip_axis", "zoom", "To mirror left and right, use zoom=(-1, 1, 1)."),
    _Habit("rotation angle angles degrees", "rotate", "Did you mean 'rotate'? It takes degrees about x, y and z."),
    _Habit("angle angles x y z", "self degrees", "Give the angles in order, as in rotate(x, y, z)."),
    _Habit("radians", "degrees", "For radians, give degrees=False."),
    _Habit("translation shift", "translate", "Did you mean 'translate'? It takes millimetres."),
    _Habit(
        "scale scales scaling zooms",
        "zoom spacing",
        "For another voxel size, use spacing=. To enlarge what the image shows, on the same grid, use zoom=.",
    ),
    _Habit("scale scales scaling", "zoom"),
    _Habit("shear", "skew", "Did you mean 'skew'? It takes MIPAV's factors, which TransMatrix.skew explains."),
    _Habit("scale scaling", "model", 'To fit one zoom as well, give model="similarity".'),
    _Habit("transform_type", "model"),
    _Habit("reflection mirror", "allow_mirror"),
    _Habit("closed is_closed", "points kind", 'A closed curve is kind="contour", and an open one is kind="polyline".'),
    # Grids
    _Habit("voxel_size voxel_sizes pixdim output_spacing new_spacing target_spacing resolution", "spacing"),
    _Habit(
        "output_shape out_shape new_shape target_shape spatial_size roi_size",
        "shape size",
        "shape= divides the field of view into so many voxels, and size= crops or pads to so many.",
    ),
    _Habit(
        "target_affine dst_affine output_origin output_direction",
        "like interp",
        "To state the output's grid, use like=(shape, affine), with a 4x4 affine in RAS.",
    ),
    _Habit("padding pad_width", "margin", "To pad, use margin= in millimetres, or size= for the number of voxels."),
    _Habit("axcodes", "orientation"),
    # Values
    _Habit("interpolation interpolator image_interpolation kernel", "interp"),
    _Habit("order", "interp", 'For the orders 0, 1 and 3, use interp="nearest", "linear" and "bspline3".'),
    _Habit("label labels is_label is_seg label_interpolation", "interp", 'For a label map, use interp="label".'),
    _Habit(
        "mode",
        "fill interp",
        "For the value outside the image, use fill=; mipaffine.ndimage has SciPy's other modes. "
        "For the interpolation, use interp=.",
    ),
    _Habit(
        "padding_mode boundary",
        "fill",
        "For the value outside the image, use fill=; mipaffine.ndimage has SciPy's other modes.",
    ),
    _Habit("cval fill_value default_value default_pixel_value default_pad_value constant_values", "fill"),
    _Habit("output_pixel_type output_dtype out_dtype", "dtype"),
    _Habit("anti_aliasing", "antialias"),
    # Pictures
    _Habit("vmin vmax clim threshold", "window", "For the range of values that is drawn, use window=(low, high)."),
    _Habit("colormap colourmap", "cmap"),
    _Habit("cut_coords", "at"),
    _Habit("title", "titles", "titles= takes a list, with one for each image."),
    _Habit("output output_file filename", "titles", "To write the picture, call savefig on the figure."),
    # Files and running
    _Habit("out out_file output_file output_path", "output"),
    _Habit("output", "interp", "To write a file, use resample_file. For the result's type, use dtype=."),
    _Habit("out_file output_file output_path", "interp", "To write a file, use resample_file."),
    _Habit("filename fname", "path output", "path= is the file to read, and output= the one to write."),
    _Habit("filename fname", "path"),
    _Habit("output", "path transform format"),
    _Habit("fmt to", "format"),
    _Habit("overwrite clobber", "force"),
    _Habit("n_jobs workers num_workers", "jobs"),
    _Habit("n_jobs workers num_threads nthreads number_of_threads", "threads"),
)


def hint_for(name: str, known: Collection[str]) -> str:
    """A sentence or two for a function whose keywords are `known`, or nothing."""
    word = _plain(name)
    for habit in _HABITS:
        needs = habit.needs.split()
        if word in _plain(habit.words).split() and all(keyword in known for keyword in needs):
            return habit.advice or f"Did you mean {needs[0]!r}?"
    for keyword in known:
        if keyword not in ("self", "cls") and _is_typo(word, _plain(keyword)):
            return f"Did you mean {keyword!r}?"
    return "The options of resample_file, for all rows, go in defaults={...}." if "defaults" in known else ""


def _plain(words: str) -> str:
    return words.lower().replace("_", "")


def _is_typo(typed: str, meant: str) -> bool:
    """One slip after the first letter: two letters swapped, or one left out, added or wrong."""
    if typed == meant:
        return True
    start = next(place for place, (first, second) in enumerate(zip_longest(typed, meant)) if first != second)
    if start == 0 or len(meant) < _SHORTEST_GUESS:
        return False
    typed_rest = typed[start:]
    meant_rest = meant[start:]
    is_swapped = typed_rest == meant_rest[:2][::-1] + meant_rest[2:]
    is_left_out_or_added = typed_rest == meant_rest[1:] or typed_rest[1:] == meant_rest
    is_wrong = typed_rest[1:] == meant_rest[1:] and len(meant) >= _SHORTEST_WITH_A_WRONG_LETTER
    return is_swapped or is_left_out_or_added or is_wrong
