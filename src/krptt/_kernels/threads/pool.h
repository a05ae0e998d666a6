/* The threads of the kernels, and their truce with those of the BLAS. */

#define KRPTT_MAX_THREADS 64 /* the OpenBLAS wheels have buffers for no more callers */

typedef void (*krptt_task)(void *job, int part, int parts);

/* The getter of the user's setting, and the BLAS's setter for one thread. Either may be NULL. */
void krptt_bind_threads(int (*get)(void), int (*set_local)(int));

/* The user's setting. It is 1 inside a task, and without a getter. */
int krptt_threads(void);

/* Every call of the BLAS lies between these two, which nest. They keep it serial, if it has a
   setting per thread. The first may wait for `krptt_resume`, so never call it with the GIL. */
void krptt_hold_blas(void);
void krptt_release_blas(void);

/* Around a fork: wait until no thread holds the BLAS, keep it so, and end the workers. The child
   then inherits no lock, and needs no `krptt_resume`. */
void krptt_pause(void);
void krptt_resume(void);

/* Run every part once, in any order. The result must not depend on which thread runs which. */
void krptt_parallel(krptt_task task, void *job, int parts);

int krptt_started_threads(void);
double krptt_parallel_seconds(void);
