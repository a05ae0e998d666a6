/* The threads of the kernels, and their truce with those of the BLAS. */

#define KRPTT_MAX_THREADS 64 /* the OpenBLAS wheels have buffers for no more callers */

typedef void (*krptt_task)(void *job, int part, int parts);

/* The BLAS's getter, and its setter for the process or for one thread. Any may be NULL. */
void krptt_bind_threads(int (*get)(void), void (*set)(int), int (*set_local)(int));

/* The user's setting. It is 1 inside a task, and if the BLAS cannot be told to stay serial. */
int krptt_threads(void);

/* Between these two, which nest, the BLAS runs on the calling thread alone. */
void krptt_hold_blas(void);
void krptt_release_blas(void);

/* Run every part once, in any order. The result must not depend on which thread runs which. */
void krptt_parallel(krptt_task task, void *job, int parts);

int krptt_started_threads(void);
double krptt_parallel_seconds(void);
