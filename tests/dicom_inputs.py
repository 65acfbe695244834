"""Small synthetic DICOM objects of a made-up patient, and the checks that the DICOM tests share.

Arrays are indexed [column, row, slice]. An `affine` takes those indices to DICOM's LPS millimetres.
The builders return pydicom datasets, so that a test can alter them before `save` writes them.
"""

import struct

import helpers
import nibabel as nib
import numpy as np
from helpers import attempt, tool
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset
from pydicom.tag import Tag

STUDY, FRAME, OTHER_FRAME = "2.25.1001", "2.25.2001", "2.25.2002"
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])

# The directions of the column, row and slice indices, one to a line.
AXIAL = np.eye(3)
PRONE = np.array([[-1.0, 0, 0], [0, -1, 0], [0, 0, 1]])
FEET_FIRST = np.array([[-1.0, 0, 0], [0, 1, 0], [0, 0, -1]])
CORONAL = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])
SAGITTAL = np.array([[0.0, 1, 0], [0, 0, -1], [-1, 0, 0]])
OBLIQUE = np.array([[0.96, 0.28, 0], [-0.224, 0.768, 0.6], [0.168, -0.576, 0.8]])

_CLASSES = {"CT": uid.CTImageStorage, "MR": uid.MRImageStorage, "PT": uid.PositronEmissionTomographyImageStorage}
_ACQUISITIONS = {
    "CT": {"RescaleSlope": 1, "RescaleIntercept": 0, "KVP": 120, "AcquisitionNumber": 1},
    "PT": {"RescaleSlope": 1, "RescaleIntercept": 0, "Units": "BQML"},
    "MR": {
        "ScanningSequence": "GR",
        "SequenceVariant": "NONE",
        "ScanOptions": "",
        "MRAcquisitionType": "2D",
        "RepetitionTime": 2000,
        "EchoTime": 30,
        "EchoTrainLength": 1,
    },
}


# Geometry and voxels


def placed(spacing, origin, axes=AXIAL):
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = axes.T * spacing, origin
    return affine


def centres(shape, affine, levels=None):
    """Each voxel's LPS position, on the last axis. `levels` are the slices' indices, whole or not."""
    levels = np.arange(shape[2]) if levels is None else levels
    indices = np.meshgrid(np.arange(shape[0]), np.arange(shape[1]), levels, indexing="ij")
    return nib.affines.apply_affine(affine, np.stack(indices, axis=-1))


def ramp(points):
    """A linear function of LPS position, which linear interpolation reproduces exactly."""
    return points @ (2.0, 4.0, 20.0) + 3000


def stored_ramp(shape, affine, levels=None):
    return np.round(ramp(centres(shape, affine, levels))).astype(np.uint16)


def block(shape, columns, rows, slices):
    """A mask of the voxels within three (start, stop) pairs."""
    mask = np.zeros(shape, np.uint8)
    mask[slice(*columns), slice(*rows), slice(*slices)] = 1
    return mask


def noise(shape, seed=0):
    return helpers.noise(shape, np.uint16, seed, low=1, high=2000)


SHAPE = (8, 6, 5)
STRAIGHT = placed((1.5, 2, 3), (-10, 20, -30))
TURNED = placed((1.5, 2, 3), (-10, 20, -30), OBLIQUE)
VOXELS = noise(SHAPE)
VOLUMES = noise((*SHAPE, 3))


# Datasets


def item(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


def decimals(values):
    return [f"{value + 0.0:.10g}" for value in np.round(np.ravel(values), 8)]


def reference(dataset):
    return item(ReferencedSOPClassUID=dataset.SOPClassUID, ReferencedSOPInstanceUID=dataset.SOPInstanceUID)


def code(value, meaning, scheme="SCT"):
    return item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)


def instance(sop_class, modality, number, **attributes):
    """The patient, study and series of any object. Objects with one `number` are one series."""
    dataset = item(
        SOPClassUID=sop_class,
        SOPInstanceUID=uid.generate_uid(None),
        PatientName="Phantom^Pat",
        PatientID="PHANTOM-7",
        PatientBirthDate="19700101",
        PatientSex="O",
        StudyInstanceUID=STUDY,
        StudyDate="20240102",
        StudyTime="090000",
        StudyID="1",
        AccessionNumber="",
        ReferringPhysicianName="",
        Modality=modality,
        Manufacturer="Synthetic",
        SeriesInstanceUID=f"2.25.3{number:03}",
        SeriesNumber=number,
        InstanceNumber=1,
        FrameOfReferenceUID=FRAME,
        PositionReferenceIndicator="",
    )
    dataset.update(attributes)
    return dataset


def save(datasets, path, syntax=uid.ExplicitVRLittleEndian):
    """Write one dataset as the file `path`, or a list into the folder `path`, named in no useful order."""
    if isinstance(datasets, list):
        for dataset, name in zip(datasets, np.random.default_rng(1).permutation(len(datasets)), strict=True):
            save(dataset, path / f"{dataset.Modality}.{dataset.SeriesNumber}.{name}.dcm", syntax)
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    datasets.file_meta = FileMetaDataset()
    datasets.file_meta.TransferSyntaxUID = syntax
    datasets.save_as(path, enforce_file_format=True)
    return path


def save_nifti(data, affine, path):
    nib.save(nib.Nifti1Image(data, LPS_TO_RAS @ affine), path)
    return path


def _pixels(data):
    bits = 8 * data.dtype.itemsize
    pixels = item(
        Columns=data.shape[0],
        Rows=data.shape[1],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=bits,
        BitsStored=bits,
        HighBit=bits - 1,
        PixelRepresentation=int(data.dtype.kind == "i"),
    )
    pixels.add_new("PixelData", "OW" if bits > 8 else "OB", data.tobytes(order="F"))
    return pixels


def _measures(affine):
    spacing = nib.affines.voxel_sizes(affine)
    return item(PixelSpacing=decimals(spacing[[1, 0]]), SliceThickness=decimals(spacing)[2])


def _orientation(affine):
    return item(ImageOrientationPatient=decimals((affine[:3, :2] / nib.affines.voxel_sizes(affine)[:2]).T))


def _position(affine, level):
    return item(ImagePositionPatient=decimals((affine @ (0, 0, level, 1))[:3]))


def _dimensions(*pointers):
    """The Multi-frame Dimension module, from pairs of an attribute and the functional group that holds it."""
    organization = uid.generate_uid(None)
    return item(
        DimensionOrganizationSequence=[item(DimensionOrganizationUID=organization)],
        DimensionIndexSequence=[
            item(DimensionOrganizationUID=organization, DimensionIndexPointer=Tag(a), FunctionalGroupPointer=Tag(b))
            for a, b in pointers
        ],
    )


# Images


def series(data, affine, modality="CT", number=1, levels=None, **attributes):
    """A classic series, one dataset a slice. `levels` are the slices' indices on `affine`, whole or not."""
    slices = []
    for index, level in enumerate(range(data.shape[2]) if levels is None else levels):
        dataset = instance(_CLASSES[modality], modality, number, InstanceNumber=index + 1)
        dataset.update({"ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"], "PatientPosition": "HFS", "Laterality": ""})
        for part in (_pixels(data[:, :, index]), _measures(affine), _orientation(affine), _position(affine, level)):
            dataset.update(part)
        dataset.update(_ACQUISITIONS[modality])
        dataset.update(attributes)
        slices.append(dataset)
    return slices


def time_series(data, affine):
    """A classic MR series that repeats its positions, volume after volume."""
    slices = []
    for time in range(data.shape[3]):
        slices += series(
            data[..., time],
            affine,
            "MR",
            AcquisitionNumber=time + 1,
            AcquisitionTime=f"0910{2 * time:02}",
            TemporalPositionIdentifier=time + 1,
            NumberOfTemporalPositions=data.shape[3],
        )
    for number, dataset in enumerate(slices, start=1):
        dataset.InstanceNumber = number
    return slices


def enhanced(data, affine, order=None, levels=None, rescales=None):
    """An Enhanced MR image of 3D or 4D `data`.

    `order` lists the stored frames as (slice, time). `rescales` holds each slice's (slope, intercept).
    """
    data = data.reshape(*data.shape[:3], -1)
    depth, times = data.shape[2:]
    order = order or [(k, t) for t in range(times) for k in range(depth)]
    frames = []
    for k, t in order:
        slope, intercept = rescales[k] if rescales else (1, 0)
        content = item(StackID="1", InStackPositionNumber=k + 1, TemporalPositionIndex=t + 1)
        content.DimensionIndexValues = [1, k + 1, t + 1]
        rescale = item(RescaleSlope=slope, RescaleIntercept=intercept, RescaleType="US")
        frames.append(
            item(
                FrameContentSequence=[content],
                PlanePositionSequence=[_position(affine, k if levels is None else levels[k])],
                PixelValueTransformationSequence=[rescale],
            )
        )
    dataset = instance(
        uid.EnhancedMRImageStorage,
        "MR",
        1,
        Manufacturer="Philips",  # dcm2niix follows the dimension indices for this maker
        ImageType=["ORIGINAL", "PRIMARY", "VOLUME", "NONE"],
        NumberOfFrames=len(frames),
        SharedFunctionalGroupsSequence=[
            item(PixelMeasuresSequence=[_measures(affine)], PlaneOrientationSequence=[_orientation(affine)])
        ],
        PerFrameFunctionalGroupsSequence=frames,
    )
    indices = ("StackID", "InStackPositionNumber", "TemporalPositionIndex")
    dataset.update(_dimensions(*((index, "FrameContentSequence") for index in indices)))
    dataset.update(_pixels(np.stack([data[:, :, k, t] for k, t in order], axis=-1)))
    return dataset


def mosaic(data, affine, time=0):
    """A Siemens mosaic: one volume's slices as the tiles of one picture, described by a private CSA header."""
    columns, rows, depth = data.shape
    across = int(np.ceil(np.sqrt(depth)))
    picture = np.zeros((across * columns, across * rows, 1), data.dtype)
    for k in range(depth):
        j, i = divmod(k, across)
        picture[i * columns : (i + 1) * columns, j * rows : (j + 1) * rows, 0] = data[:, :, k]
    corner = affine.copy()  # the position is that of the whole picture, centred on the first slice
    corner[:, 3] = affine @ (-(across - 1) * columns / 2, -(across - 1) * rows / 2, 0, 1)
    step = nib.affines.voxel_sizes(affine)[2]
    (dataset,) = series(
        picture,
        corner,
        "MR",
        Manufacturer="SIEMENS",
        ImageType=["ORIGINAL", "PRIMARY", "M", "ND", "MOSAIC"],
        SpacingBetweenSlices=decimals(step)[0],
        InstanceNumber=time + 1,
        AcquisitionNumber=time + 1,
        AcquisitionTime=f"0910{2 * time:02}",
    )
    fields = [
        ("AcquisitionMatrixText", "SH", [f"{rows}*{columns}"]),
        ("NumberOfImagesInMosaic", "US", [str(depth)]),
        ("SliceNormalVector", "FD", decimals(affine[:3, 2] / step)),
    ]
    dataset.private_block(0x0019, "SIEMENS MR HEADER", create=True).add_new(0x0A, "US", depth)
    dataset.private_block(0x0029, "SIEMENS CSA HEADER", create=True).add_new(0x10, "OB", _csa_header(fields))
    return dataset


def _csa_header(fields):
    header = struct.pack("<4s4B2I", b"SV10", 4, 3, 2, 1, len(fields), 77)
    for name, representation, values in fields:
        header += struct.pack("<64si4s3i", name.encode(), len(values), representation.encode(), 0, len(values), 77)
        for value in values:
            text = value.encode() + b"\0"
            header += struct.pack("<4i", len(text), len(text), 77, len(text)) + text + bytes(-len(text) % 4)
    return header


def private(dataset, group, creator, elements):
    """Add a maker's `elements`, {offset: (representation, value)}, in a block that is not the usual first one."""
    dataset.private_block(group, "AN ARCHIVE", create=True).add_new(0x0C, "LO", "7")
    block = dataset.private_block(group, creator, create=True)
    for offset, (representation, value) in elements.items():
        block.add_new(offset, representation, value)


def united_imaging_grid(data, affine, time=0):
    """One volume's slices as tiles, whose positions and times are in a private sequence."""
    columns, rows, depth = data.shape
    across = int(np.ceil(np.sqrt(depth)))
    picture = np.zeros((across * columns, -(-depth // across) * rows, 1), data.dtype)
    tiles = [_position(affine, k) for k in range(depth)]
    for k, tile in enumerate(tiles):
        j, i = divmod(k, across)
        picture[i * columns : (i + 1) * columns, j * rows : (j + 1) * rows, 0] = data[:, :, k]
        tile.AcquisitionTime = f"0910{3 * time + 0.01 * k:05.2f}"
    kind = ["ORIGINAL", "PRIMARY", "M", "VFRAME"]
    (dataset,) = series(picture, affine, "MR", Manufacturer="UIH", ImageType=kind, InstanceNumber=time + 1)
    del dataset.ImagePositionPatient
    private(dataset, 0x0065, "Image Private Header", {0x50: ("DS", depth), 0x51: ("SQ", tiles)})
    return dataset


# Diffusion: each function stores a b-value and an LPS direction as one maker does.


def standard_gradient(dataset, b, direction, maker="Philips"):
    dataset.update(item(Manufacturer=maker, DiffusionBValue=float(b), DiffusionGradientOrientation=list(direction)))


def canon_gradient(dataset, b, direction):
    dataset.Manufacturer = "TOSHIBA_MEC"
    if b:
        standard_gradient(dataset, b, direction, dataset.Manufacturer)


def early_philips_gradient(dataset, b, direction):
    dataset.Manufacturer = "Philips Medical Systems"
    private(dataset, 0x2001, "Philips Imaging DD 001", {0x03: ("FL", b)})
    private(dataset, 0x2005, "Philips MR Imaging DD 001", {0xB0 + n: ("FL", direction[n]) for n in range(3)})


def siemens_gradient(dataset, b, direction):
    dataset.Manufacturer = "SIEMENS"
    private(dataset, 0x0019, "SIEMENS MR HEADER", {0x0C: ("IS", b)} | ({0x0E: ("FD", list(direction))} if b else {}))


def ge_gradient(dataset, b, direction):
    dataset.update(item(Manufacturer="GE MEDICAL SYSTEMS", InPlanePhaseEncodingDirection="COL"))
    stored = decimals(_image_axes(dataset) @ direction * (1, 1, -1))
    private(dataset, 0x0043, "GEMS_PARM_01", {0x39: ("IS", [b, 8, 0, 0])})
    private(dataset, 0x0019, "GEMS_ACQU_01", {0xBB + n: ("DS", stored[n]) for n in range(3)})


def united_imaging_gradient(dataset, b, direction):
    dataset.Manufacturer = "UIH"
    stored = list(_image_axes(dataset) @ direction)
    private(dataset, 0x0065, "Image Private Header", {0x09: ("FD", b), 0x37: ("FD", stored)})


def _image_axes(dataset):
    along, down = np.reshape(np.array(dataset.ImageOrientationPatient, float), (2, 3))
    return np.array([along, down, np.cross(along, down)])


# Doses and segmentations


def dose(stored, affine, scaling, offsets=None):
    """An RT Dose of `stored * scaling` Gy. `offsets` is the Grid Frame Offset Vector, by default `affine`'s steps."""
    if offsets is None:
        offsets = np.arange(stored.shape[2]) * nib.affines.voxel_sizes(affine)[2] * np.sign(np.linalg.det(affine))
    plan = item(ReferencedSOPClassUID=uid.RTPlanStorage, ReferencedSOPInstanceUID="2.25.4001")
    dataset = instance(uid.RTDoseStorage, "RTDOSE", 80, OperatorsName="", ReferencedRTPlanSequence=[plan])
    for part in (_pixels(stored), _measures(affine), _orientation(affine), _position(affine, 0)):
        dataset.update(part)
    dataset.update(
        item(
            SliceThickness="",
            NumberOfFrames=stored.shape[2],
            FrameIncrementPointer=Tag("GridFrameOffsetVector"),
            GridFrameOffsetVector=decimals(offsets),
            DoseGridScaling=f"{scaling:g}",
            DoseUnits="GY",
            DoseType="PHYSICAL",
            DoseSummationType="PLAN",
        )
    )
    return dataset


def segmentation(labels, affine, slices):
    """A binary Segmentation with a segment for each of the labels 1, 2, ... Empty frames are left out."""
    numbers = range(1, labels.max() + 1)
    stored = [(n, k) for n in numbers for k in range(labels.shape[2]) if (labels[:, :, k] == n).any()]
    planes = sorted({k for _, k in stored})
    tissue = code("85756007", "Tissue")
    source = item(SeriesInstanceUID=slices[0].SeriesInstanceUID, ReferencedInstanceSequence=[*map(reference, slices)])
    dataset = instance(
        uid.SegmentationStorage,
        "SEG",
        70,
        ImageType=["DERIVED", "PRIMARY"],
        SegmentationType="BINARY",
        SegmentsOverlap="NO",
        ContentLabel="SEGMENTS",
        LossyImageCompression="00",
        NumberOfFrames=len(stored),
        ReferencedSeriesSequence=[source],
        SegmentSequence=[
            item(
                SegmentNumber=n,
                SegmentLabel=f"Segment {n}",
                SegmentAlgorithmType="MANUAL",
                SegmentedPropertyCategoryCodeSequence=[tissue],
                SegmentedPropertyTypeCodeSequence=[tissue],
            )
            for n in numbers
        ],
        SharedFunctionalGroupsSequence=[
            item(PixelMeasuresSequence=[_measures(affine)], PlaneOrientationSequence=[_orientation(affine)])
        ],
        PerFrameFunctionalGroupsSequence=[
            item(
                FrameContentSequence=[item(DimensionIndexValues=[n, planes.index(k) + 1])],
                PlanePositionSequence=[_position(affine, k)],
                SegmentIdentificationSequence=[item(ReferencedSegmentNumber=n)],
            )
            for n, k in stored
        ],
    )
    dataset.update(
        _dimensions(
            ("ReferencedSegmentNumber", "SegmentIdentificationSequence"),
            ("ImagePositionPatient", "PlanePositionSequence"),
        )
    )
    bits = np.stack([labels[:, :, k] == n for n, k in stored], axis=-1).ravel(order="F")
    dataset.update(_pixels(labels.astype(np.uint8)))
    dataset.update({"BitsAllocated": 1, "BitsStored": 1, "HighBit": 0})
    dataset.PixelData = np.packbits(bits, bitorder="little").tobytes()
    return dataset


# Structures and registrations


def outline(affine, columns, rows, level):
    """The LPS corners of the rectangle around the voxels [columns[0]:columns[1], rows[0]:rows[1]] of a slice."""
    (left, right), (top, bottom) = np.subtract(columns, 0.5), np.subtract(rows, 0.5)
    corners = [(left, top, level), (right, top, level), (right, bottom, level), (left, bottom, level)]
    return nib.affines.apply_affine(affine, corners)


def box(affine, columns, rows, levels):
    return [outline(affine, columns, rows, level) for level in levels]


def structure_set(rois, slices, numbers=None):
    """An RT Structure Set drawn on `slices`. `rois` maps each name to a list of closed contours in LPS."""
    numbers, frame = numbers or range(1, len(rois) + 1), slices[0].FrameOfReferenceUID
    source = item(SeriesInstanceUID=slices[0].SeriesInstanceUID, ContourImageSequence=[*map(reference, slices)])
    study = item(
        ReferencedSOPClassUID="1.2.840.10008.3.1.2.3.1",
        ReferencedSOPInstanceUID=STUDY,
        RTReferencedSeriesSequence=[source],
    )
    dataset = instance(
        uid.RTStructureSetStorage,
        "RTSTRUCT",
        90,
        OperatorsName="",
        FrameOfReferenceUID=frame,
        StructureSetLabel="PLANNING",
        StructureSetDate="20240102",
        StructureSetTime="100000",
        ReferencedFrameOfReferenceSequence=[item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])],
        StructureSetROISequence=[
            item(ROINumber=n, ROIName=name, ReferencedFrameOfReferenceUID=frame, ROIGenerationAlgorithm="MANUAL")
            for n, name in zip(numbers, rois, strict=True)
        ],
        ROIContourSequence=[
            item(ReferencedROINumber=n, ROIDisplayColor=[0, 200, 90], ContourSequence=[*map(contour, contours)])
            for n, contours in zip(numbers, rois.values(), strict=True)
        ],
        RTROIObservationsSequence=[
            item(ObservationNumber=n, ReferencedROINumber=n, RTROIInterpretedType="ORGAN", ROIInterpreter="")
            for n in numbers
        ],
    )
    for roi in dataset.ROIContourSequence:
        if not roi.ContourSequence:
            del roi.ContourSequence
    return dataset


def contour(points, kind="CLOSED_PLANAR"):
    return item(ContourGeometricType=kind, NumberOfContourPoints=len(points), ContourData=decimals(points))


def registration(matrices):
    """A Spatial Registration into FRAME. `matrices` maps each frame of reference to its list of 4x4 LPS matrices."""
    entries = []
    for frame, steps in matrices.items():
        sequence = [
            item(FrameOfReferenceTransformationMatrixType="RIGID", FrameOfReferenceTransformationMatrix=decimals(step))
            for step in steps
        ]
        chain = item(MatrixSequence=sequence, RegistrationTypeCodeSequence=[])
        entries.append(item(FrameOfReferenceUID=frame, MatrixRegistrationSequence=[chain]))
    return instance(
        uid.SpatialRegistrationStorage,
        "REG",
        60,
        ContentDate="20240102",
        ContentTime="110000",
        ContentLabel="REGISTRATION",
        ContentDescription="",
        ContentCreatorName="",
        Laterality="",
        RegistrationSequence=entries,
    )


# Commands and checks


def mipaffine(*arguments):
    result = attempt(*arguments)
    assert result.exit_code == 0, result.stderr
    return result


def message_of(result, folder):
    """What the command said, in lower case and without `folder`, whose name holds the test's own."""
    return result.stderr.replace(str(folder), "").lower()


def dcm2niix(source, folder):
    """The one NIfTI file that dcm2niix makes of `source`."""
    folder.mkdir()
    result = tool("dcm2niix", "-b", "n", "-z", "n", "-f", "image", "-o", folder, source)
    files = list(folder.glob("*.nii"))
    assert len(files) == 1, result.stdout
    return files[0]


def plastimatch_masks(structures, images, folder):
    """The mask that plastimatch, with its default flags, makes of each ROI, by name."""
    flags = ("--referenced-ct", images, "--output-prefix", folder, "--prefix-format", "nii")
    tool("plastimatch", "convert", "--input", structures, *flags)
    return {file.stem: file for file in folder.glob("*.nii")}


def validation_errors(path):
    result = tool("dciodvfy", path, check=False)
    return [line for line in (result.stdout + result.stderr).splitlines() if line.startswith("Error")]


def voxels_on(path, shape, affine):
    """A NIfTI file's values, indexed like the grid given. The file may order and flip its axes as it likes."""
    image = nib.load(path)
    to_grid = np.linalg.inv(LPS_TO_RAS @ affine) @ image.affine
    image = image.as_reoriented(nib.io_orientation(to_grid))
    assert image.shape == tuple(shape), f"the shape is {image.shape}, not {tuple(shape)}"
    np.testing.assert_allclose(LPS_TO_RAS @ image.affine, affine, atol=2e-3, err_msg="the voxels are misplaced")
    return image.get_fdata()


def assert_image(path, expected, affine, tolerance=1e-3):
    np.testing.assert_allclose(voxels_on(path, expected.shape, affine), expected, rtol=1e-6, atol=tolerance)


def table_beside(path):
    """The b-values and LPS directions in a NIfTI file's .bval and .bvec, whose x is reversed on a right-handed grid."""
    axes = (LPS_TO_RAS @ nib.load(path).affine)[:3, :3]
    axes = axes / np.linalg.norm(axes, axis=0) * (-np.sign(np.linalg.det(axes)), 1, 1)
    return np.loadtxt(path.with_suffix(".bval")), (axes @ np.loadtxt(path.with_suffix(".bvec"))).T
