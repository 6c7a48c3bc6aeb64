/**
 * Prints a program as vector C. One turn of the inner loop covers `LANES` columns. Integers and
 * conditions that are the same along a row stay scalar, and are computed once for the row.
 */

import { isForRow } from "../inspect.ts";
import {
  COMMON_TEMPLATES,
  type Dialect,
  indent,
  printBody,
  type Templates,
} from "../language/print.ts";
import type { Access, Loop, Operation, Program, Value } from "../language/program.ts";
import { BLOCK } from "./grid.ts";
import { MATH } from "./math.ts";
import { VECTORS } from "./vectors.ts";

/** Without fused multiply-adds a cell's result does not depend on which loop it fell in. */
export const RULE_FLAGS = ["-ffp-contract=off", "-ftree-vectorize", "-lm"] as const;

/** The cache lines that a core can have on their way. A kernel's buffers divide them. */
const LINES_AHEAD = 80;

const LIBRARY = /* c */ `
/* The processor's own prefetcher stops at each page, and keeps fewer lines in flight. */
INLINE void fetch_ahead(const float *at, int distance) { __builtin_prefetch(at + distance); }

INLINE ints splat_int(int x) { return x + (ints){0}; }

INLINE float element(const float *table, int length, int at) {
  return (unsigned)at < (unsigned)length ? table[at] : 0;
}

static floats gather(const float *table, int length, ints at) {
  ints inside = (words)at < (unsigned)length;
  at &= inside;
#if LANES == 16
  return blend(inside, __builtin_ia32_gathersiv16sf((floats){0}, table, at, -1, 4), (floats){0});
#else
  return blend(inside, LANEWISE(floats, table[at[i]]), (floats){0});
#endif
}

INLINE floats gather_run(const float *table, int length, ints at, int lanes) {
  fetch_ahead(table + at[0], ${distanceFor(3)});
  if (__builtin_expect(at[0] >= 0 && at[0] <= length - lanes, 1)) return load(table + at[0], lanes);
  return gather(table, length, at);
}

INLINE float total(floats x) {
  double sum = 0;
  for (int i = 0; i < LANES; i++) sum += x[i];
  return sum;
}
`;

const SCALAR_TEMPLATES: Partial<Templates> = {
  add: COMMON_TEMPLATES.add,
  sub: COMMON_TEMPLATES.sub,
  mul: COMMON_TEMPLATES.mul,
  quotient: (a, b) => `${a} / MAX(${b}, 1)`,
  remainder: (a, b) => `${a} % MAX(${b}, 1)`,
  // As in a vector comparison, true is all ones.
  less: (a, b) => `-(${a} < ${b})`,
  lessOrEqual: (a, b) => `-(${a} <= ${b})`,
  equal: (a, b) => `-(${a} == ${b})`,
  and: COMMON_TEMPLATES.and,
  or: COMMON_TEMPLATES.or,
  not: (a) => `~${a}`,
  select: (mask, a, b) => `${mask} ? ${a} : ${b}`,
};

const VECTOR_TEMPLATES: Templates = {
  ...COMMON_TEMPLATES,
  quotient: (a, b) => `LANEWISE(ints, ${a}[i] / MAX(${b}[i], 1))`,
  remainder: (a, b) => `LANEWISE(ints, ${a}[i] % MAX(${b}[i], 1))`,
  shiftRight: (a, b) => `(ints)((words)${a} >> (words)${b})`,
  sqrt: (a) => `square_root(${a})`,
  exp: (a) => `exponential(${a})`,
  log: (a) => `logarithm(${a})`,
  pow: (a, b) => `power(${a}, ${b})`,
  sin: (a) => `sine(${a}, 0)`,
  cos: (a) => `sine(${a}, 1)`,
  rounded: (a) => a,
  not: (a) => `~${a}`,
  select: (mask, a, b) => `(typeof(${a}))blend(${mask}, (floats)${a}, (floats)${b})`,
  toFloat: (a) => `__builtin_convertvector(${a}, floats)`,
  toInt: (a) => `__builtin_convertvector(${a}, ints)`,
};

const isScalar = ({ type, spread }: Value): boolean => type !== "float" && spread === "uniform";
const vectorOf = (value: Value): string =>
  isScalar(value) ? `splat_int(${value.name})` : value.name;

function compute(operation: Operation, operands: readonly Value[], result: Value): string {
  const scalar = SCALAR_TEMPLATES[operation];
  if (scalar && operands.every(isScalar)) return scalar(...operands.map(({ name }) => name));
  const vector = VECTOR_TEMPLATES[operation](...operands.map(vectorOf));
  return isScalar(result) ? `(${vector})[0]` : vector;
}

const DIALECT: Dialect = {
  declare: (value) =>
    `${isScalar(value) ? "int" : value.type === "float" ? "floats" : "ints"} ${value.name}`,
  read: vectorOf,
  compute,
  load: ({ slot, access }) => `load(b${slot} + ${access === "cell" ? "start + x" : "x"}, lanes)`,
  gather({ slot, type }, { name, spread }): string {
    const where = `b${slot}, length${slot}, ${name}`;
    if (spread === "uniform" && type === "int") {
      return `(unsigned)${name} < (unsigned)length${slot} ? ((const int *)b${slot})[${name}] : 0`;
    }
    if (spread === "uniform") return `splat(element(${where}))`;
    const vector = spread === "consecutive" ? `gather_run(${where}, lanes)` : `gather(${where})`;
    return type === "int" ? `(ints)${vector}` : vector;
  },
  store: ({ slot }, value) => `store(b${slot} + start + x, (floats)${vectorOf(value)}, lanes)`,
  sum: ({ slot, access }, { name }) =>
    access === "sum"
      ? `total${slot} += blend(LANE_NUMBERS < lanes, ${name}, (floats){0})`
      : `total${slot} += ${name}`,
  reduce,
};

/** Each lane takes every `LANES`th turn, and the lanes are combined at the end. */
function reduce(
  { counter, count, carried: [{ value, initial, next }], body, reduction }: Loop,
): string[] {
  const first = `${counter.name}_first`;
  return [
    `floats ${value.name} = ${initial.name};`,
    `for (int ${first} = 0; ${first} < ${count.name}; ${first} += LANES) {`,
    ...indent([
      `const int lanes = MIN(LANES, ${count.name} - ${first});`,
      `const ints ${counter.name} = ${first} + LANE_NUMBERS;`,
      ...printBody(body, DIALECT),
      `${value.name} = blend(LANE_NUMBERS < lanes, ${next.name}, ${value.name});`,
    ]),
    "}",
    `COMBINE_LANES(${value.name}, ${reduction}_pair);`,
  ];
}

/** What a file of printed kernels starts with. */
export const PRELUDE: string = VECTORS + BLOCK + MATH + LIBRARY;

/** A function named `symbol` that computes one block of a grid. */
export function printC(program: Program, symbol: string): string {
  const { bindings, scalars } = program, sums = slotsOf(program, "sum");
  return [
    `static void ${symbol}(const Block *block) {`,
    ...indent([
      ...bindings.map(({ slot }) => `float *const b${slot} = block->buffers[${slot}];`),
      ...slotsOf(program, "table").map((slot) =>
        `const int length${slot} = block->lengths[${slot}];`
      ),
      ...scalars.map(({ name, type }, i) =>
        type === "int"
          ? `const int ${name} = block->scalars[${i}];`
          : `const floats ${name} = splat(block->scalars[${i}]);`
      ),
      ...sums.map((slot) => `floats total${slot} = {0};`),
      "const long columns = block->columns, left = block->left, right = block->right;",
      ...printRows(program),
      ...sums.map((slot) => `*b${slot} = total(total${slot});`),
    ]),
    "}",
    `EXPORT_ADDRESS(${symbol})`,
  ].join("\n");
}

function printRows(program: Program): string[] {
  const forRow = program.body.filter(isForRow), columnSums = slotsOf(program, "columnSum");
  const row = ["const long start = row * columns;", ...printBody(forRow, DIALECT)];
  const streams = slotsOf(program, "cell"), distance = distanceFor(streams.length);
  const cell = [
    ...streams.map((slot) => `if (lanes == LANES) fetch_ahead(b${slot} + start + x, ${distance});`),
    "const ints column = (int)x + LANE_NUMBERS, index = (int)(start + x) + LANE_NUMBERS;",
    ...printBody(program.body.filter((statement) => !isForRow(statement)), DIALECT),
  ];
  const withColumnSums = (lines: readonly string[]): string[] => [
    ...columnSums.map((slot) => `floats total${slot} = load(b${slot} + x, lanes);`),
    ...lines,
    ...columnSums.map((slot) => `store(b${slot} + x, total${slot}, lanes);`),
  ];
  const isRowCheap = forRow.every((one) => one.kind === "compute" && one.result.type === "float");
  if (columnSums.length === 0 || !isRowCheap) {
    return braced("for (int row = block->top, bottom = block->bottom; row < bottom; row++)", [
      ...row,
      ...alongRow(withColumnSums(cell)),
    ]);
  }
  // A sum that went through memory on each short row would wait for its own store. So it stays in
  // a register down a strip of rows.
  return [
    "const int strip = MAX(1, 256 / columns), bottom = block->bottom;",
    ...braced(
      "for (int top = block->top; top < bottom; top += strip)",
      alongRow(withColumnSums(
        braced("for (int row = top; row < MIN(top + strip, bottom); row++)", [...row, ...cell]),
      )),
    ),
  ];
}

/** How many floats ahead each of `streams` is fetched. */
function distanceFor(streams: number): number {
  return 16 * Math.max(8, Math.floor(LINES_AHEAD / Math.max(streams, 2)));
}

/** Runs `lines` for each whole vector of a row, and then for what is left. */
function alongRow(lines: readonly string[]): string[] {
  return [
    "long x = left;",
    ...braced("for (const int lanes = LANES; x + LANES <= right; x += LANES)", lines),
    "const int lanes = (right - x) % LANES;",
    ...braced("if (lanes > 0)", lines),
  ];
}

function braced(head: string, lines: readonly string[]): string[] {
  return [`${head} {`, ...indent(lines), "}"];
}

function slotsOf({ bindings }: Program, wanted: Access): number[] {
  return bindings.filter(({ access }) => access === wanted).map(({ slot }) => slot);
}
