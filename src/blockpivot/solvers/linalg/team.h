/* The counters through which the members of a team take tasks and report progress. */
#ifndef BP_TEAM_H
#define BP_TEAM_H

#ifdef _MSC_VER
#include <intrin.h>
__declspec(dllimport) int __stdcall SwitchToThread(void);
static __inline int bp_read(int *counter) { return _InterlockedOr((long *)counter, 0); }
static __inline void bp_publish(int *counter, int value) {
    _InterlockedExchange((long *)counter, value);
}
static __inline int bp_take(int *counter) { return _InterlockedExchangeAdd((long *)counter, 1); }
static __inline void bp_yield(void) { SwitchToThread(); }
#else
#include <sched.h>
static inline int bp_read(int *counter) { return __atomic_load_n(counter, __ATOMIC_ACQUIRE); }
static inline void bp_publish(int *counter, int value) {
    __atomic_store_n(counter, value, __ATOMIC_RELEASE);
}
static inline int bp_take(int *counter) { return __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED); }
static inline void bp_yield(void) { sched_yield(); }
#endif

#endif
