"""The compiled path driver: an active-set Newton method for a smooth loss plus an elastic net, on several fits at once.

A `Fit` goes from one alpha to the next in three stages, and repeats them if the last finds more to do:

    choose   its working set, from the gradients of the last two points (`working_set.pyx`);
    step     on the active face, with a Cholesky factor that is kept along the path (`face.pyx`, `factor.pyx`,
             `secants.pyx`), until the duality gap over the working set meets the tolerance (`gap.pyx`);
    scan     the other columns, or those that a bound leaves in doubt (`screen.pyx`), and record the point.

A fit never reads the data itself. It says whether it needs an evaluation or a scan, and the driver passes all that need
the same to a `Reader` (`smooth.pyx`). So the folds of a cross-validation share each read of X.
"""

import numpy as np

from ..._util.buffers cimport first_byte
from ..costs cimport CHECKPOINT
from .checkpoint cimport checkpoint
from .fit cimport EVALUATION, NOTHING, SCAN, Fit, Need
from .smooth cimport Reader


cdef class Driver:
    cdef Reader reader
    cdef Py_ssize_t n_fits
    cdef void **fits
    cdef void **waiting  # some of them
    cdef void **parts  # the parts of those
    cdef double work, work_at_checkpoint
    cdef object arrays

    def __init__(self, Reader reader, list fits):
        """It measures the start of each fit."""
        self.reader = reader
        self.n_fits = len(fits)
        pointers = np.empty(3 * self.n_fits, np.intp)
        self.arrays = list(fits), pointers
        self.fits = <void **>first_byte(pointers)
        self.waiting = self.fits + self.n_fits
        self.parts = self.waiting + self.n_fits
        for i in range(self.n_fits):
            self.fits[i] = <void *>fits[i]
        with nogil:
            self.serve()

    def advance(self, Py_ssize_t most):
        """Take every fit through up to `most` points, and return their number, which is less once they take long."""
        cdef Py_ssize_t done = 0
        cdef double end = self.work + CHECKPOINT
        with nogil:
            while done < most and self.work < end:
                for i in range(self.n_fits):
                    if (<Fit>self.fits[i]).need == NOTHING:
                        (<Fit>self.fits[i]).begin()
                self.serve()
                done += 1
        return done

    cdef int serve(self) except -1 nogil:
        """Read the data for the fits until none needs more. A scan waits until no fit needs an evaluation."""
        cdef Py_ssize_t count
        while True:
            count = self.gather(EVALUATION)
            if count:
                self.reader.evaluate(self.parts, count)
                for i in range(count):
                    self.count_work((<Fit>self.waiting[i]).step_cost())
                    (<Fit>self.waiting[i]).review()
                continue
            count = self.gather(SCAN)
            if not count:
                return 0
            self.reader.scan(self.parts, count)
            for i in range(count):
                self.count_work((<Fit>self.waiting[i]).part.scan_cost())
                (<Fit>self.waiting[i]).conclude()

    cdef Py_ssize_t gather(self, Need need) noexcept nogil:
        cdef Py_ssize_t count = 0
        for i in range(self.n_fits):
            if (<Fit>self.fits[i]).need == need:
                self.waiting[count] = self.fits[i]
                self.parts[count] = <void *>(<Fit>self.fits[i]).part
                count += 1
        return count

    cdef int count_work(self, double cost) except -1 nogil:
        self.work += cost
        if self.work > self.work_at_checkpoint + CHECKPOINT:
            self.work_at_checkpoint = self.work
            checkpoint()
        return 0
