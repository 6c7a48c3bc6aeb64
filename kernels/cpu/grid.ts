/** Runs a printed kernel: cuts its grid into blocks, and adds up the blocks' sums in order. */

import { MAX_BINDINGS } from "../language/trace.ts";

/** What a printed kernel is called with. A sum's buffer is the block's own. */
export const BLOCK: string = /* c */ `
typedef struct {
  int top, bottom, left, right, columns;
  const double *scalars;
  const int *lengths;
  float **buffers;
} Block;
`;

/** How a launch marks each buffer. */
export const ROLES = { cell: 0, column: 0, table: 0, sum: 1, columnSum: 2 } as const;

/**
 * `run_grid` takes doubles: the kernel's address; rows, columns, cells to a block and the count of
 * buffers; the address, length and role of each buffer; then the scalars.
 */
export const GRID: string = /* c */ `
#define MAX_BINDINGS ${MAX_BINDINGS}
enum { SUM = ${ROLES.sum}, COLUMN_SUM = ${ROLES.columnSum} };

typedef struct {
  void (*kernel)(const Block *);
  int rows, columns, block_rows, block_columns, across, down, count;
  int roles[MAX_BINDINGS], lengths[MAX_BINDINGS];
  float *buffers[MAX_BINDINGS], *partials[MAX_BINDINGS];
  const double *scalars;
} GridJob;

/* Partial sums lie a cache line apart, so that threads do not fight over one. */
static long partial_step(const GridJob *job, int slot) {
  return job->roles[slot] ? CEIL_DIV(job->lengths[slot], 16) * 16l : 0;
}

static long partial_count(const GridJob *job, int slot) {
  return job->roles[slot] == SUM ? job->across * job->down : job->down;
}

static void run_block(const void *argument, int task, float *scratch) {
  const GridJob *job = argument;
  int band = task / job->across;
  int top = band * job->block_rows, left = task % job->across * job->block_columns;
  float *buffers[MAX_BINDINGS];
  Block block = {
    top, MIN(job->rows, top + job->block_rows), left, MIN(job->columns, left + job->block_columns),
    job->columns, job->scalars, job->lengths, buffers,
  };
  for (int i = 0; i < job->count; i++) {
    int role = job->roles[i];
    if (!role) buffers[i] = job->buffers[i];
    else buffers[i] = job->partials[i] + (role == SUM ? task : band) * partial_step(job, i);
    if (role == COLUMN_SUM) memset(buffers[i] + left, 0, 4l * (block.right - left));
  }
  job->kernel(&block);
}

static void add_partials(const GridJob *job, int slot) {
  typedef double doubles __attribute__((vector_size(8 * LANES)));
  long count = partial_count(job, slot), step = partial_step(job, slot);
  for (int x = 0; x < job->lengths[slot]; x += LANES) {
    int lanes = MIN(LANES, job->lengths[slot] - x);
    doubles sum = {0};
    for (long i = 0; i < count; i++) {
      sum += __builtin_convertvector(load(job->partials[slot] + i * step + x, lanes), doubles);
    }
    store(job->buffers[slot] + x, __builtin_convertvector(sum, floats), lanes);
  }
}

static int end_grid(Pool *pool, const void *argument) {
  const GridJob *job = argument;
  for (int i = 0; i < job->count; i++) if (job->roles[i]) add_partials(job, i);
  return 1;
}

JOB(run_grid) {
  GridJob job;
  job.kernel = (void *)(unsigned long)*call++;
  job.rows = call[0];
  job.columns = call[1];
  job.count = call[3];
  job.scalars = call + 4 + 3 * job.count;
  int cells = call[2], sums_columns = 0;
  for (int i = 0; i < job.count; i++) {
    job.buffers[i] = (float *)(unsigned long)call[4 + 3 * i];
    job.lengths[i] = call[5 + 3 * i];
    job.roles[i] = call[6 + 3 * i];
    sums_columns |= job.roles[i] == COLUMN_SUM;
  }
  job.block_columns = MIN(job.columns, cells);
  job.block_rows = MAX(cells / job.block_columns, sums_columns ? 32 : 1);
  job.across = CEIL_DIV(job.columns, job.block_columns);
  job.down = CEIL_DIV(job.rows, job.block_rows);

  long needed = 0, taken = 0;
  for (int i = 0; i < job.count; i++) needed += partial_count(&job, i) * partial_step(&job, i);
  if (!reserve(pool, needed, 0)) return 0;
  for (int i = 0; i < job.count; i++) {
    job.partials[i] = pool->shared.floats + taken;
    taken += partial_count(&job, i) * partial_step(&job, i);
  }
  return START(pool, job.across * job.down, run_block, job, end_grid);
}
`;
