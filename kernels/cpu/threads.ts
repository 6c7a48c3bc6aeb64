/** A job's status is 1 if it is done, 0 if memory is out, and this if its tasks are under way. */
export const RUNNING = -1;

/** In bytes. */
export const HUGE_PAGE = 2 ** 21;

/**
 * What a job needs of the thread pool. A job is cut into tasks. Each thread starts on its own share,
 * which keeps its data in its own cache from one step to the next, and then takes what the others
 * have not begun. So a thread that is busy elsewhere, or has lost its core, holds nothing up. How
 * work is cut into tasks never depends on the number of threads, and so neither do results.
 *
 * Jobs wait in a queue. The thread that finishes a job's last task leads: it ends that job, and
 * starts the next.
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
/* Starts a job from its arguments, which last until it has ended, and gives its status. */
typedef int Job(struct Pool *pool, const double *call);
#define JOB(name) static Job name; EXPORT_ADDRESS(name) static int name(Pool *pool, const double *call)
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
  /* Null if the leader waits for the tasks itself. */
  Ending *ending;
  _Alignas(128) atomic_int unfinished;
  /* The jobs in the queue, counting the one under way, and the first one's entry. */
  _Alignas(128) atomic_int queued;
  _Alignas(128) const double *entry;
  int leader, status;
  _Alignas(128) atomic_int sleepers, closing;
  pthread_mutex_t lock;
  pthread_cond_t wake;
  Workspace shared;
  /* A copy of the job that is left running. */
  _Alignas(128) char running[2048];
  /* Of the pools that the same thread has open. */
  struct Pool *next;
  int size;
  Worker workers[];
} Pool;

#if defined(__x86_64__)
#define RELAX() __builtin_ia32_pause()
#else
#define RELAX() ({ __asm__ volatile("" ::: "memory"); })
#endif

/* After a long wait, offers this core to the thread that is being waited for. */
static void wait_turn(int turn) {
  if (turn < 4096) RELAX();
  else sched_yield();
}

/* Returns the job's ending, if this thread finished the last task. */
static Ending *take_tasks(Pool *pool, int self) {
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
  if (!done) return 0;
  Ending *ending = pool->ending;
  return atomic_fetch_sub(&pool->unfinished, done) == done ? ending : 0;
}

static void announce(Pool *pool) {
  pool->generation++;
  if (!pool->sleepers) return;
  pthread_mutex_lock(&pool->lock);
  pthread_mutex_unlock(&pool->lock);
  pthread_cond_broadcast(&pool->wake);
}

static void hand_out(Pool *pool, int tasks, Task *task, const void *job, Ending *ending) {
  pool->task = task;
  pool->job = job;
  pool->ending = ending;
  pool->unfinished = tasks;
  /* The last share is never empty, so the job cannot end before all are set. */
  for (unsigned long long i = 0; i < pool->size; i++) {
    pool->workers[i].share = (tasks * i / pool->size) << 32 | tasks * (i + 1) / pool->size;
  }
  announce(pool);
}

static void in_parallel(Pool *pool, int tasks, Task *task, const void *job) {
  if (tasks == 1) return task(job, 0, pool->workers[pool->leader].scratch.floats);
  hand_out(pool, tasks, task, job, 0);
  take_tasks(pool, pool->leader);
  for (int turn = 0; pool->unfinished; turn++) wait_turn(turn);
}

static int succeed(Pool *pool, const void *job) { return 1; }

static int start_copy(Pool *pool, int tasks, Task *task, const void *job, int size, Ending *ending) {
  if (tasks <= 1 || pool->size == 1) return in_parallel(pool, tasks, task, job), ending(pool, job);
  hand_out(pool, tasks, task, memcpy(pool->running, job, size), ending);
  return ${RUNNING};
}

/* As in_parallel, but it does not wait. So the job must not point into the stack, and this is the
   last that it does with the pool: by then another thread may be leading. */
#define START(pool, tasks, task, job, ending) ({ \\
    _Static_assert(sizeof(job) <= sizeof(pool->running), "the job is too large"); \\
    start_copy(pool, tasks, task, &job, sizeof(job), ending); })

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
