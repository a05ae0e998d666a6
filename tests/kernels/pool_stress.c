/* Several callers against the pool, for ThreadSanitizer. .ci/sanitize builds and runs it. */

#include <assert.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>

#include "pool.h"

static int get(void) { return 7; }

static void add(void *job, int part, int parts) {
    assert(krptt_threads() == 1);
    ((long *)job)[part] += parts;
}

static void *call(void *unused) {
    long sums[7] = {0}, expected[7] = {0};
    for (int turn = 0; turn < 3000; turn++) {
        int parts = 2 + turn % 6;
        assert(krptt_threads() == 7);
        krptt_parallel(add, sums, parts);
        for (int part = 0; part < parts; part++) assert(sums[part] == (expected[part] += parts));
        if (turn % 300 == 0) usleep(10000); /* long enough for the workers to fall asleep */
        if (turn % 500 == 250) { /* as around a fork */
            krptt_pause();
            assert(krptt_started_threads() == 0);
            krptt_resume();
        }
    }
    return unused;
}

int main(void) {
    pthread_t callers[3];
    krptt_bind_threads(get, NULL);
    call(NULL);
    for (int i = 0; i < 3; i++) pthread_create(&callers[i], NULL, call, NULL);
    for (int i = 0; i < 3; i++) pthread_join(callers[i], NULL);
    call(NULL);
    assert(krptt_started_threads() == 6);
    puts("the pool is free of races");
}
