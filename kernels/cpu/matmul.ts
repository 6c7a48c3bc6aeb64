/**
 * The matrix product. A piece of it passes a band of a's rows over one panel of b, which its thread
 * has packed into its own cache. `matmul` takes doubles: m, n, k, transposeA, transposeB, relu,
 * batches, strideA, strideB, then the addresses of a, b, c, bias and addend, where 0 is none.
 * `gram` takes the same for a symmetric result, and computes little more than half of it.
 */
export const MATMUL: string = /* c */ `
/* A panel this deep is 256 KiB under AVX-512, and stays in the second-level cache. */
#define MAX_DEPTH 1024
/* Fewer multiply-adds than this are not worth a task of their own. */
#define MIN_TASK_WORK 400000
/* In a batch, a thread transposes a matrix of up to this many elements for itself. */
#define MAX_OWN_LEFT 65536

typedef struct {
  int m, n, k, transpose_a, transpose_b, batches;
  long stride_a, stride_b;
  const float *a, *b;
  int depth, band_rows, bands, panels, pieces_per_task, is_symmetric;
  const int *a_rows;
  Result c;
} MatmulJob;

/* A thread's panel and then its transposed a, which its next piece will usually want too. */
typedef struct { long panel; const float *a; _Alignas(CACHE_LINE) float floats[]; } Packed;

static void multiply_piece(const MatmulJob *job, int piece, Packed *own) {
  int strip = piece / job->bands;
  long batch = strip / job->panels, band = piece % job->bands;
  long top = band * job->band_rows, left = strip % job->panels * PANEL;
  int rows = MIN(job->band_rows, job->m - top), columns = MIN(PANEL, job->n - left);
  if (job->is_symmetric && (rows = MIN(rows, left + columns - top)) <= 0) return;
  const float *from = job->a + batch * job->stride_a, *b = job->b + batch * job->stride_b;
  float *transposed = own->floats + job->depth * PANEL;
  if (job->transpose_a && own->a != from) {
    transpose(transposed, job->k, job->k, own->a = from, job->m, job->k, job->m);
  }
  for (int k = 0; k < job->k; k += job->depth) {
    int depth = MIN(job->depth, job->k - k);
    const float *start = b + (job->transpose_b ? left * job->k + k : (long)k * job->n + left);
    long panel = ((job->stride_b ? batch : 0) * job->n + left) * job->k + k;
    if (own->panel != panel) {
      if (job->transpose_b) pack_transposed(own->floats, start, job->k, depth, columns);
      else pack_rows(own->floats, start, job->n, depth, columns);
      own->panel = panel;
    }
    Left a = {(job->transpose_a ? transposed : from) + top * job->k, job->a_rows, &k, 1, depth, 1};
    if (depth == job->k) {
      long ahead = job->transpose_a ? job->stride_a : (long)rows * depth;
      a.upcoming[0] = (Upcoming){from + top * depth + ahead, (long)rows * depth};
      if (job->transpose_b) {
        a.upcoming[1] = share_of(start + columns * depth, columns * depth, band, job->bands);
      } else if (batch + 1 < job->batches) {
        a.upcoming[1] = share_of(b + job->stride_b + left * depth, columns * depth, band, job->bands);
      }
    }
    Result c = part_of(job->c, (batch * job->m + top) * job->n, left, k == 0, k + depth == job->k);
    multiply(&a, rows, own->floats, columns, &c);
  }
}

static void multiply_pieces(const void *argument, int task, float *scratch) {
  const MatmulJob *job = argument;
  int first = task * job->pieces_per_task;
  int end = MIN(first + job->pieces_per_task, job->batches * job->panels * job->bands);
  for (int piece = first; piece < end; piece++) multiply_piece(job, piece, (Packed *)scratch);
}

/* Copies the part of a panel that is above the diagonal to its place below. */
static void mirror_panel(const void *argument, int task, float *scratch) {
  const MatmulJob *job = argument;
  long n = job->n, left = task * PANEL;
  transpose(job->c.base + left * n, n, left, job->c.base + left, n, left, MIN(PANEL, n - left));
}

static int end_matmul(Pool *pool, const void *argument) {
  const MatmulJob *job = argument;
  if (job->is_symmetric) in_parallel(pool, job->panels, mirror_panel, job);
  return 1;
}

static int suits_flipping(const MatmulJob *job) {
  return job->transpose_b && !job->transpose_a && job->batches == 1 && job->k <= MAX_DEPTH &&
         job->m > LANES && job->m <= PANEL && job->n >= 4 * job->m &&
         (long)job->m * job->n * job->k >= MIN_TASK_WORK;
}

static int multiply_matrices(Pool *pool, const double *call, int is_symmetric) {
  MatmulJob job = {call[0], call[1], call[2], call[3], call[4], call[6], call[7], call[8],
                   address(call[9]), address(call[10]), .is_symmetric = is_symmetric};
  job.c = (Result){address(call[11]), 0, address(call[12]), address(call[13]), call[5]};
  if (suits_flipping(&job)) {
    return multiply_flipped(pool, (FlippedJob){job.m, job.n, job.k, job.a, job.b, job.c});
  }
  job.panels = CEIL_DIV(job.n, PANEL);
  job.depth = CEIL_DIV(job.k, CEIL_DIV(job.k, MAX_DEPTH));

  /* Short bands let the threads finish together. A deep product packs again for each band, so it is
     split only as far as the threads need. Bands and tasks change the order of no sum. */
  long row_work = (long)job.k * MIN(padded(job.n), PANEL), rows = MIN_TASK_WORK / row_work + 1;
  int strips = job.batches * job.panels;
  if (job.depth < job.k) rows = MAX(rows, job.m / CEIL_DIV(2 * pool->size, strips));
  job.band_rows = MIN(job.m, CEIL_DIV(rows, BAND) * BAND);
  job.bands = CEIL_DIV(job.m, job.band_rows);
  long piece_work = row_work * MAX(job.band_rows, BAND);
  job.pieces_per_task = job.batches > 1 ? MAX(1, MIN_TASK_WORK / piece_work) : 1;

  long size = (long)job.m * job.k, tables = padded(2 * job.band_rows);
  long own = job.transpose_a && job.batches > 1 && size <= MAX_OWN_LEFT ? size : 0;
  long shared = !job.transpose_a || own ? 0 : job.stride_a ? job.batches : 1;
  if (!reserve(pool, tables + shared * size, sizeof(Packed) / 4 + job.depth * PANEL + own)) return 0;
  for (int i = 0; i < pool->size; i++) *(Packed *)pool->workers[i].scratch.floats = (Packed){-1};
  int *a_rows = (int *)pool->shared.floats, *c_rows = a_rows + job.band_rows;
  for (int i = 0; i < job.band_rows; i++) a_rows[i] = i * job.k, c_rows[i] = i * job.n;
  job.a_rows = a_rows, job.c.rows = c_rows;
  if (shared) {
    float *to = pool->shared.floats + tables;
    for (long i = 0; i < shared; i++) {
      transpose_in_parallel(pool, to + i * size, job.a + i * job.stride_a, job.k, job.m);
    }
    job.a = to, job.stride_a = shared > 1 ? size : 0, job.transpose_a = 0;
  }
  int tasks = CEIL_DIV(strips * job.bands, job.pieces_per_task);
  return START(pool, tasks, multiply_pieces, job, end_matmul);
}

JOB(matmul) { return multiply_matrices(pool, call, 0); }
JOB(gram) { return multiply_matrices(pool, call, 1); }
`;
