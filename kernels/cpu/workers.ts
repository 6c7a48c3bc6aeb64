import { RUNNING } from "./threads.ts";

/**
 * The life of a pool, its workers and its queue. One library holds this; jobs may come from any.
 * The queue's entries are doubles that follow one another: a job's address, the entry's length, and
 * the job's arguments. JavaScript's own thread is thread 0, and works only in `submit` and `finish`.
 */
export const WORKERS: string = /* c */ `
#include <time.h>

/* Longer than the JavaScript between two launches; after it, an idle worker sleeps. */
#define SPIN_NANOSECONDS 300000

static long nanoseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000000000l + now.tv_nsec;
}

/* Subnormal numbers, which the moments of a dead unit decay into, are a hundred times slower on
   x86. They count as zero while jobs run. */
#if defined(__x86_64__)
#define FLUSHING(statement) { \\
    unsigned mode = __builtin_ia32_stmxcsr(); \\
    __builtin_ia32_ldmxcsr(mode | 0x8040); statement; __builtin_ia32_ldmxcsr(mode); }
#else
#define FLUSHING(statement) { statement; }
#endif

/* Takes the first job off the queue, and says whether another waits. Unless one does, this thread
   leads no longer. */
static int retire(Pool *pool, int status) {
  if (status != 1 && pool->status) pool->status = status;
  pool->entry += (long)pool->entry[1];
  return atomic_fetch_sub(&pool->queued, 1) > 1;
}

/* Starts jobs until one is left running, or the queue is empty. */
static void lead(Pool *pool) {
  for (;;) {
    int status = ((Job *)(unsigned long)pool->entry[0])(pool, pool->entry + 2);
    if (status == ${RUNNING} || !retire(pool, status)) return;
  }
}

static __attribute__((noinline)) void help(Pool *pool, int self) {
  Ending *ending = take_tasks(pool, self);
  if (!ending) return;
  pool->leader = self;
  if (retire(pool, ending(pool, pool->running))) lead(pool);
}

/* The status of the jobs since the last one was given: 1, unless one of them gave another. */
static int take_status(Pool *pool) {
  int status = pool->status;
  pool->status = 1;
  return status;
}

/* Unless the queue is empty, the entry must lie just after the last one. */
int submit(Pool *pool, const double *entries, int at) {
  if (atomic_fetch_add(&pool->queued, 1) > 0) return ${RUNNING};
  pool->entry = entries + at;
  pool->leader = 0;
  FLUSHING(lead(pool));
  return pool->queued ? ${RUNNING} : take_status(pool);
}

int finish(Pool *pool) {
  for (unsigned last = pool->generation - 1, turn = 0; pool->queued; turn++) {
    if (pool->generation == last) {
      wait_turn(turn);
      continue;
    }
    last = pool->generation, turn = 0;
    FLUSHING(help(pool, 0));
  }
  return take_status(pool);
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
    FLUSHING(help(pool, worker - pool->workers));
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
  pool->status = 1;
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

void advise_huge_pages(char *start, unsigned long long bytes) { prefer_huge_pages(start, bytes); }
`;
