/**
 * The register-tiled core of both matmul and convolution.
 *
 * The right operand is packed into panels a few vectors wide. The left operand is read where it
 * lies, through tables of offsets, so its rows may as well be the overlapping windows of an image:
 * nothing is ever unfolded. A library defines `ADJACENT` as 1 if a tile's rows are consecutive
 * floats, and as 0 if they lie apart.
 */
export const TILES: string = /* c */ `
#define PANEL (PANEL_VECTORS * LANES)
/* A multiple of every tile height. */
#define BAND 24

/* Element t of run r of a row is base[rows[row] + runs[r] + t * step]. Unless the rows
   are adjacent, step is 1. */
typedef struct {
  const float *base;
  const int *rows, *runs;
  int run_count, run_length, step;
  Upcoming upcoming[2];
} Left;

/* A row starts at base[rows[row]], and so does its addend. */
typedef struct {
  float *base;
  const int *rows;
  const float *bias, *addend;
  int relu;
} Result;

INLINE int padded(int columns) { return CEIL_DIV(columns, LANES) * LANES; }

/* Rows that lie apart each need one of the 16 integer registers. */
INLINE int tile_height(int vectors) { return MIN(SUMS / vectors, ADJACENT ? 16 : 8); }

/* Finishes the first lanes of a vector of sums, which belong at out->base[at]. */
INLINE void store_sum(const Result *out, long at, long column, floats sum, int lanes) {
  if (out->bias) sum += load(out->bias + column, lanes);
  if (out->addend) sum += load(out->addend + at, lanes);
  store(out->base + at, out->relu ? rectify(sum) : sum, lanes);
}

static __attribute__((noinline)) void store_ragged(const floats *sums, int rows, int columns,
                                                   const Result *out, int top) {
  for (int i = 0; i < rows; i++) {
    for (long x = 0; x < columns; x += LANES) {
      store_sum(out, out->rows[top + i] + x, x, *sums++, columns - x);
    }
  }
}

#define MULTIPLY_ADD(element, k) \\
  EACH_SUM SUM_AT = multiply_add(SUM_AT, splat(element), ((const floats *)b)[(k) * vectors + v])

/* Steps of depth in one turn of a tile's loop. */
INLINE int turn_depth(int vectors) { return vectors == 1 && !ADJACENT ? 8 : 4; }

/* A tile's call. Each turn of its loop fetches a line from each of two streams, and moves them on. */
typedef struct {
  const Left *left;
  const float *panel;
  const Result *out;
  int top, rows, columns;
  const char *streams[2];
  long stream_steps[2];
} Tile;

#define FETCH_STREAMS UNROLL for (int i = 0; i < 2; i++) { \\
  __builtin_prefetch(streams[i] += tile->stream_steps[i], 0, 2); }

INLINE void multiply_tile(const int vectors, const int height, Tile *tile) {
  const int width = vectors * LANES;
  const int turn = turn_depth(vectors), top = tile->top;
  const Left *left = tile->left;
  const char *streams[] = {tile->streams[0], tile->streams[1]};
  const float *b = tile->panel;
  floats sums[SUMS];
  EACH_SUM SUM_AT = (floats){0};
  if (ADJACENT) {
    for (long run = 0, step = left->step; run < left->run_count; run++) {
      const float *a = left->base + left->rows[top] + left->runs[run];
      const float *end = b + left->run_length * width;
      for (const float *last = end - turn * width; b <= last; b += turn * width) {
        UNROLL for (int k = 0; k < turn; k++, a += step) { OWN_REGISTER(a); MULTIPLY_ADD(a[i], k); }
        FETCH_STREAMS
      }
      for (; b < end; b += width, a += step) MULTIPLY_ADD(a[i], 0);
    }
  } else {
    /* A short last tile repeats its last row. */
    const float *a[8];
    EACH_ROW a[i] = left->base + left->rows[MIN(top + i, tile->rows - 1)];
    for (long run = 0, at = 0; run < left->run_count; at = left->runs[run++] + left->run_length) {
      const float *end = b + left->run_length * width;
      EACH_ROW a[i] += left->runs[run] - at;
      for (const float *last = end - turn * width; b <= last; b += turn * width) {
        UNROLL for (int k = 0; k < turn; k++) MULTIPLY_ADD(a[i][k], k);
        EACH_ROW { a[i] += turn; OWN_REGISTER(a[i]); }
        FETCH_STREAMS
      }
      for (; b < end; b += width) {
        MULTIPLY_ADD(*a[i], 0);
        EACH_ROW { a[i]++; OWN_REGISTER(a[i]); }
      }
    }
  }
  UNROLL for (int i = 0; i < 2; i++) tile->streams[i] = streams[i];

  const Result *out = tile->out;
  const int rows = tile->rows - top, columns = tile->columns;
  if (rows < height || columns < width) {
    floats spilled[SUMS];
    EACH_SUM spilled[i * vectors + v] = SUM_AT;
    return store_ragged(spilled, MIN(rows, height), columns, out, top);
  }
  const int *starts = out->rows + top;
  float *base = out->base;
  if (out->bias) EACH_SUM SUM_AT += load(out->bias + v * LANES, LANES);
  if (out->addend) EACH_SUM SUM_AT += load(out->addend + starts[i] + v * LANES, LANES);
  if (out->relu) EACH_SUM SUM_AT = rectify(SUM_AT);
  EACH_ROW {
    float *row = base + starts[i];
    UNROLL for (int v = 0; v < vectors; v++) store(row + v * LANES, SUM_AT, LANES);
  }
}

#define DEFINE_TILE(vectors) \\
  static void tile_##vectors(Tile *tile) { multiply_tile(vectors, tile_height(vectors), tile); }
DEFINE_TILE(1) DEFINE_TILE(2)
#if PANEL_VECTORS == 4
DEFINE_TILE(3) DEFINE_TILE(4)
static void (*const TILES[])(Tile *) = {tile_1, tile_2, tile_3, tile_4};
#else
static void (*const TILES[])(Tile *) = {tile_1, tile_2};
#endif

/* Full tiles are 6 rows high, which divides no power of 2. One or two of these end such a count. */
#define SHORT_HEIGHT 4
static void short_tile(Tile *tile) { multiply_tile(PANEL_VECTORS, SHORT_HEIGHT, tile); }

/* result = left x panel, for at most PANEL columns. */
static __attribute__((noinline)) void multiply(const Left *left, int rows, const float *panel,
                                               int columns, const Result *out) {
  int vectors = CEIL_DIV(columns, LANES), height = tile_height(vectors);
  float turns = 1.f * CEIL_DIV(rows, height) * left->run_count *
                (left->run_length / turn_depth(vectors));
  Tile tile = {left, panel, out, 0, rows, columns};
  for (int i = 0; i < 2; i++) {
    Upcoming upcoming = left->upcoming[i];
    tile.streams[i] = (const char *)(upcoming.length ? upcoming.start : panel);
    tile.stream_steps[i] = MIN(CACHE_LINE, 4 * upcoming.length / (turns + 1) + .99f);
  }
  /* No stream reaches the scattered rows of a wide result, so each tile asks for its own. */
  int is_scattered = !ADJACENT && rows > 1 && out->rows[1] - out->rows[0] > columns;
  for (; tile.top < rows; tile.top += height) {
    int rest = rows - tile.top;
    int is_short = !ADJACENT && vectors == PANEL_VECTORS && rest <= 2 * SHORT_HEIGHT &&
                   (rest <= SHORT_HEIGHT || rest > height);
    if (is_short) height = SHORT_HEIGHT;
    for (int row = tile.top; is_scattered && row < MIN(rows, tile.top + height); row++) {
      const float *start = out->base + out->rows[row];
      for (int x = 0; x < columns; x += CACHE_LINE / 4) __builtin_prefetch(start + x, 1);
    }
    (is_short ? short_tile : TILES[vectors - 1])(&tile);
  }
}

/* The part of a result from one column on. Of several passes over the depth, the first adds the
   bias and the addend, each later one adds what is there, and the last applies ReLU. */
static Result part_of(Result whole, long offset, int column, int is_first, int is_last) {
  float *base = whole.base + offset + column;
  if (!is_first) return (Result){base, whole.rows, 0, base, is_last && whole.relu};
  return (Result){
    base, whole.rows, whole.bias ? whole.bias + column : 0,
    whole.addend ? whole.addend + offset + column : 0, is_last && whole.relu,
  };
}

/* Packs a panel from a matrix whose rows run along the columns. */
static void pack_rows(float *panel, const float *from, long step, int depth, int columns) {
  for (int k = 0; k < depth; k++, from += step) {
    for (int x = 0; x < columns; x += LANES, panel += LANES) {
      __builtin_prefetch(from + 8 * step + x);
      *(floats *)panel = load(from + x, columns - x);
    }
  }
}

/* Packs a panel from a matrix whose rows run along the depth. */
static void pack_transposed(float *panel, const float *from, long step, int depth, int columns) {
  transpose(panel, padded(columns), padded(columns), from, step, columns, depth);
}

typedef struct { float *to; const float *from; int rows, columns; } TransposeJob;

static void transpose_band(const void *argument, int task, float *scratch) {
  const TransposeJob *job = argument;
  long left = task * 64l;
  transpose(job->to + left * job->rows, job->rows, job->rows, job->from + left, job->columns,
            job->rows, MIN(64, job->columns - left));
}

static void transpose_in_parallel(Pool *pool, float *to, const float *from, int rows, int columns) {
  in_parallel(pool, CEIL_DIV(columns, 64), transpose_band, &(TransposeJob){to, from, rows, columns});
}
`;
