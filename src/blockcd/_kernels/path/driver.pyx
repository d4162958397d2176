"""The compiled path driver: an active-set Newton method for an elastic net, on several fits at once."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals

from ..._util.buffers cimport first_byte
from ..costs cimport CHECKPOINT
from .fit cimport EVALUATION, NOTHING, SCAN, Fit, Need
from .smooth cimport Reader

from ..._util import threads


cdef class Driver:
    cdef Reader reader
    cdef Py_ssize_t n_fits
    cdef void **fits
    cdef void **waiting  # some of them
    cdef void **parts  # the parts of those
    cdef double work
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
        cdef double total = 0
        with nogil:
            while done < most and total < CHECKPOINT:
                for i in range(self.n_fits):
                    if (<Fit>self.fits[i]).need == NOTHING:
                        (<Fit>self.fits[i]).begin()
                total += self.serve()
                done += 1
        return done

    cdef double serve(self) except -1 nogil:
        """Read the data for the fits until none needs more, and return the work. A scan waits until all want it."""
        cdef Py_ssize_t count
        cdef double cost, total = 0
        while True:
            count = self.gather(EVALUATION)
            if count:
                self.reader.evaluate(self.parts, count)
                for i in range(count):
                    cost = (<Fit>self.waiting[i]).step_cost()
                    total += cost
                    self.count_work(cost)
                    (<Fit>self.waiting[i]).review()
                continue
            count = self.gather(SCAN)
            if not count:
                return total
            self.reader.scan(self.parts, count)
            for i in range(count):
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
        if self.work > CHECKPOINT:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
                threads.checkpoint()
        return 0
