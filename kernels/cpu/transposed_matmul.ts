/**
 * The product of a transposed a, such as a weight's gradient. Transposing all of a would add up to a
 * third to its time. Instead a task copies one slice of the depth after another into its own cache,
 * where the tiles read a's rows side by side. `matmul_transposed` takes what `matmul` does.
 */

import type { Matmul } from "../products.ts";

export function suitsTransposed({ transposeA, transposeB, batches = 1 }: Matmul): boolean {
  return !!transposeA && !transposeB && batches === 1;
}

export const TRANSPOSED_MATMUL: string = /* c */ `
/* A slice of a block's rows and one panel take 370 KiB, and stay in the second-level cache. */
#define SLICE_DEPTH 256
#define MAX_BLOCK_ROWS 288
#define MAX_BLOCK_COLUMNS 256
/* In multiply-adds. */
#define MIN_BLOCK_WORK 150000

typedef struct {
  int m, n, k;
  const float *a, *b;
  Result c;
  int block_rows, block_columns, across, slice_step;
  const int *counting;
} SliceJob;

static void multiply_slices(const void *argument, int task, float *scratch) {
  const SliceJob *job = argument;
  long top = task / job->across * job->block_rows, first = task % job->across * job->block_columns;
  int rows = MIN(job->block_rows, job->m - top), end = MIN(first + job->block_columns, job->n);
  float *panel = scratch, *slice = scratch + SLICE_DEPTH * PANEL;
  for (long k = 0; k < job->k; k += SLICE_DEPTH) {
    int depth = MIN(SLICE_DEPTH, job->k - k), start = 0;
    for (long i = 0; i < depth; i++) {
      const float *from = job->a + (k + i) * job->m + top;
      for (int x = 0; x < rows; x += LANES) {
        __builtin_prefetch(from + 4l * job->m + x);
        *(floats *)(slice + i * job->slice_step + x) = load(from + x, rows - x);
      }
    }
    Left a = {slice, job->counting, &start, 1, depth, job->slice_step};
    for (long left = first; left < end; left += PANEL) {
      int columns = MIN(PANEL, end - left);
      pack_rows(panel, job->b + k * job->n + left, job->n, depth, columns);
      Result c = part_of(job->c, top * job->n, left, k == 0, k + depth == job->k);
      multiply(&a, rows, panel, columns, &c);
    }
  }
}

JOB(matmul_transposed) {
  SliceJob job = {call[0], call[1], call[2], address(call[9]), address(call[10]),
                 {address(call[11]), 0, address(call[12]), address(call[13]), call[5]}};
  /* Blocks are as large as gives each thread the same count. They change the order of no sum. */
  int panels = CEIL_DIV(job.n, PANEL), down = CEIL_DIV(job.m, MAX_BLOCK_ROWS);
  int across = CEIL_DIV(job.n, MAX_BLOCK_COLUMNS);
  long most = MIN(4 * pool->size, (long)job.m * job.n * job.k / MIN_BLOCK_WORK);
  while (down * across % pool->size && down * across < most) {
    if (job.n / across > job.m / down && panels % (2 * across) == 0) across *= 2;
    else if (job.m / down >= 2 * BAND) down++;
    else if (across < panels) across++;
    else break;
  }
  job.block_rows = CEIL_DIV(job.m, down);
  job.block_columns = CEIL_DIV(panels, across) * PANEL;
  job.across = CEIL_DIV(job.n, job.block_columns);
  /* An odd count of cache lines spreads a tile's reads over all the sets of the cache. */
  job.slice_step = (CEIL_DIV(job.block_rows, 16) | 1) * 16;
  /* A short last tile reads a little past the slice. */
  if (!reserve(pool, 2 * job.block_rows, SLICE_DEPTH * (PANEL + job.slice_step) + 16)) return 0;
  int *counting = (int *)pool->shared.floats, *c_rows = counting + job.block_rows;
  for (int i = 0; i < job.block_rows; i++) counting[i] = i, c_rows[i] = i * job.n;
  job.counting = counting, job.c.rows = c_rows;
  return START(pool, CEIL_DIV(job.m, job.block_rows) * job.across, multiply_slices, job, succeed);
}
`;
