/**
 * A linear layer on a small batch, computed as the transpose of b × aᵀ. Packing the weights would
 * take a third of its time. This way the batch is packed, as one panel, and the weights are read
 * where they lie. Each sum is in the same order as in `matmul`.
 */
export const FLIPPED_MATMUL: string = /* c */ `
/* Rows of b in a task: a multiple of every tile height, and of LANES. */
#define FLIPPED_BAND 48

/* Its sizes and operands are those of the product as it was given. */
typedef struct {
  int m, n, k;
  const float *a, *b;
  Result c;
  int b_rows[FLIPPED_BAND], sum_rows[FLIPPED_BAND];
} FlippedJob;

typedef struct {
  int is_packed;
  _Alignas(CACHE_LINE) float sums[FLIPPED_BAND * PANEL], panel[];
} FlippedScratch;

static void multiply_flipped_band(const void *argument, int task, float *scratch) {
  const FlippedJob *job = argument;
  FlippedScratch *own = (FlippedScratch *)scratch;
  if (!own->is_packed) pack_transposed(own->panel, job->a, job->k, job->k, job->m);
  own->is_packed = 1;
  long left = task * FLIPPED_BAND, length = FLIPPED_BAND * job->k;
  int columns = MIN(FLIPPED_BAND, job->n - left), start = 0;
  const float *band = job->b + left * job->k;
  Left b = {band, job->b_rows, &start, 1, job->k, 1, {{band + length, length}}};
  multiply(&b, columns, own->panel, job->m, &(Result){own->sums, job->sum_rows});

  for (int x = 0; x < columns; x += LANES) {
    for (int top = 0; top < job->m; top += LANES) {
      floats square[LANES];
      UNROLL for (int i = 0; i < LANES; i++) square[i] = load(own->sums + (x + i) * PANEL + top, LANES);
      transpose_square(square);
      for (long i = 0; i < MIN(LANES, job->m - top); i++) {
        store_sum(&job->c, (top + i) * job->n + left + x, left + x, square[i], columns - x);
      }
    }
  }
}

static int multiply_flipped(Pool *pool, FlippedJob job) {
  if (!reserve(pool, 0, sizeof(FlippedScratch) / 4 + job.k * PANEL)) return 0;
  for (int i = 0; i < pool->size; i++) ((FlippedScratch *)pool->workers[i].scratch.floats)->is_packed = 0;
  for (int i = 0; i < FLIPPED_BAND; i++) job.b_rows[i] = i * job.k, job.sum_rows[i] = i * PANEL;
  return START(pool, CEIL_DIV(job.n, FLIPPED_BAND), multiply_flipped_band, job, succeed);
}
`;
