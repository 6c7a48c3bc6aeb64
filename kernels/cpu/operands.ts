/**
 * The form in which products read their operands. A word is one float32 or, in a library built with
 * `BFLOAT16`, a pair of bfloat16 numbers that follow one another along the depth of the product.
 * Words travel as floats, so the tiles are the same for both, with half as many steps for pairs.
 *
 * Where the processor lacks AVX-512's bfloat16 instructions they are emulated, which is for tests.
 */
export const OPERANDS: string = /* c */ `
#ifndef BFLOAT16
#define PER_WORD 1
INLINE floats multiply_add(floats sum, floats a, floats b) { return sum + a * b; }
INLINE floats join(const floats *steps) { return *steps; }
INLINE void store_words(float *to, floats x) { store(to, x, LANES); }

#else
#define PER_WORD 2
typedef unsigned short halves __attribute__((vector_size(2 * LANES), aligned(4), may_alias));

/* In assembly, since the two compilers and their versions disagree on the intrinsics' types. */
#ifdef __AVX512BF16__
INLINE floats multiply_add(floats sum, floats a, floats b) {
  __asm__("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  return sum;
}

INLINE halves to_bfloat16(floats x) {
  halves rounded;
  __asm__("vcvtneps2bf16 %1, %0" : "=v"(rounded) : "v"(x));
  return rounded;
}
#else
INLINE floats multiply_add(floats sum, floats a, floats b) {
  sum += (floats)((words)a >> 16 << 16) * (floats)((words)b >> 16 << 16);
  return sum + (floats)((words)a << 16) * (floats)((words)b << 16);
}

/* To the nearest, and ties to even. A NaN must not carry into its sign. */
INLINE halves to_bfloat16(floats x) {
  words bits = (words)x, nearest = bits + 0x7fff + (bits >> 16 & 1);
  bits = (words)blend(x == x, (floats)nearest, (floats)(bits | 1 << 22));
  return __builtin_convertvector(bits >> 16, halves);
}
#endif

/* A word for each lane, from a vector for each of its steps of depth. */
INLINE floats join(const floats *steps) {
  return (floats)(__builtin_convertvector(to_bfloat16(steps[0]), words) |
                  __builtin_convertvector(to_bfloat16(steps[1]), words) << 16);
}

/* Stores a vector that runs along the depth, as LANES / PER_WORD words. */
INLINE void store_words(float *to, floats x) { *(halves *)to = to_bfloat16(x); }
#endif

#define EACH_STEP UNROLL for (int step = 0; step < PER_WORD; step++)
`;

/**
 * `pair_up` rounds an operand to words. It takes doubles: batches, the stride between them, the
 * three sizes of a batch, which is rows × depth × inner, and the addresses of the source and the
 * target. The target has ⌈depth / 2⌉ words in place of depth floats, and no gaps.
 */
export const PAIRING: string = /* c */ `
#ifdef BFLOAT16
#define TASK_WORDS 16384

/* A line of the target is length words: a row if inner is 1, and otherwise one step of depth. */
typedef struct {
  long stride, rows, depth, inner, length, total;
  const float *from;
  float *to;
} PairJob;

/* Pairs each float with its neighbour. */
INLINE void pair_along(float *to, const float *from, long count) {
  for (; count >= LANES; count -= LANES, from += LANES, to += LANES / 2) {
    __builtin_prefetch(from + 384);
    store_words(to, load(from, LANES));
  }
  if (!count) return;
  float last[LANES] = {0};
  store_words(last, load(from, count));
  store(to, load(last, LANES), CEIL_DIV(count, 2));
}

/* Pairs each float with the one that lies a distance on, or with 0 if the distance is 0. */
INLINE void pair_across(float *to, const float *from, long distance, long count) {
  for (long x = 0; x < count; x += LANES) {
    floats second = distance ? load(from + distance + x, count - x) : (floats){0};
    store(to + x, join((floats[]){load(from + x, count - x), second}), count - x);
  }
}

static void pair_lines(const void *argument, int task, float *scratch) {
  const PairJob job = *(const PairJob *)argument;
  long at = (long)task * TASK_WORDS, end = MIN(job.total, at + TASK_WORDS);
  unsigned lines = job.inner == 1 ? 1 : CEIL_DIV(job.depth, 2), line = at / job.length;
  for (long x = at % job.length, count; at < end; at += count, line++, x = 0) {
    unsigned row = line / lines, step = 2 * (line % lines), rows = job.rows;
    const float *batch = job.from + row / rows * job.stride;
    const float *from = batch + (row % rows * job.depth + step) * job.inner;
    count = MIN(job.length - x, end - at);
    if (job.inner == 1) pair_along(job.to + at, from + 2 * x, MIN(2 * count, job.depth - 2 * x));
    else pair_across(job.to + at, from + x, step + 1 < job.depth ? job.inner : 0, count);
  }
}

JOB(pair_up) {
  PairJob job = {call[1], call[2], call[3], call[4], .from = address(call[5]), .to = address(call[6])};
  job.length = job.inner == 1 ? CEIL_DIV(job.depth, 2) : job.inner;
  job.total = (long)call[0] * job.rows * CEIL_DIV(job.depth, 2) * job.inner;
  return START(pool, CEIL_DIV(job.total, TASK_WORDS), pair_lines, job, succeed);
}
#endif
`;
