/* Counters through which one running thread hands work to another, in a fraction of a microsecond. */
#ifndef BLOCKCD_HANDOVER_H
#define BLOCKCD_HANDOVER_H

/* Whoever reads a value also sees all that was stored before it was written. */
#ifdef _MSC_VER
#include <intrin.h>
static inline void bcd_write(long *counter, long value) { _InterlockedExchange(counter, value); }
static inline long bcd_read(long *counter) { return _InterlockedOr(counter, 0); }
#else
static inline void bcd_write(long *counter, long value) { __atomic_store_n(counter, value, __ATOMIC_RELEASE); }
static inline long bcd_read(long *counter) { return __atomic_load_n(counter, __ATOMIC_ACQUIRE); }
#endif

#ifdef _WIN32
__declspec(dllimport) int __stdcall SwitchToThread(void);
#define sched_yield SwitchToThread
#else
#include <sched.h>
#endif

/* One turn of a wait. After many, the other thread may need this core. */
static inline void bcd_spin(unsigned turn) {
#if defined(__x86_64__) && defined(__GNUC__)
    __builtin_ia32_pause();
#endif
    if (turn % 256 == 255) sched_yield();
}

#endif
