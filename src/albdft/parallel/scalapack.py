"""Symmetric eigenproblems by ScaLAPACK, where a build for the running MPI is installed."""

import ctypes
import os
import warnings
from collections.abc import Callable
from ctypes.util import find_library
from math import isqrt
from typing import Any

import numpy as np

from albdft.errors import InputError
from albdft.parallel.communicator import Panels

SMALLEST_MATRIX = 1000
_BLOCK = 64
_WORKSPACE = 2.5  # of the eigensolver, over a rank's part of the matrix
_NAMES = {"Open MPI": "scalapack-openmpi", "MPICH": "scalapack-mpich"}  # a build for another MPI would crash


def _pointer(value: int | np.ndarray) -> ctypes.c_void_p:
    """Return the address of an array or an integer, as Fortran takes its arguments."""
    array = value if isinstance(value, np.ndarray) else np.array(value, np.int32)
    return array.ctypes.data_as(ctypes.c_void_p)


class _Grid:
    """The ranks in rows and columns, over which the blocks of a matrix are dealt out in turn."""

    def __init__(self, library: ctypes.CDLL, shape: tuple[int, int], handle: int) -> None:
        self.shape = shape
        context = np.array([handle], np.int32)
        library.blacs_gridinit_(_pointer(context), b"R", *map(_pointer, shape), ctypes.c_size_t(1))
        self.context = int(context[0])
        place = np.zeros((4, 1), np.int32)
        library.Cblacs_gridinfo(self.context, *map(_pointer, place))
        self._place = place[2:, 0]

    def own(self, size: int, block: int) -> list[np.ndarray]:
        """Return the rows and the columns of this rank."""
        blocks = np.arange(size) // block
        return [np.flatnonzero(blocks % count == place) for count, place in zip(self.shape, self._place, strict=True)]

    def matrix(self, part: np.ndarray, size: int, block: int) -> list[Any]:
        """Return the arguments that name a whole matrix, of which this rank has the part."""
        return [part, 1, 1, np.array([1, self.context, size, size, block, block, 0, 0, max(len(part), 1)], np.int32)]


class Scalapack:
    """The library, with some ranks in a grid that is as nearly square as their number allows."""

    def __init__(self, library: ctypes.CDLL, handle: int, ranks: int) -> None:
        """`handle` is Fortran's for the communicator of the ranks."""
        rows = max(n for n in range(1, isqrt(ranks) + 1) if ranks % n == 0)
        self._library = library
        self._square = _Grid(library, (rows, ranks // rows), handle)
        self._line = _Grid(library, (1, ranks), handle)

    def within(self, handle: int, ranks: int) -> "Scalapack":
        """Return the same library for other ranks."""
        return Scalapack(self._library, handle, ranks)

    def _routine(self, name: str, dtype: np.dtype) -> Any:
        return getattr(self._library, f"p{'s' if dtype == np.float32 else 'd'}{name}_")

    def _solve(self, part: np.ndarray, size: int, triangle: bytes) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues and this rank's part of the eigenvectors, on the square grid."""
        values = np.empty(size, part.dtype)
        vectors = np.empty_like(part)
        info = np.zeros(1, np.int32)
        problem = [size, *self._square.matrix(part, size, _BLOCK), values, *self._square.matrix(vectors, size, _BLOCK)]

        def call(work: np.ndarray, length: int) -> None:
            integers = np.empty(7 * size + 8 * self._square.shape[1] + 2, np.int32)
            arguments = map(_pointer, [*problem, work, length, integers, len(integers), info])
            self._routine("syevd", part.dtype)(b"V", triangle, *arguments, ctypes.c_size_t(1), ctypes.c_size_t(1))

        if _WORKSPACE * part.size > np.iinfo(np.int32).max:
            raise MemoryError(f"ScaLAPACK cannot count its workspace for {size} states on so few ranks: use more")
        query = np.zeros(1, part.dtype)
        call(query, -1)  # a length of -1 asks for the size of the workspace
        length = int(1.1 * query[0]) + 4 * _BLOCK * size  # the answer to the query is rounded, and sometimes short
        call(np.empty(length, part.dtype), length)
        if info[0]:
            raise np.linalg.LinAlgError(f"ScaLAPACK's eigensolver returned {info[0]}")
        return values, vectors

    def eigh(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues, and the eigenvectors with zeros where other ranks hold them."""
        here = np.ix_(*self._square.own(len(matrix), _BLOCK))
        values, vectors = self._solve(np.asfortranarray(matrix[here]), len(matrix), b"L")
        whole = np.zeros_like(matrix)
        whole[here] = vectors
        return values, whole

    def eigenvectors_of_panels(self, upper: Panels, size: int, width: int, dtype: np.dtype) -> Panels:
        """Return this rank's panels of the eigenvectors, from its panels of the upper triangle."""
        in_line = np.zeros([len(own) for own in self._line.own(size, width)], dtype, order="F")
        in_square = np.zeros([len(own) for own in self._square.own(size, _BLOCK)], dtype, order="F")
        places = {number: slice(n * width, (n + 1) * width) for n, number in enumerate(sorted(upper))}
        for number, panel in upper.items():
            in_line[: len(panel), places[number]] = panel

        def copy(source: list[Any], target: list[Any]) -> None:
            self._routine("gemr2d", dtype)(*map(_pointer, [size, size, *source, *target, self._line.context]))

        panels = self._line.matrix(in_line, size, width)
        copy(panels, self._square.matrix(in_square, size, _BLOCK))
        copy(self._square.matrix(self._solve(in_square, size, b"U")[1], size, _BLOCK), panels)
        return {number: np.ascontiguousarray(in_line[:, place]) for number, place in places.items()}


def _mpi_entry(library: ctypes.CDLL) -> int | None:
    """Return the address of MPI_Init in the MPI that a library is linked to, or None if it is linked to none."""
    function = getattr(library, "MPI_Init", None)
    return None if function is None else ctypes.cast(function, ctypes.c_void_p).value


def _opened(name: str) -> ctypes.CDLL:
    """Return the library, or raise `InputError` if it brings an MPI of its own.

    The vendor's name does not settle that: Debian's MPICH and the mpich wheel are two libraries.
    """
    from mpi4py import MPI  # Here, because importing it starts MPI.

    library = ctypes.CDLL(name)
    its_own = _mpi_entry(library)
    running = _mpi_entry(ctypes.CDLL(MPI.__file__)) or _mpi_entry(ctypes.CDLL(None))
    if its_own is not None and running is not None and its_own != running:
        raise InputError(f"{name} is linked to another MPI library than mpi4py, and two cannot work in one process")
    return library


def load(all_gather: Callable[[bool], list[bool]], vendor: str) -> Scalapack | None:
    """Return the library that ALBDFT_SCALAPACK names, or else the system's, or None unless every rank has it."""
    named = os.environ.get("ALBDFT_SCALAPACK")
    name = named
    if named is None and vendor in _NAMES:
        name = find_library(_NAMES[vendor])
    try:
        library = _opened(name) if name else None
    except (OSError, InputError) as error:
        if named:
            raise InputError(f"ALBDFT_SCALAPACK: {error}") from error
        if isinstance(error, InputError):
            _warn_of_second_mpi(error)
        library = None
    found = all_gather(library is not None)
    if library is None or not all(found):
        return None
    everyone = np.zeros(1, np.int32)
    library.blacs_get_(_pointer(-1), _pointer(0), _pointer(everyone))
    return Scalapack(library, int(everyone[0]), len(found))


def _warn_of_second_mpi(error: InputError) -> None:
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        remedy = "build mpi4py against the system's MPI, or set ALBDFT_SCALAPACK to nothing"
        warnings.warn(f"{error}. Going on without ScaLAPACK: {remedy}", stacklevel=1)
