"""The DICOM targets of fuzz.py: seeds, a mutation of whole elements, and what is done with each input."""

import io
import re
from contextlib import suppress
from pathlib import Path

import dicom_inputs as build
import numpy as np
import pydicom

import mipaffine as ma
from mipaffine.jobs.files.info import describe

GRID, VOXELS = build.placed((1.5, 2, 3), (-10, 20, -30), build.OBLIQUE), build.noise((4, 4, 3))
SLICES = build.series(VOXELS, GRID)
WORDS = (
    "MOSAIC VFRAME LOCALIZER SEG RTDOSE PT RGB FRACTIONAL LABELMAP POINT OPEN_PLANAR 1e-9 -3 2 65535 1e30 0.5".split()
)
REPRESENTATIONS = b"AT CS DA DS FD FL IS LO LT PN SH SS UI UL US".split()
EXTRAS = """NumberOfFrames SpacingBetweenSlices FrameTime SliceVector ContourSlabThickness ContourOffsetVector
    ROIVolume TemporalPositionIdentifier TriggerTime SpecificCharacterSet MaximumFractionalValue WindowCenter
    SeriesType DiffusionBValue DoseGridScaling""".split()


def seeds(target, folder):
    build.save(SLICES, folder / "ct")
    build.save(SLICES[1:], folder / "rest")
    build.save(diffusion_seeds()[:1], folder / "volumes")
    if target == "structures":
        rings = [*build.box(GRID, (0, 4), (0, 4), range(3)), build.outline(GRID, (1, 2), (1, 3), 1)]
        datasets = [build.structure_set({"A": rings, "B": rings[:1], "C": []}, SLICES)]
    else:
        datasets = [
            SLICES[0],
            *build.series(VOXELS[:, :, :1], GRID, "PT"),
            build.enhanced(build.noise((4, 4, 2, 2)), GRID),
            build.mosaic(VOXELS, GRID),
            *diffusion_seeds(),
            build.dose(VOXELS, GRID, 0.1),
            build.segmentation((VOXELS % 3).astype(np.uint8), GRID, SLICES),
            build.registration({build.FRAME: [np.eye(4)], build.OTHER_FRAME: [np.diag([1, -1, -1, 1])]}),
            pydicom.dcmread(Path(pydicom.__file__).parent / "data" / "test_files" / "SC_rgb_small_odd.dcm"),
        ]
    syntaxes = pydicom.uid.ImplicitVRLittleEndian, pydicom.uid.ExplicitVRLittleEndian
    return [b"\0" + build.save(each, folder / "seed", syntax).read_bytes() for each in datasets for syntax in syntaxes]


def diffusion_seeds():
    """Files with each maker's private elements."""
    makers = (build.siemens_gradient, build.ge_gradient, build.early_philips_gradient, build.canon_gradient)
    siemens, ge, philips, canon = datasets = [
        build.series(VOXELS, GRID, "MR", InstanceNumber=n + 1)[0] for n in range(4)
    ]
    for store, dataset in zip(makers, datasets, strict=True):
        store(dataset, 1000, (0.6, 0.0, 0.8))
    build.private(ge, 0x0019, "GEMS_ACQU_01", {0x9C: ("LO", "epiRT epi_pepolar"), 0xB3: ("DS", 2)})
    build.private(ge, 0x0043, "GEMS_PARM_01", {0x7C: ("FL", 3)})
    build.private(philips, 0x2005, "Philips MR Imaging DD 005", {0x29: ("CS", "LABEL")})
    build.private(philips, 0x2005, "Philips MR Imaging DD 006", {0x96: ("IS", 2)})
    canon.ImageComments = "b=1000(0.6,0,0.8)"
    grid = build.united_imaging_grid(VOXELS, GRID)
    build.united_imaging_gradient(grid, 1000, (0.6, 0.0, 0.8))
    return [siemens, ge, philips, canon, grid]


def with_another_element(data, rng, tokens):
    """One element, at any depth, is removed, added or given another value or representation."""
    stated = list(re.finditer(b"|".join(REPRESENTATIONS), data))
    if stated and rng.random() < 0.25:
        start, end = rng.choice(stated).span()
        return data[:start] + rng.choice(REPRESENTATIONS) + data[end:]
    with suppress(Exception):
        dataset, parents = pydicom.dcmread(io.BytesIO(data[1:]), force=True), []
        dataset.walk(lambda parent, element: parents.append((parent, element)))
        parent, element = rng.choice(parents)
        if (way := rng.random()) < 0.2:
            del parent[element.tag]
        elif element.VR == "SQ":
            element.value = list(element.value)[rng.randrange(2) :] * rng.randrange(3)
        elif element.VR == "US":
            element.value = rng.choice([0, 1, 2, 3, 8, 32, 64, 65535, None])
        else:
            tag = pydicom.tag.Tag(rng.choice(EXTRAS)) if way > 0.8 else element.tag
            parts = [str(part) for part in (element.value if element.VM > 1 else [element.value])]
            parts[rng.randrange(len(parts))] = rng.choice([*tokens, *WORDS, ""])
            value = "\\".join(parts).encode()
            value += b" " * (len(value) % 2)
            representation = element.VR if tag.is_private else pydicom.datadict.dictionary_VR(tag)
            parent[tag] = pydicom.dataelem.RawDataElement(
                tag, representation, len(value), value, 0, *dataset.original_encoding
            )
        dataset.save_as(buffer := io.BytesIO())
        return data[:1] + buffer.getvalue()
    return data


def attempt(target, folder, choice, data):
    beside = ("", "rest", "volumes")[choice % 3] if target == "dicom" else ""
    path = folder / beside / "case.dcm"
    path.write_bytes(data)
    source = path.parent if beside else path
    jobs = [
        lambda: describe(source),
        lambda: ma.resample_file(source, folder / "out", rotate=(1, 2, 3), shape=(3, 3, 3), to="dicom", force=True),
        lambda: ma.resample_file(source, folder / "out.nii", shape=(3, 3, 3), force=True),
        lambda: ma.save_voi(ma.Voi([[[0, 0, 0], [5, 0, 0], [0, 5, 0]]]), folder / "out.dcm", source, force=True),
        lambda: ma.resample(folder / "ct", f"inv:{path}"),
    ]
    if target == "structures":
        jobs[1:] = [
            lambda: ma.voi_mask(ma.load_vois(path), folder / "ct", fill_gaps=choice % 2),
            lambda: ma.transform_voi_file(
                path, folder / "out.dcm", image=folder / "ct", zoom=(1, 1, 1 + choice % 2), force=True
            ),
        ]
    for job in jobs:
        with suppress(ma.MipaffineError):
            job()
