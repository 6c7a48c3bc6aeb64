/** A job's status is 1 if it is done, 0 if memory is out, and this if `finish_job` must end it. */
export const RUNNING = -1;

/** In bytes. */
export const HUGE_PAGE = 2 ** 21;

/**
 * The thread pool. A job is a count of tasks. Each thread starts on its own share, which keeps its
 * data in its own cache from one step to the next, and then takes what the others have not begun.
 * The caller is one of the threads and waits only for tasks under way, so a worker that has lost
 * its core holds nothing up. How work is cut into tasks never depends on the number of threads,
 * and so neither do results.
 */
export const THREADS: string = /* c */ `
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define HUGE_PAGE ${HUGE_PAGE}l

typedef void Task(const void *job, int task, float *scratch);
struct Pool;
/* What is left to do once a job's tasks are done. It gives the job's status. */
typedef int Ending(struct Pool *pool, const void *job);
typedef struct { float *floats; long length; } Workspace;

typedef struct {
  /* The next task in the high half, and the end of the share in the low half. */
  _Alignas(128) atomic_ullong share;
  struct Pool *pool;
  pthread_t thread;
  Workspace scratch;
} Worker;

typedef struct Pool {
  _Alignas(128) atomic_uint generation;
  Task *task;
  const void *job;
  _Alignas(128) atomic_int unfinished;
  _Alignas(128) atomic_int sleepers, closing;
  pthread_mutex_t lock;
  pthread_cond_t wake;
  Workspace shared;
  /* The job that is left running, and its copy. */
  Ending *ending;
  _Alignas(128) char running[2048];
  /* Of the pools that the same thread has open. */
  struct Pool *next;
  int size;
  Worker workers[];
} Pool;

/* Subnormal numbers, which the moments of a dead unit decay into, are a hundred times slower on
   x86. They count as zero while tasks run. */
#if defined(__x86_64__)
#define RELAX() __builtin_ia32_pause()
#define FLUSHING(statement) { \\
    unsigned mode = __builtin_ia32_stmxcsr(); \\
    __builtin_ia32_ldmxcsr(mode | 0x8040); statement; __builtin_ia32_ldmxcsr(mode); }
#else
#define RELAX() ({ __asm__ volatile("" ::: "memory"); })
#define FLUSHING(statement) { statement; }
#endif

static void take_tasks(Pool *pool, int self) {
  int done = 0;
  for (int i = 0; i < pool->size; i++) {
    atomic_ullong *share = &pool->workers[(self + i) % pool->size].share;
    unsigned long long seen = atomic_load(share);
    while (seen >> 32 < (unsigned)seen) {
      /* Another's share is taken from its far end, which leaves the owner an unbroken stretch. */
      int task = i == 0 ? seen >> 32 : (unsigned)seen - 1;
      if (!atomic_compare_exchange_weak(share, &seen, i == 0 ? seen + (1ull << 32) : seen - 1)) continue;
      /* The job is read only once a task is held, when it cannot end and be replaced. */
      pool->task(pool->job, task, pool->workers[self].scratch.floats);
      done++;
      seen = atomic_load(share);
    }
  }
  if (done) atomic_fetch_sub(&pool->unfinished, done);
}

static void announce(Pool *pool) {
  pool->generation++;
  if (!pool->sleepers) return;
  pthread_mutex_lock(&pool->lock);
  pthread_mutex_unlock(&pool->lock);
  pthread_cond_broadcast(&pool->wake);
}

static void hand_out(Pool *pool, int tasks, Task *task, const void *job) {
  pool->task = task;
  pool->job = job;
  pool->unfinished = tasks;
  for (unsigned long long i = 0; i < pool->size; i++) {
    pool->workers[i].share = (tasks * i / pool->size) << 32 | tasks * (i + 1) / pool->size;
  }
  announce(pool);
}

static void join_in(Pool *pool) {
  FLUSHING(take_tasks(pool, 0));
  /* After a long wait, offer this core to the worker that is being waited for. */
  for (int spins = 0; pool->unfinished; spins++) {
    if (spins < 4096) RELAX();
    else sched_yield();
  }
}

static void in_parallel(Pool *pool, int tasks, Task *task, const void *job) {
  if (tasks == 1) {
    FLUSHING(task(job, 0, pool->workers[0].scratch.floats));
    return;
  }
  hand_out(pool, tasks, task, job);
  join_in(pool);
}

static int succeed(Pool *pool, const void *job) { return 1; }

static int start_copy(Pool *pool, int tasks, Task *task, const void *job, int size, Ending *ending) {
  if (tasks == 1 || pool->size == 1) return in_parallel(pool, tasks, task, job), ending(pool, job);
  pool->ending = ending;
  hand_out(pool, tasks, task, memcpy(pool->running, job, size));
  return ${RUNNING};
}

/* As in_parallel, but it may return while the workers are busy. So the job must not point into the
   stack, and nothing else may use the pool before finish. */
#define START(pool, tasks, task, job, ending) ({ \\
    _Static_assert(sizeof(job) <= sizeof(pool->running), "the job is too large"); \\
    start_copy(pool, tasks, task, &job, sizeof(job), ending); })

static int finish(Pool *pool) {
  Ending *ending = pool->ending;
  if (!ending) return 1;
  pool->ending = 0;
  join_in(pool);
  return ending(pool, pool->running);
}

/* For new memory. Pages that the allocator has used before are dropped, or they would stay small. */
static void prefer_huge_pages(char *start, unsigned long long bytes) {
#ifdef MADV_HUGEPAGE
  char *first = (char *)(CEIL_DIV((unsigned long)start, HUGE_PAGE) * HUGE_PAGE);
  long whole = (start + bytes - first) / HUGE_PAGE * HUGE_PAGE;
  if (whole > 0 && !madvise(first, whole, MADV_HUGEPAGE)) madvise(first, whole, MADV_DONTNEED);
#endif
}

static int grow(Workspace *space, long length) {
  if (length <= space->length) return 1;
  free(space->floats);
  long bytes = CEIL_DIV(4 * length, HUGE_PAGE) * HUGE_PAGE;
  if (posix_memalign((void **)&space->floats, HUGE_PAGE, bytes)) space->floats = 0;
  else prefer_huge_pages((char *)space->floats, bytes);
  space->length = space->floats ? bytes / 4 : 0;
  return space->floats != 0;
}

/* Makes room for a job: one workspace for all, and one for each thread. False if memory is out. */
static int reserve(Pool *pool, long shared, long each) {
  for (int i = 0; i < pool->size; i++) if (!grow(&pool->workers[i].scratch, each)) return 0;
  return grow(&pool->shared, shared);
}
`;

/** The life of a pool and its workers. One library holds this; any may run jobs on the pool. */
export const WORKERS: string = /* c */ `
#include <time.h>

/* Longer than the JavaScript between two launches; after it, an idle worker sleeps. */
#define SPIN_NANOSECONDS 300000

static long nanoseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000000000l + now.tv_nsec;
}

static void await_job(Pool *pool, unsigned last) {
  for (long until = nanoseconds() + SPIN_NANOSECONDS; nanoseconds() < until;) {
    for (int i = 0; i < 256; i++, RELAX()) if (pool->generation != last) return;
    /* If another process wants this core, it is best given up between tasks. */
    sched_yield();
  }
  pthread_mutex_lock(&pool->lock);
  pool->sleepers++;
  while (pool->generation == last) pthread_cond_wait(&pool->wake, &pool->lock);
  pool->sleepers--;
  pthread_mutex_unlock(&pool->lock);
}

static void *work(void *argument) {
  Worker *worker = argument;
  Pool *pool = worker->pool;
  for (unsigned last = 0;;) {
    await_job(pool, last);
    last = pool->generation;
    if (pool->closing) return 0;
    FLUSHING(take_tasks(pool, worker - pool->workers));
  }
}

static void end_pools(void *first) {
  for (Pool *pool = first, *next; pool; pool = next) {
    next = pool->next;
    pool->closing = 1;
    announce(pool);
    for (int i = 1; i < pool->size; i++) pthread_join(pool->workers[i].thread, 0);
    for (int i = 0; i < pool->size; i++) free(pool->workers[i].scratch.floats);
    free(pool->shared.floats);
    free(pool);
  }
}

/* No JavaScript runs when a Worker ends, so the end of its thread closes what it left open. */
static pthread_key_t open_pools;
static void make_key(void) { pthread_key_create(&open_pools, end_pools); }

Pool *open_pool(int threads) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, make_key);
  Pool *pool;
  long bytes = sizeof(Pool) + threads * sizeof(Worker);
  if (posix_memalign((void **)&pool, 128, bytes)) return 0;
  memset(pool, 0, bytes);
  pthread_mutex_init(&pool->lock, 0);
  pthread_cond_init(&pool->wake, 0);
  /* If the system refuses a thread, the pool does with those that it has. */
  for (pool->size = 1; pool->size < threads; pool->size++) {
    Worker *worker = &pool->workers[pool->size];
    worker->pool = pool;
    if (pthread_create(&worker->thread, 0, work, worker)) break;
  }
  pool->next = pthread_getspecific(open_pools);
  pthread_setspecific(open_pools, pool);
  return pool;
}

/* Only on the thread that opened it. */
void close_pool(Pool *pool) {
  Pool *first = pthread_getspecific(open_pools), **link = &first;
  while (*link != pool) link = &(*link)->next;
  *link = pool->next;
  pthread_setspecific(open_pools, first);
  pool->next = 0;
  end_pools(pool);
}

int finish_job(Pool *pool) { return finish(pool); }

void advise_huge_pages(char *start, unsigned long long bytes) { prefer_huge_pages(start, bytes); }
`;
