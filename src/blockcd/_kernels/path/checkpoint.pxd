from cpython.exc cimport PyErr_CheckSignals


cdef inline int checkpoint() except -1 with gil:
    """Raise if there has been a Ctrl-C, or the owner of this thread has cancelled its work."""
    from blockcd._util import threads

    PyErr_CheckSignals()
    threads.checkpoint()
    return 0
