#ifndef __APPLE__ /* there it would hide what the system's own headers need */
#define _POSIX_C_SOURCE 200809L
#endif
#include "pool.h"

#ifdef _WIN32 /* no pool: the BLAS keeps its own threads */

void krptt_bind_threads(int (*get)(void), int (*set_local)(int)) {}
int krptt_threads(void) { return 1; }
void krptt_hold_blas(void) {}
void krptt_release_blas(void) {}
void krptt_pause(void) {}
void krptt_resume(void) {}
int krptt_started_threads(void) { return 0; }
double krptt_parallel_seconds(void) { return 0; }
void krptt_parallel(krptt_task task, void *job, int parts) {
    for (int part = 0; part < parts; part++) task(job, part, parts);
}

#else

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <time.h>

/* A worker stays awake through the serial steps of one bond; waking it costs 50 µs or more. */
#define AWAKE_NANOSECONDS 3000000
/* The caller spins this long for the last parts of a job. */
#define WAIT_NANOSECONDS 150000
/* A waiting worker offers its core after this many looks, in case the cores are shared. */
#define LOOKS 256
/* Waits around a fork are rare, and as long as a kernel, so they poll. */
#define NAP_NANOSECONDS 100000

static struct {
    int (*get)(void), (*set_local)(int);
    atomic_int holders, pauses; /* the threads inside, and those that wait for there to be none */
} blas;

static struct {
    /* parts << 16 | the next part. One word, so that a claim cannot outlive its job. */
    _Alignas(64) atomic_uint claims;
    _Alignas(64) atomic_int finished;
    _Alignas(64) krptt_task task;
    void *job;
    atomic_int busy, started, stopping;
    atomic_llong nanoseconds;
    struct worker {
        _Alignas(64) atomic_int asleep;
        pthread_t thread;
        pthread_mutex_t lock;
        pthread_cond_t wake;
    } workers[KRPTT_MAX_THREADS];
} pool;

static _Thread_local int depth, in_task, local_setting;

static int64_t now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec * INT64_C(1000000000) + t.tv_nsec;
}

static void relax(void) {
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("isb"); /* `yield` does nothing on most cores */
#endif
}

static void nap(void) { nanosleep(&(struct timespec){.tv_nsec = NAP_NANOSECONDS}, NULL); }

void krptt_hold_blas(void) {
    if (depth++) return;
    for (blas.holders++; blas.pauses; blas.holders++)
        for (blas.holders--; blas.pauses;) nap();
    if (blas.set_local) {
        local_setting = blas.get();
        local_setting |= blas.set_local(1) << 16;
    }
}

void krptt_release_blas(void) {
    if (--depth) return;
    if (blas.set_local) blas.set_local(local_setting >> 16);
    blas.holders--;
}

int krptt_threads(void) {
    if (in_task || !blas.get) return 1;
    int count = blas.set_local && depth ? local_setting & 0xFFFF : blas.get();
    return count < 1 ? 1 : count < KRPTT_MAX_THREADS ? count : KRPTT_MAX_THREADS;
}

static void wake(struct worker *worker) {
    if (!atomic_load(&worker->asleep)) return;
    pthread_mutex_lock(&worker->lock);
    pthread_cond_signal(&worker->wake);
    pthread_mutex_unlock(&worker->lock);
}

static void prepare(struct worker *worker) {
    atomic_store(&worker->asleep, 0);
    pthread_mutex_init(&worker->lock, NULL);
    pthread_cond_init(&worker->wake, NULL);
}

/* A job of p parts is open to the caller, whose index is 0, and to workers 1 to p - 1. */
static int is_open(unsigned claims, unsigned index) {
    return index < claims >> 16 && (claims & 0xFFFF) < claims >> 16;
}

static int run_one_part(unsigned index) {
    unsigned claims = atomic_load(&pool.claims);
    while (is_open(claims, index))
        if (atomic_compare_exchange_weak(&pool.claims, &claims, claims + 1)) {
            pool.task(pool.job, claims & 0xFFFF, claims >> 16);
            if (atomic_fetch_add(&pool.finished, 1) + 2u == claims >> 16) wake(pool.workers);
            return 1;
        }
    return 0;
}

static void *work(void *argument) {
    struct worker *self = argument;
    unsigned index = self - pool.workers;
    in_task = depth = 1; /* the caller holds the BLAS for us */
    if (blas.set_local) blas.set_local(1);
    while (!pool.stopping) {
        for (int64_t last = now(); now() - last < AWAKE_NANOSECONDS && !pool.stopping; sched_yield())
            for (int look = 0; look < LOOKS; look++, relax())
                if (run_one_part(index)) last = now();
        pthread_mutex_lock(&self->lock);
        atomic_store(&self->asleep, 1);
        if (!is_open(atomic_load(&pool.claims), index) && !pool.stopping)
            pthread_cond_wait(&self->wake, &self->lock);
        atomic_store(&self->asleep, 0);
        pthread_mutex_unlock(&self->lock);
    }
    return NULL;
}

/* If the system refuses a thread, those that exist take its parts. */
static void start_workers(int count) {
    sigset_t all, before;
    pthread_attr_t attributes;
    if (!pool.started) prepare(pool.workers);
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before); /* signals are for the threads of Python */
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 8 << 20); /* some BLAS keep panels on the stack */
    while (pool.started < count) {
        struct worker *worker = &pool.workers[pool.started + 1];
        prepare(worker);
        if (pthread_create(&worker->thread, &attributes, work, worker)) break;
        pool.started++;
    }
    pthread_attr_destroy(&attributes);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

/* Asleep after a short while: yielding instead would hand whole time slices to other processes. */
static void wait_for_parts(int count) {
    struct worker *caller = pool.workers;
    for (int64_t start = now(); now() - start < WAIT_NANOSECONDS;)
        for (int look = 0; look < LOOKS; look++, relax())
            if (atomic_load(&pool.finished) == count) return;
    pthread_mutex_lock(&caller->lock);
    atomic_store(&caller->asleep, 1);
    while (atomic_load(&pool.finished) < count) pthread_cond_wait(&caller->wake, &caller->lock);
    atomic_store(&caller->asleep, 0);
    pthread_mutex_unlock(&caller->lock);
}

static void share_out(krptt_task task, void *job, int parts) {
    int64_t start = now();
    if (pool.started < parts - 1) start_workers(parts - 1);
    pool.task = task;
    pool.job = job;
    atomic_store(&pool.finished, 0);
    atomic_store(&pool.claims, (unsigned)parts << 16 | 1);
    for (int index = 1; index < parts && index <= pool.started; index++) wake(pool.workers + index);
    task(job, 0, parts);
    while (run_one_part(0)) {}
    wait_for_parts(parts - 1);
    pool.nanoseconds += now() - start;
}

void krptt_parallel(krptt_task task, void *job, int parts) {
    if (parts == 1) {
        task(job, 0, 1);
        return;
    }
    krptt_hold_blas();
    in_task++;
    if (parts <= KRPTT_MAX_THREADS && !atomic_exchange(&pool.busy, 1)) {
        share_out(task, job, parts);
        atomic_store(&pool.busy, 0);
    } else { /* another thread has the pool; the same parts give the same bits */
        for (int part = 0; part < parts; part++) task(job, part, parts);
    }
    in_task--;
    krptt_release_blas();
}

void krptt_pause(void) {
    for (blas.pauses++; blas.holders;) nap();
    while (atomic_exchange(&pool.busy, 1)) nap(); /* another thread may be pausing too */
    pool.stopping = 1;
    for (; pool.started; pool.started--) {
        wake(&pool.workers[pool.started]);
        pthread_join(pool.workers[pool.started].thread, NULL);
    }
    pool.stopping = 0;
    pool.busy = 0;
}

void krptt_resume(void) { blas.pauses--; }

/* Only the thread that forked lives on. This calls nothing: any lock may be held for good. */
static void in_child(void) {
    pool.claims = 0;
    pool.busy = 0;
    pool.started = 0;
    pool.stopping = 0;
    blas.holders = 0;
    blas.pauses = 0;
}

static void watch_forks(void) { pthread_atfork(NULL, NULL, in_child); }

void krptt_bind_threads(int (*get)(void), int (*set_local)(int)) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_forks);
    blas.get = get;
    blas.set_local = set_local;
}

int krptt_started_threads(void) { return pool.started; }
double krptt_parallel_seconds(void) { return 1e-9 * pool.nanoseconds; }

#endif
