/** What the machine can do at most, measured by loops that do nothing else. */

import { THREADS } from "../../kernels/cpu/threads.ts";
import { VECTORS } from "../../kernels/cpu/vectors.ts";
import { WORKERS } from "../../kernels/cpu/workers.ts";
import { Compiler } from "../../src/devices/cpu/compiler.ts";

const SOURCE = VECTORS + THREADS + WORKERS + /* c */ `
#define TURNS 200000
#define CHAINS 12
#define CHUNK 65536
static volatile float sink;

static void multiply_add(const void *job, int task, float *scratch) {
  floats sums[CHAINS], factor = splat(sink), term = splat(sink + 1);
  UNROLL for (int i = 0; i < CHAINS; i++) sums[i] = splat(i);
  for (int turn = 0; turn < TURNS; turn++) {
    UNROLL for (int i = 0; i < CHAINS; i++) sums[i] = sums[i] * factor + term;
  }
  UNROLL for (int i = 1; i < CHAINS; i++) sums[0] += sums[i];
  if (sums[0][0] < 0) sink = sums[0][LANES - 1];
}

/* STREAM's triad in place: two reads and a write for each element. */
static void triad(const void *job, int task, float *scratch) {
  floats *const *arrays = job, *a = arrays[0], *b = arrays[1];
  for (long i = task * (long)CHUNK / LANES, end = i + CHUNK / LANES; i < end; i++) {
    __builtin_prefetch(a + i + 2048 / sizeof *a);
    __builtin_prefetch(b + i + 2048 / sizeof *b);
    a[i] += 3 * b[i];
  }
}

double flops_per_second(Pool *pool) {
  long start = nanoseconds(), tasks = 16 * pool->size;
  in_parallel(pool, tasks, multiply_add, 0);
  return 2e9 * LANES * CHAINS * TURNS * tasks / (nanoseconds() - start);
}

double bytes_per_second(Pool *pool) {
  const long tasks = 400, length = tasks * CHUNK;
  if (!pool->shared.floats && reserve(pool, 2 * length, 0)) memset(pool->shared.floats, 0, 8 * length);
  float *arrays[] = {pool->shared.floats, pool->shared.floats + length};
  long start = nanoseconds();
  in_parallel(pool, tasks, triad, arrays);
  return 12e9 * length / (nanoseconds() - start);
}
`;

export type Limit = "flops_per_second" | "bytes_per_second";

/** A function that measures a limit once, on `threads` threads. */
export function openLimits(threads: number): (limit: Limit) => number {
  const measure = { parameters: ["u64"], result: "f64" } as const;
  const library = new Compiler().load(SOURCE, {
    open_pool: { parameters: ["i32"], result: "u64" },
    flops_per_second: measure,
    bytes_per_second: measure,
  }, ["-pthread", "-ffp-contract=fast"]);
  const pool = library.open_pool(threads);
  return (limit) => library[limit](pool);
}
