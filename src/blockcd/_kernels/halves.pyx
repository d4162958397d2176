"""The rows of a bunch in two halves, of which a second thread may take one.

Each update of a sweep needs the one before, but its rows are independent. The threads meet twice for each bunch,
which pays when it takes some microseconds to read. One thread alone adds up the same two halves, so a second never
changes a result.
"""

from cpython.time cimport perf_counter_ns

from .columns cimport Columns
from .primitives cimport BCD_GRAIN


cdef extern from "handover.h" nogil:
    void bcd_write(long *counter, long value)
    long bcd_read(long *counter)
    void bcd_spin(unsigned turn)

cdef double SHORTEST_RUN = 5e5  # nanoseconds that are worth waking a thread for
cdef double RISK = 0.05  # the share of the work that may be lost in waiting for it


cdef class Halves:
    def __init__(self, Columns columns):
        self.length, self.value_bits = columns.span, columns.at[0].value_bits
        self.item_size = 4 if columns.quantised else 8
        self.middle = self.length // (2 * BCD_GRAIN) * BCD_GRAIN

    def invite(self, double work):
        """Whether to have a thread `assist` in this much work. If so, `dismiss` must follow."""
        self.credit += RISK * work
        bcd_write(&self.invited.value, work > SHORTEST_RUN and self.credit > 0)
        return self.invited.value != 0

    def dismiss(self):
        self.close()

    def assist(self):
        """Take the second half of each call, until the invitation is closed. Returns their number."""
        cdef long done = self.done.value
        cdef Py_ssize_t calls = 0
        cdef unsigned turn = 0
        with nogil:
            bcd_write(&self.present.value, True)
            while bcd_read(&self.invited.value):
                if bcd_read(&self.posted.value) == done:
                    bcd_spin(turn)
                    turn += 1
                else:
                    self.perform(&self.call, self.middle, self.length, &self.second)
                    done, turn, calls = not done, 0, calls + 1
                    bcd_write(&self.done.value, done)
            bcd_write(&self.present.value, False)
        return calls

    cdef void close(self) noexcept nogil:
        bcd_write(&self.invited.value, False)

    cdef void apply(self, const Call *call, Sums *sums) noexcept nogil:
        if self.invited.value and bcd_read(&self.present.value):
            self.share(call, sums)
        else:
            self.perform(call, 0, self.middle, sums)
            self.perform(call, self.middle, self.length, &self.second)
        for a in range(0 if call.updates else BCD_BUNCH):
            for b in range(BCD_SUMS):
                sums.of[a][b] += self.second.of[a][b]

    cdef void share(self, const Call *call, Sums *sums) noexcept nogil:
        """A thread that has no core to itself soon costs more than it has saved, and is then sent away."""
        cdef long ticket = not self.posted.value
        cdef unsigned turn = 0
        self.call = call[0]
        bcd_write(&self.posted.value, ticket)
        cdef long long start = perf_counter_ns()
        self.perform(call, 0, self.middle, sums)
        cdef long long finish = perf_counter_ns()
        while bcd_read(&self.done.value) != ticket:
            bcd_spin(turn)
            turn += 1
        self.credit += (finish - start) - (perf_counter_ns() - finish)
        if self.credit < 0:
            self.close()

    cdef void perform(self, const Call *call, Py_ssize_t start, Py_ssize_t stop, Sums *sums) noexcept nogil:
        cdef bcd_line lines[BCD_BUNCH]
        cdef bcd_line ahead[BCD_BUNCH]
        cdef Py_ssize_t a, size = stop - start, shift = start * self.item_size
        for a in range(BCD_BUNCH):
            lines[a] = call.lines[a]
            lines[a].values, lines[a].size = <const char *>lines[a].values + start * self.value_bits // 8, size
            ahead[a].values = call.coming[a] + start * self.value_bits // 8
        cdef char *h = call.h + shift if call.h != NULL else NULL
        if call.updates:
            call.ops.bunch_axpy(lines, call.factors, h, call.v + shift, ahead)
        else:
            call.ops.bunch_dot(lines, h, call.v + shift, call.own, sums.of, ahead)
