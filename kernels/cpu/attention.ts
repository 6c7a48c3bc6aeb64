/**
 * Attention, one head to a task and one block of queries at a time, so that the scores stay in the
 * cache. They are held with a row for each key and the queries along the vectors, where a softmax
 * needs no sum across lanes. A causal block stops at its last query's key. The backward pass
 * computes the weights again.
 */

import type { Attention, AttentionDropout } from "../attention.ts";
import type { Memory, Span } from "../span.ts";

/** What `attend` takes: these settings, and then the address of each span, where 0 is none. */
export function attentionArguments<M extends Memory>(
  attention: Attention<M>,
): [settings: number[], spans: (Span<M> | undefined)[]] {
  const { examples, heads, queries, keys, features, valueFeatures, isCausal, scale } = attention;
  const { inputs, mask, output, gradients = [undefined, undefined, undefined] } = attention;
  const sizes = [examples, heads, queries, keys, features, valueFeatures];
  const operands = [...inputs, mask, output, ...gradients];
  const strides = operands.flatMap((operand) => operand?.strides ?? [0, 0, 0]);
  return [
    [...sizes, Number(isCausal), scale, ...strides, ...dropoutSettings(attention.dropout)],
    operands.map((operand) => operand?.span),
  ];
}

/** A scale of 1 and a threshold of 0 change nothing. */
function dropoutSettings(dropout?: AttentionDropout): number[] {
  if (!dropout) return [1, ...new Array(12).fill(0)];
  const { scale, threshold, bits, key, hash, numbering } = dropout;
  const words = [threshold, bits, key, ...hash.shifts, ...hash.multipliers, ...numbering];
  return [scale, ...words.map((word) => word >>> 0)];
}

export const ATTENTION: string = /* c */ `
/* Queries in a block: 48 under AVX-512, which every tile height divides. */
#define QUERY_BLOCK (MIN(3, PANEL_VECTORS) * LANES)

enum { QUERY, KEY, VALUE, MASK, OUTPUT, QUERY_GRADIENT, KEY_GRADIENT, VALUE_GRADIENT, OPERANDS };

/* One head of an operand. Row i starts at base[i * step], and rows lists those offsets for the keys. */
typedef struct { float *base; long step; const int *rows; } Matrix;

typedef struct {
  float scale;
  unsigned threshold, bits, key, shifts[3], multipliers[2], numbering[4];
} Dropout;

typedef struct {
  int examples, heads, queries, keys, features, value_features, is_causal;
  float scale;
  Dropout dropout;
  struct { Matrix first; long example_step, head_step; } operands[OPERANDS];
  /* Offsets of rows that are 1, 2, ... vectors wide, and of rows with an element for each key. */
  const int *score_rows[QUERY_BLOCK / LANES], *feature_rows;
  /* The lengths of the parts of a thread's scratch. */
  long scores_length, panel_length;
} AttentionJob;

/* Some queries of one head, and the keys that any of them sees. */
typedef struct { int top, queries, keys, width; const int *score_rows; } Block;

static const int ONE_RUN[] = {0};

static Block block_at(const AttentionJob *job, int top) {
  int queries = MIN(QUERY_BLOCK, job->queries - top), width = padded(queries);
  int keys = job->is_causal ? MIN(job->keys, top + queries) : job->keys;
  return (Block){top, queries, keys, width, job->score_rows[width / LANES - 1]};
}

static Matrix head_of(const AttentionJob *job, int operand, int task) {
  Matrix matrix = job->operands[operand].first;
  if (!matrix.base) return matrix;
  matrix.base += task / job->heads * job->operands[operand].example_step +
                 task % job->heads * job->operands[operand].head_step;
  return matrix;
}

static Matrix from_row(Matrix matrix, int top) {
  matrix.base += top * matrix.step;
  return matrix;
}

/* scores[key][query] = the dot product of that row of per_key and that row of per_query. */
static void compare(float *scores, Block block, Matrix per_key, Matrix per_query, int features,
                    float *panel) {
  pack_transposed(panel, from_row(per_query, block.top).base, per_query.step, features, block.queries);
  Left left = {per_key.base, per_key.rows, ONE_RUN, 1, features, 1};
  multiply(&left, block.keys, panel, block.width, &(Result){scores, block.score_rows});
}

/* Each query's row of the result is the sum of the keys' rows, times its scores. Those rows come
   transposed, so that the scores are the panel as they lie. */
static void mix_keys(const AttentionJob *job, Matrix to, Block block, const float *scores,
                     const float *transposed, int features, float *sums) {
  Left left = {transposed, job->feature_rows, ONE_RUN, 1, block.keys, 1};
  multiply(&left, features, scores, block.width, &(Result){sums, block.score_rows});
  transpose(from_row(to, block.top).base, to.step, features, sums, block.width, features, block.queries);
}

/* Each key's row of the result gets the sum of the queries' rows, times its scores. */
static void mix_queries(Matrix to, int adds, Block block, const float *scores, Matrix per_query,
                        int features, float *panel) {
  Left left = {scores, block.score_rows, ONE_RUN, 1, block.queries, 1};
  for (int x = 0; x < features; x += PANEL) {
    int columns = MIN(PANEL, features - x);
    pack_rows(panel, from_row(per_query, block.top).base + x, per_query.step, block.queries, columns);
    multiply(&left, block.keys, panel, columns, &(Result){to.base + x, to.rows, 0, adds ? to.base + x : 0});
  }
}

/* The softmax of each column of scores, in place. The mask lies as they do. */
static void weigh(const AttentionJob *job, Block block, floats *scores, const floats *mask) {
  const long step = block.width / LANES, end = block.keys * step;
  const float scale = job->scale;
  for (int v = 0; v < step; v++) {
    int first = block.top + v * LANES;
    /* All of this vector's queries see the keys before "shared", and none sees one from "seen" on. */
    long shared = job->is_causal ? MIN(end, first * step) : end;
    long seen = job->is_causal ? MIN(end, (first + LANES) * step) : end;
    /* A finite floor gives a query that sees nothing weights of 0. A NaN shows in the total. */
    floats peak = splat(-__FLT_MAX__), total = {0};
    ints ahead = LANE_NUMBERS;
    for (long i = v; i < seen; i += step) {
      floats score = scores[i] * scale;
      if (mask) score += mask[i];
      if (i >= shared) score = blend(ahead < 0, splat(-__builtin_inff()), score), ahead -= 1;
      scores[i] = score;
      peak = blend(score > peak, score, peak);
    }
    for (long i = v; i < seen; i += step) total += scores[i] = exponential(scores[i] - peak);
    floats share = 1 / blend(total < 1, splat(1), total);
    for (long i = v; i < seen; i += step) scores[i] *= share;
    for (long i = seen + v; i < end; i += step) scores[i] = (floats){0};
  }
}

/* Turns the gradient of the weights into that of the scores, in place. */
static void unweigh(const AttentionJob *job, Block block, floats *gradient, const floats *weights) {
  const long step = block.width / LANES, end = block.keys * step;
  const float scale = job->scale;
  for (int v = 0; v < step; v++) {
    floats mean = {0};
    for (long i = v; i < end; i += step) mean += gradient[i] * weights[i];
    for (long i = v; i < end; i += step) gradient[i] = (gradient[i] - mean) * weights[i] * scale;
  }
}

INLINE words hash(words x, const Dropout *dropout) {
  UNROLL for (int i = 0; i < 2; i++) x = (x ^ x >> dropout->shifts[i]) * dropout->multipliers[i];
  return x ^ x >> dropout->shifts[2];
}

/* Applies dropout to weights or to their gradient. Returns where the result is: without dropout,
   where it was. */
static float *drop(const AttentionJob *job, int task, Block block, float *to, float *from) {
  const Dropout dropout = job->dropout;
  if (dropout.threshold == 0 && dropout.scale == 1) return from;
  const unsigned *steps = dropout.numbering;
  unsigned head = task / job->heads * steps[0] + task % job->heads * steps[1];
  for (int x = 0; x < block.width; x += LANES) {
    words number = head + (words)(block.top + x + LANE_NUMBERS) * steps[2];
    for (long i = x; i < (long)block.keys * block.width; i += block.width, number += steps[3]) {
      words bits = hash(hash(number, &dropout) ^ dropout.key, &dropout) >> (32 - dropout.bits);
      floats kept = load(from + i, LANES) * dropout.scale;
      store(to + i, blend(bits >= dropout.threshold, kept, (floats){0}), LANES);
    }
  }
  return to;
}

static void clear_rows(Matrix matrix, int top, int bottom, int columns) {
  for (int row = top; row < bottom; row++) memset(matrix.base + matrix.rows[row], 0, 4l * columns);
}

static void attend_head(const void *argument, int task, float *scratch) {
  const AttentionJob *job = argument;
  const int features = job->features, value_features = job->value_features;
  Matrix of[OPERANDS];
  for (int i = 0; i < OPERANDS; i++) of[i] = head_of(job, i, task);
  float *weights = scratch, *spare = weights + job->scores_length;
  float *panel = spare + job->scores_length, *transposed = panel + job->panel_length;
  int is_backward = of[QUERY_GRADIENT].base != 0;
  Matrix mixed = of[is_backward ? KEY : VALUE];
  transpose(transposed, padded(job->keys), job->keys, mixed.base, mixed.step, job->keys,
            is_backward ? features : value_features);

  /* The last block sees the most keys, so it comes first and the others add to what it wrote. */
  for (int top = (job->queries - 1) / QUERY_BLOCK * QUERY_BLOCK, adds = 0; top >= 0; top -= QUERY_BLOCK, adds = 1) {
    Block block = block_at(job, top);
    compare(weights, block, of[KEY], of[QUERY], features, panel);
    if (of[MASK].base) {
      pack_transposed(spare, from_row(of[MASK], top).base, of[MASK].step, block.keys, block.queries);
    }
    weigh(job, block, (floats *)weights, of[MASK].base ? (floats *)spare : 0);
    const float *kept = drop(job, task, block, spare, weights);
    if (!is_backward) {
      mix_keys(job, of[OUTPUT], block, kept, transposed, value_features, panel);
      continue;
    }
    mix_queries(of[VALUE_GRADIENT], adds, block, kept, of[OUTPUT], value_features, panel);
    compare(spare, block, of[VALUE], of[OUTPUT], value_features, panel);
    unweigh(job, block, (floats *)drop(job, task, block, spare, spare), (floats *)weights);
    mix_keys(job, of[QUERY_GRADIENT], block, spare, transposed, features, panel);
    mix_queries(of[KEY_GRADIENT], adds, block, spare, of[QUERY], features, panel);
    if (adds) continue;
    clear_rows(of[KEY_GRADIENT], block.keys, job->keys, features);
    clear_rows(of[VALUE_GRADIENT], block.keys, job->keys, value_features);
  }
}

/* Fills the next table with multiples of a step. */
static const int *multiples(int **next, int count, long step) {
  int *table = *next;
  for (int i = 0; i < count; i++) table[i] = i * step;
  *next += count;
  return table;
}

JOB(attend) {
  AttentionJob job = {call[0], call[1], call[2], call[3], call[4], call[5], call[6], call[7]};
  const double *drops = call + 8 + 3 * OPERANDS, *addresses = drops + 13;
  job.dropout = (Dropout){drops[0], drops[1], drops[2], drops[3], {drops[4], drops[5], drops[6]},
                          {drops[7], drops[8]}, {drops[9], drops[10], drops[11], drops[12]}};
  long features = padded(MAX(job.features, job.value_features));
  long rows = MAX(MAX(job.keys, QUERY_BLOCK), features);
  job.scores_length = (long)job.keys * QUERY_BLOCK;
  job.panel_length = features * QUERY_BLOCK;
  long each = 2 * job.scores_length + job.panel_length + features * padded(job.keys);
  if (!reserve(pool, (OPERANDS + QUERY_BLOCK / LANES + 1) * rows, each)) return 0;
  int *tables = (int *)pool->shared.floats;
  job.feature_rows = multiples(&tables, features, padded(job.keys));
  for (int v = 0; v < QUERY_BLOCK / LANES; v++) {
    job.score_rows[v] = multiples(&tables, rows, (v + 1) * LANES);
  }
  for (int i = 0; i < OPERANDS; i++) {
    const double *strides = call + 8 + 3 * i;
    float *base = address(addresses[i]);
    job.operands[i].first = (Matrix){base, strides[2], multiples(&tables, job.keys, strides[2])};
    job.operands[i].example_step = strides[0];
    job.operands[i].head_step = strides[1];
  }
  return START(pool, job.examples * job.heads, attend_head, job, succeed);
}
`;
