/* Threads that take chunks of one loop at a time. The caller takes them too, so it never waits for
   a thread to wake. One copy of this serves all the programs of a process. */

#define SPINS 2000 /* about a millisecond, after which a thread sleeps */
#define STACK (8 << 20) /* bytes. Loops keep their sums there, and macOS and musl give far less. */
#define GET(x) __atomic_load_n(&x, __ATOMIC_SEQ_CST)
#define ADD(x, n) __atomic_add_fetch(&x, n, __ATOMIC_SEQ_CST)

typedef void (*Chunk)(void *w, void *io, void *links, void *at, i64 chunk);

static i64 threads = 1, started, sleeping, is_busy, unclaimed, unfinished;
static struct { Chunk run; void *w, *io, *links, *at; i64 chunks; } job;

static void serve(i64 rank);

/* What the pool needs of the system: to start a thread, to give way, to sleep and to wake. */

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>

static SRWLOCK lock = SRWLOCK_INIT;
static CONDITION_VARIABLE wake = CONDITION_VARIABLE_INIT;

static DWORD WINAPI thread_main(void *rank) { return serve((i64)rank), 0; }
static void give_way(void) { SwitchToThread(); }
static void wake_all(void) { WakeAllConditionVariable(&wake); }

static void start_thread(i64 rank) {
  HANDLE thread =
      CreateThread(0, STACK, thread_main, (void *)rank, STACK_SIZE_PARAM_IS_A_RESERVATION, 0);
  if (thread) CloseHandle(thread);
}

static void sleep_until_woken(void) {
  AcquireSRWLockExclusive(&lock);
  SleepConditionVariableSRW(&wake, &lock, INFINITE, 0);
  ReleaseSRWLockExclusive(&lock);
}

#else
#include <pthread.h>
#include <sched.h>
#include <signal.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t wake = PTHREAD_COND_INITIALIZER;

static void *thread_main(void *rank) { return serve((i64)rank), (void *)0; }
static void give_way(void) { sched_yield(); }
static void wake_all(void) { pthread_cond_broadcast(&wake); }

static void start_thread(i64 rank) {
  sigset_t all, old; /* Signals are for Python's own threads. */
  pthread_attr_t attributes;
  pthread_t thread;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &old);
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, STACK);
  if (!pthread_create(&thread, &attributes, thread_main, (void *)rank)) pthread_detach(thread);
  pthread_attr_destroy(&attributes);
  pthread_sigmask(SIG_SETMASK, &old, 0);
}

static void sleep_until_woken(void) {
  pthread_mutex_lock(&lock);
  pthread_cond_wait(&wake, &lock);
  pthread_mutex_unlock(&lock);
}

/* The child of a fork has none of the threads. */
EXPORT void forget_threads(void) {
  started = sleeping = is_busy = unclaimed = unfinished = 0;
  lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
  wake = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
}
#endif

/* A job cannot end while one of its chunks is claimed, so `job` is read only after the claim. */
static int run_a_chunk(void) {
  i64 left = GET(unclaimed);
  while (left > 0)
    if (__atomic_compare_exchange_n(&unclaimed, &left, left - 1, 0, __ATOMIC_SEQ_CST,
                                    __ATOMIC_SEQ_CST)) {
      job.run(job.w, job.io, job.links, job.at, job.chunks - left);
      ADD(unfinished, -1);
      return 1;
    }
  return 0;
}

/* A thread that falls asleep just as a job begins misses that job, which the others then do. */
static void serve(i64 rank) {
  for (;;) {
    for (i64 idle = 0; idle < SPINS && rank < GET(threads); idle++)
      if (run_a_chunk()) idle = 0;
      else give_way();
    ADD(sleeping, 1);
    sleep_until_woken();
    ADD(sleeping, -1);
  }
}

/* Set how many threads share a loop, the caller included. */
EXPORT void use_threads(i64 count) { __atomic_store_n(&threads, count, __ATOMIC_SEQ_CST); }

EXPORT void parallel(Chunk run, void *w, void *io, void *links, void *at, i64 chunks) {
  if (GET(threads) < 2 || __atomic_exchange_n(&is_busy, 1, __ATOMIC_SEQ_CST)) {
    for (i64 chunk = 0; chunk < chunks; chunk++) run(w, io, links, at, chunk);
    return;
  }
  while (started < GET(threads) - 1) start_thread(++started);
  job.run = run, job.w = w, job.io = io, job.links = links, job.at = at, job.chunks = chunks;
  ADD(unfinished, chunks);
  ADD(unclaimed, chunks);
  if (GET(sleeping)) wake_all();
  while (GET(unfinished))
    if (!run_a_chunk()) give_way();
  __atomic_store_n(&is_busy, 0, __ATOMIC_SEQ_CST);
}
