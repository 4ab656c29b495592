// An LD_PRELOAD library that makes time pass SLOW times more slowly, so that a busy host looks like an idle one.
//
// Clocks are slowed and waits are stretched. All processes agree on the time, because each clock is slowed from the
// same origin: SLOW_FROM for the Unix clock and SLOW_FROM_MONOTONIC for the monotonic one, both in whole seconds.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdint.h>
#include <stdlib.h>
#include <time.h>

// The C library's own function of this name. It is looked up at its first use.
#define REAL(function)                                 \
    ({                                                 \
        static typeof(&function) real;                 \
        if (!real) real = dlsym(RTLD_NEXT, #function); \
        real;                                          \
    })

static const int64_t NS_PER_S = 1000000000;
// The Unix clock passed this reading in 2001, and no monotonic clock gets there.
static const time_t LEAST_UNIX_S = 1000000000;

struct Settings {
    int64_t slowness;
    int64_t unixOriginNs;
    int64_t monotonicOriginNs;
};

// They are read at their first use, because another library's constructor may ask the time before one here has run.
static const struct Settings *settings(void) {
    static struct Settings known;
    if (!known.slowness) {
        known.unixOriginNs = atol(getenv("SLOW_FROM")) * NS_PER_S;
        known.monotonicOriginNs = atol(getenv("SLOW_FROM_MONOTONIC")) * NS_PER_S;
        known.slowness = atol(getenv("SLOW"));
    }
    return &known;
}

static int64_t toNs(const struct timespec *time) { return time->tv_sec * NS_PER_S + time->tv_nsec; }

static struct timespec fromNs(int64_t ns) { return (struct timespec){ns / NS_PER_S, ns % NS_PER_S}; }

static int64_t originNs(clockid_t clock) {
    return clock == CLOCK_REALTIME ? settings()->unixOriginNs : settings()->monotonicOriginNs;
}

static struct timespec slowedTime(clockid_t clock, const struct timespec *real) {
    return fromNs(originNs(clock) + (toNs(real) - originNs(clock)) / settings()->slowness);
}

static struct timespec realTime(clockid_t clock, const struct timespec *slowed) {
    return fromNs(originNs(clock) + (toNs(slowed) - originNs(clock)) * settings()->slowness);
}

static struct timespec realDuration(const struct timespec *slowed) {
    return fromNs(toNs(slowed) * settings()->slowness);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    const int result = REAL(clock_gettime)(clock, time);
    if (clock == CLOCK_REALTIME || clock == CLOCK_MONOTONIC) *time = slowedTime(clock, time);
    return result;
}

// Neither kind of sleep reports the time that is left when a signal interrupts it.
int clock_nanosleep(clockid_t clock, int flags, const struct timespec *time, struct timespec *left) {
    const struct timespec real = (flags & TIMER_ABSTIME) ? realTime(clock, time) : realDuration(time);
    return REAL(clock_nanosleep)(clock, flags, &real, NULL);
}

int nanosleep(const struct timespec *duration, struct timespec *left) {
    const struct timespec real = realDuration(duration);
    return REAL(nanosleep)(&real, NULL);
}

int poll(struct pollfd *files, nfds_t count, int timeoutMs) {
    const int realMs = timeoutMs > 0 ? timeoutMs * settings()->slowness : timeoutMs;
    return REAL(poll)(files, count, realMs);
}

int ppoll(struct pollfd *files, nfds_t count, const struct timespec *timeout, const sigset_t *signals) {
    if (!timeout) return REAL(ppoll)(files, count, NULL, signals);
    const struct timespec real = realDuration(timeout);
    return REAL(ppoll)(files, count, &real, signals);
}

int sem_clockwait(sem_t *semaphore, clockid_t clock, const struct timespec *deadline) {
    const struct timespec real = realTime(clock, deadline);
    return REAL(sem_clockwait)(semaphore, clock, &real);
}

int pthread_cond_clockwait(pthread_cond_t *condition, pthread_mutex_t *mutex, clockid_t clock,
                           const struct timespec *deadline) {
    const struct timespec real = realTime(clock, deadline);
    return REAL(pthread_cond_clockwait)(condition, mutex, clock, &real);
}

// A condition variable does not tell which clock it uses, but the size of the deadline does.
int pthread_cond_timedwait(pthread_cond_t *condition, pthread_mutex_t *mutex, const struct timespec *deadline) {
    const clockid_t clock = deadline->tv_sec < LEAST_UNIX_S ? CLOCK_MONOTONIC : CLOCK_REALTIME;
    const struct timespec real = realTime(clock, deadline);
    return REAL(pthread_cond_timedwait)(condition, mutex, &real);
}
