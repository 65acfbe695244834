"""Each peer, set up for one job. Only the returned call is timed; it gives an array with the input's axes."""

import warnings
from collections.abc import Callable

import cv2
import nibabel
import nilearn.image
import numpy as np
import SimpleITK as sitk
import vtk
from scipy import ndimage
from vtk.util import numpy_support

from benchmarks import ipp
from mipaffine.sampling.engine import thread_count

Run = Callable[[], np.ndarray]

warnings.filterwarnings("ignore", "Casting data")  # nilearn, on integers


def scipy(data: np.ndarray, pull: np.ndarray, kernel: str, shape: tuple[int, ...]) -> Run | None:
    order = {"nearest": 0, "linear": 1, "bspline3": 3}.get(kernel)
    if order is None:
        return None
    # Transposed, the array is row-major, which SciPy runs through fastest.
    axes = [*range(data.ndim)][::-1]
    matrix, offset = pull[np.ix_(axes, axes)], pull[axes, 3]
    return lambda: ndimage.affine_transform(data.T, matrix, offset, shape[::-1], order=order).T


def simpleitk(data: np.ndarray, pull: np.ndarray, kernel: str, shape: tuple[int, ...]) -> Run | None:
    kinds = {
        "nearest": sitk.sitkNearestNeighbor,
        "linear": sitk.sitkLinear,
        "bspline3": sitk.sitkBSpline,
        "label": sitk.sitkLabelLinear,
    }
    if kernel not in kinds:
        return None
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(thread_count())
    image, ndim = sitk.GetImageFromArray(data.T), data.ndim
    transform = sitk.AffineTransform(pull[:ndim, :ndim].ravel().tolist(), pull[:ndim, 3].tolist())
    last = {}

    def run() -> np.ndarray:
        last["image"] = sitk.Resample(image, shape, transform, kinds[kernel])  # the view does not keep it alive
        return sitk.GetArrayViewFromImage(last["image"]).T

    return run


def vtk_reslice(data: np.ndarray, pull: np.ndarray, kernel: str, shape: tuple[int, ...]) -> Run | None:
    """For Lagrange 3 it runs its own cubic, Catmull-Rom, which has as many taps."""
    if kernel == "label":
        return None
    vtk.vtkMultiThreader.SetGlobalDefaultNumberOfThreads(thread_count())
    vtk.vtkSMPTools.SetBackend("STDThread")
    vtk.vtkSMPTools.Initialize(thread_count())
    image = vtk.vtkImageData()
    image.SetDimensions(*(*data.shape, 1)[:3])
    image.GetPointData().SetScalars(numpy_support.numpy_to_vtk(data.ravel(order="F")))
    axes = vtk.vtkMatrix4x4()
    axes.DeepCopy(pull.ravel().tolist())

    def run() -> np.ndarray:
        reslice, source = vtk.vtkImageReslice(), image
        if kernel == "bspline3":
            prefilter = vtk.vtkImageBSplineCoefficients()
            prefilter.SetInputData(image)
            prefilter.Update()
            source = prefilter.GetOutput()
            reslice.SetInterpolator(vtk.vtkImageBSplineInterpolator())
            reslice.SetOutputScalarType(image.GetScalarType())
        elif kernel == "sinc":
            sinc = vtk.vtkImageSincInterpolator()
            sinc.SetWindowFunctionToHann()
            sinc.SetWindowHalfWidth(4)
            reslice.SetInterpolator(sinc)
        else:
            reslice.SetInterpolationMode({"nearest": 0, "linear": 1, "lagrange3": 2}[kernel])
        reslice.SetInputData(source)
        reslice.SetResliceAxes(axes)
        reslice.SetOutputOrigin(0, 0, 0)
        reslice.SetOutputSpacing(1, 1, 1)
        reslice.SetOutputExtent([end for length in (*shape, 1)[:3] for end in (0, length - 1)])
        reslice.Update()
        return numpy_support.vtk_to_numpy(reslice.GetOutput().GetPointData().GetScalars()).reshape(shape, order="F")

    return run


def nilearn_resample(data: np.ndarray, pull: np.ndarray, kernel: str, shape: tuple[int, ...]) -> Run | None:
    kind = {"nearest": "nearest", "linear": "linear", "bspline3": "continuous"}.get(kernel)
    if kind is None or data.ndim != 3 or np.isnan(data).any():
        return None
    image = nibabel.Nifti1Image(data, np.eye(4))
    return lambda: np.asarray(nilearn.image.resample_img(image, pull, shape, kind).dataobj)


def opencv(data: np.ndarray, pull: np.ndarray, kernel: str, shape: tuple[int, ...]) -> Run | None:
    if kernel != "linear" or data.ndim != 2:
        return None
    cv2.setNumThreads(thread_count())
    return lambda: cv2.warpAffine(data.T, pull[:2, [0, 1, 3]], shape, flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP).T


PEERS = {
    "SciPy": scipy,
    "SimpleITK": simpleitk,
    "VTK": vtk_reslice,
    "nilearn": nilearn_resample,
    "OpenCV": opencv,
    "IPP": ipp.warp_affine,
}
