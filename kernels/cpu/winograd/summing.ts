import { MOST_SQUARES } from "./terms.ts";

/** The weight pass. A task sums some filters and channels over one share of the squares. */
export const SUMMING_TERMS: string = /* c */ `
/* A block is the depth of this pass's products, so a longer one adds to the totals less often. */
#undef SQUARES
#define SQUARES ${MOST_SQUARES}
/* The sums of this many filters and channels are 256 KiB, and stay in the second-level cache. */
#define PART 64
/* A power of 2, so that a tile's height divides the filters. */
#define TILE_SUMS (2 * SUMS / 3)

typedef struct {
  Images in, out;
  int blocks, shares;
  /* Each share's gradient, laid out as the weight is. */
  float *weight, *gradients;
  long length;
  atomic_int status;
} WeightJob;

/* The terms of some channels of a block, in words that run along the squares. */
INLINE void change_block(const int side, float *to, Images in, const Square *squares, int first,
                         int channels) {
  for (int word = 0; word < SQUARES / PER_WORD; word++) {
    for (int channel = 0; channel < channels; channel += LANES) {
      floats square[16], terms[16], steps[16][PER_WORD];
      EACH_STEP {
        load_square(square, side, in, squares[word * PER_WORD + step], first + channel);
        if (side == 4) BOTH_WAYS(terms_of_inputs, terms, 4, square, 4)
        else BOTH_WAYS(terms_of_outputs, terms, 4, square, 2)
        EACH(i, 16) steps[i][step] = terms[i];
      }
      float *at = to + channel * SQUARES / PER_WORD + word * LANES;
      long step = term_step(channels / PER_WORD);
      EACH(i, 16) { store(at, join(steps[i]), LANES); at += step; OWN_REGISTER(at); }
    }
  }
}

/* For one term, adds filters x squares times squares x some vectors of channels. */
INLINE void add_products(const int vectors, floats *totals, const float *outputs,
                         const floats *inputs, int filters, Stream *streams) {
  const int height = TILE_SUMS / vectors, words = SQUARES / PER_WORD;
  for (int top = 0; top < filters; top += height) {
    const float *a = outputs + top / LANES * words * LANES + top % LANES;
    floats sums[SUMS];
    EACH_SUM SUM_AT = (floats){0};
    ROLLED for (const floats *b = inputs; b < inputs + words; a += LANES, b++) {
      EACH_SUM {
        SUM_AT = multiply_add(SUM_AT, splat(a[i / LANES * words * LANES + i % LANES]), b[v * words]);
      }
      FETCH(streams);
    }
    EACH_SUM totals[v * filters + top + i] += SUM_AT;
  }
}

static void sum_share(const void *argument, int task, float *scratch) {
  WeightJob *job = (WeightJob *)argument;
  const Images *in = &job->in, *out = &job->out;
  long share = task % job->shares, part = task / job->shares, across = CEIL_DIV(in->channels, PART);
  int top = part / across * PART, filters = MIN(PART, out->channels - top);
  int left = part % across * PART, channels = MIN(PART, in->channels - left);
  long vectors = channels / LANES, area = vectors * filters;
  long steps = 16 * area / TILE_SUMS * SQUARES / PER_WORD;
  float *inputs = scratch, *outputs = inputs + 16 * term_step(channels);
  /* [term][vector of channels][filter] */
  floats *totals = memset(outputs + 16 * term_step(filters), 0, 16 * (area + 1) * sizeof(floats));
  long end = (share + 1) * job->blocks / job->shares;
  for (long block = share * job->blocks / job->shares; block < end; block++) {
    Square squares[SQUARES];
    list_squares(squares, SQUARES, out, block);
    Stream streams[] = {
      stream_of(pixels_of(in, in->pixels, block + 1, job->blocks), steps),
      stream_of(pixels_of(out, out->pixels, block + 1, job->blocks), steps),
    };
    change_block(4, inputs, *in, squares, left, channels);
    change_block(2, outputs, *out, squares, top, filters);
    for (int term = 0; term < 16; term++) {
      const float *a = outputs + term * term_step(filters / PER_WORD);
      for (int v = 0; v < vectors; v += 2) {
        floats *b = (floats *)(inputs + term * term_step(channels / PER_WORD)) + v * SQUARES / PER_WORD;
        floats *to = totals + term * (area + 1) + v * filters;
        if (v + 1 < vectors || LANES < 16) add_products(2, to, a, b, filters, streams);
        else add_products(1, to, a, b, filters, streams);
      }
    }
  }

  float *gradient = share ? job->gradients + (share - 1) * job->length : job->weight;
  floats zeros = {0};
  for (long at = 0; at < area; at++) {
    floats terms[16], taps[9];
    EACH(term, 16) terms[term] = totals[term * (area + 1) + at];
    BOTH_WAYS(weights_of_terms, taps, 3, terms, 4)
    float *to = gradient + (top + at % filters) * 9 * in->channels + left + at / filters * LANES;
    EACH(tap, 9) store(to + tap * in->channels, taps[tap], LANES), zeros += taps[tap] * 0;
  }
  note_unless_finite(&job->status, zeros);
}

/* Adds the later shares to the first, for 16 filters. */
static void add_shares(const void *argument, int task, float *scratch) {
  const WeightJob *job = argument;
  long length = 16 * 9l * job->in.channels;
  float *sums = job->weight + task * length;
  for (long share = 1; share < job->shares; share++) {
    const float *more = job->gradients + (share - 1) * job->length + task * length;
    for (long x = 0; x < length; x += LANES) {
      store(sums + x, load(sums + x, LANES) + load(more + x, LANES), LANES);
    }
  }
}

static int end_summing(Pool *pool, const void *argument) {
  const WeightJob *job = argument;
  in_parallel(pool, job->out.channels / 16, add_shares, job);
  return job->status;
}

JOB(convolve_weight) {
  Shape s = read_shape(call);
  WeightJob job = {inputs_of(&s, s.padding), outputs_of(&s, 0), .weight = s.weight, .status = 1};
  int parts = CEIL_DIV(s.filters, PART) * CEIL_DIV(s.channels, PART);
  job.blocks = CEIL_DIV(count_squares(&job.out), SQUARES);
  job.shares = MIN(CEIL_DIV(16, parts), CEIL_DIV(job.blocks, 12));
  job.length = 9l * s.filters * s.channels;
  long each = 16 * (2 * term_step(PART) + PART * PART + LANES);
  if (!reserve(pool, (job.shares - 1) * job.length, each)) return 0;
  job.gradients = pool->shared.floats;
  return START(pool, parts * job.shares, sum_share, job, end_summing);
}
`;
