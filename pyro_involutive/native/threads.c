/* Threads that take chunks of one loop at a time. The caller takes them too, so it never waits for
   a thread to wake. One copy of this serves all the programs of a process. */

#include <pthread.h>
#include <sched.h>
#include <signal.h>

#define SPINS 2000 /* about a millisecond, after which a thread sleeps */
#define GET(x) __atomic_load_n(&x, __ATOMIC_SEQ_CST)
#define ADD(x, n) __atomic_add_fetch(&x, n, __ATOMIC_SEQ_CST)

typedef void (*Chunk)(void *w, void *io, void *links, void *at, long chunk);

long threads = 1;
static long started, sleeping, is_busy, unclaimed, unfinished;
static struct { Chunk run; void *w, *io, *links, *at; long chunks; } job;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t wake = PTHREAD_COND_INITIALIZER;

/* A job cannot end while one of its chunks is claimed, so `job` is read only after the claim. */
static int run_a_chunk(void) {
  long left = GET(unclaimed);
  while (left > 0)
    if (__atomic_compare_exchange_n(&unclaimed, &left, left - 1, 0, __ATOMIC_SEQ_CST,
                                    __ATOMIC_SEQ_CST)) {
      job.run(job.w, job.io, job.links, job.at, job.chunks - left);
      ADD(unfinished, -1);
      return 1;
    }
  return 0;
}

static void *serve(void *rank) {
  for (;;) {
    for (long idle = 0; idle < SPINS && (long)rank < GET(threads); idle++)
      if (run_a_chunk()) idle = 0;
      else sched_yield();
    pthread_mutex_lock(&lock);
    ADD(sleeping, 1);
    pthread_cond_wait(&wake, &lock);
    ADD(sleeping, -1);
    pthread_mutex_unlock(&lock);
  }
}

static void start_threads(void) {
  sigset_t all, old; /* Signals are for Python's own threads. */
  pthread_t thread;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &old);
  while (++started < threads && !pthread_create(&thread, 0, serve, (void *)started))
    pthread_detach(thread);
  started = threads - 1;
  pthread_sigmask(SIG_SETMASK, &old, 0);
}

void parallel(Chunk run, void *w, void *io, void *links, void *at, long chunks) {
  if (threads < 2 || __atomic_exchange_n(&is_busy, 1, __ATOMIC_SEQ_CST)) {
    for (long chunk = 0; chunk < chunks; chunk++) run(w, io, links, at, chunk);
    return;
  }
  if (started < threads - 1) start_threads();
  job.run = run, job.w = w, job.io = io, job.links = links, job.at = at, job.chunks = chunks;
  ADD(unfinished, chunks);
  ADD(unclaimed, chunks);
  if (GET(sleeping)) pthread_cond_broadcast(&wake);
  while (GET(unfinished))
    if (!run_a_chunk()) sched_yield();
  ADD(is_busy, -1);
}

/* The child of a fork has none of the threads. */
void forget_threads(void) {
  started = sleeping = is_busy = unclaimed = unfinished = 0;
  lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
  wake = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
}
