/** The output pass, and the input pass, which is the same with the weights turned around. */
export const SLIDING_TERMS: string = /* c */ `
/* The fewest that fill every tile, so that a block of few channels fits the first-level cache. */
#define SQUARES 24

typedef struct {
  Shape shape;
  Images in, out;
  int is_backward, blocks, blocks_per_task;
  /* [vector of outputs][term][word of inputs] */
  floats *weights;
  atomic_int status;
} SlideJob;

static void change_weights(const void *argument, int task, float *scratch) {
  const SlideJob *job = argument;
  long depth = job->in.channels, tap_step = depth * LANES, depth_step = LANES;
  const float *taps = scratch, *weight = job->shape.weight;
  if (job->is_backward) {
    tap_step = -job->out.channels, depth_step = 9 * job->out.channels;
    taps = weight + task * LANES - 8 * tap_step;
  } else {
    transpose(scratch, LANES, LANES, weight + task * LANES * 9 * depth, 9 * depth, LANES, 9 * depth);
  }
  long words = depth / PER_WORD;
  for (long word = 0; word < words; word++) {
    floats square[9], terms[16], steps[16][PER_WORD];
    EACH_STEP {
      EACH(i, 9) square[i] = load(taps + (word * PER_WORD + step) * depth_step + i * tap_step, LANES);
      BOTH_WAYS(terms_of_weights, terms, 4, square, 3)
      EACH(i, 16) steps[i][step] = terms[i];
    }
    EACH(i, 16) job->weights[(task * 16 + i) * words + word] = join(steps[i]);
  }
}

static void change_inputs(float *to, Images in, const Square *squares) {
  long step = term_step(in.channels / PER_WORD);
  for (int i = 0; i < SQUARES; i++) {
    for (long channel = 0; channel < in.channels; channel += LANES) {
      floats square[16], terms[16];
      load_square(square, 4, in, squares[i], channel);
      BOTH_WAYS(terms_of_inputs, terms, 4, square, 4)
      float *at = to + (channel * SQUARES + i * LANES) / PER_WORD;
      EACH(term, 16) { store_words(at, terms[term]); at += step; OWN_REGISTER(at); }
    }
  }
}

/* For each term: squares x channels, times channels x some vectors of outputs. */
INLINE void multiply_terms(const int vectors, float *products, long step, const float *inputs,
                           const floats *weights, long words, Stream *streams) {
  const int height = SUMS / vectors, run = LANES / PER_WORD;
  for (int term = 0; term < 16; term++) {
    for (int top = 0; top < SQUARES; top += height) {
      const float *a = inputs + term * term_step(words) + top * run;
      const floats *b = weights + term * words;
      floats sums[SUMS];
      EACH_SUM SUM_AT = (floats){0};
      for (const floats *end = b + words; b < end; a += (SQUARES - 1) * run) {
        ROLLED for (int k = 0; k < run; k++, a++, b++) {
          EACH_SUM SUM_AT = multiply_add(SUM_AT, splat(a[i * run]), b[v * 16 * words]);
          FETCH(streams);
        }
      }
      floats *to = (floats *)(products + term * step) + top;
      EACH_SUM to[v * SQUARES + i] = SUM_AT;
    }
  }
}

/* Stores one vector of channels of a block's outputs. Returns their sum times 0. */
static floats store_outputs(const SlideJob *job, const float *products, long step,
                            const Square *squares, int channel) {
  const Images out = job->out;
  const float *bias = job->shape.bias, *addend = job->shape.addend;
  const int relu = job->shape.relu;
  floats zeros = {0};
  for (int i = 0; i < SQUARES; i++, products += LANES) {
    floats terms[16], square[4];
    const float *from = products;
    EACH(term, 16) { terms[term] = load(from, LANES); from += step; OWN_REGISTER(from); }
    BOTH_WAYS(outputs_of_terms, square, 2, terms, 4)
    zeros += (square[0] + square[1] + square[2] + square[3]) * 0;
    long corner = offset_of(out, squares[i]) + channel;
    EACH(y, 2) EACH(x, 2) {
      if (!is_inside(out, squares[i], y, x)) continue;
      long at = corner + ((long)y * out.width + x) * out.channels;
      floats sum = square[2 * y + x];
      if (bias) sum += load(bias + channel, LANES);
      if (addend) sum += load(addend + at, LANES);
      store(out.pixels + at, relu ? rectify(sum) : sum, LANES);
    }
  }
  return zeros;
}

static void slide_blocks(const void *argument, int task, float *scratch) {
  SlideJob *job = (SlideJob *)argument;
  const Images *in = &job->in, *out = &job->out;
  long words = in->channels / PER_WORD, first = task * job->blocks_per_task;
  long steps = 16 * SQUARES / SUMS * (out->channels / LANES) * words;
  const float *first_touched = job->shape.addend ? job->shape.addend : out->pixels;
  float *inputs = scratch, *products = inputs + 16 * term_step(words);
  floats zeros = {0};
  for (long block = first; block < MIN(job->blocks, first + job->blocks_per_task); block++) {
    Square squares[SQUARES];
    list_squares(squares, SQUARES, out, block);
    Stream streams[] = {
      stream_of(pixels_of(in, in->pixels, block + 1, job->blocks), steps),
      stream_of(pixels_of(out, first_touched, block + 1, job->blocks), steps),
    };
    change_inputs(inputs, *in, squares);
    for (int left = 0; left < out->channels; left += 2 * LANES) {
      const floats *weights = job->weights + left / LANES * 16 * words;
      int vectors = MIN(2, (out->channels - left) / LANES);
      /* The last products replace the inputs that they come from, which are already in the cache. */
      int is_last = left + 2 * LANES >= out->channels;
      int is_in_place = is_last && PER_WORD == 1 && vectors * LANES <= words;
      float *to = is_in_place ? inputs : products;
      long step = term_step(is_in_place ? words : 2 * LANES);
      if (vectors == 2 || LANES < 16) multiply_terms(2, to, step, inputs, weights, words, streams);
      else multiply_terms(1, to, step, inputs, weights, words, streams);
      for (int v = 0; v < vectors; v++) {
        zeros += store_outputs(job, to + v * SLAB, step, squares, left + v * LANES);
      }
    }
  }
  note_unless_finite(&job->status, zeros);
}

static int end_sliding(Pool *pool, const void *job) { return ((const SlideJob *)job)->status; }

static int slide(Pool *pool, SlideJob job) {
  long words = job.in.channels / PER_WORD, weights = 16 * words * job.out.channels;
  job.blocks = CEIL_DIV(count_squares(&job.out), SQUARES);
  job.blocks_per_task = CEIL_DIV(1 << 16, weights);
  if (!reserve(pool, weights, 16 * (term_step(job.in.channels) + term_step(2 * LANES)))) return 0;
  job.weights = (floats *)pool->shared.floats;
  job.status = 1;
  in_parallel(pool, job.out.channels / LANES, change_weights, &job);
  return START(pool, CEIL_DIV(job.blocks, job.blocks_per_task), slide_blocks, job, end_sliding);
}

static Images inputs_of(const Shape *s, int margin) {
  return (Images){s->input, s->images, s->height, s->width, s->channels, margin};
}

static Images outputs_of(const Shape *s, int margin) {
  return (Images){s->output, s->images, s->out_height, s->out_width, s->filters, margin};
}

JOB(convolve_output) {
  Shape s = read_shape(call);
  return slide(pool, (SlideJob){s, inputs_of(&s, s.padding), outputs_of(&s, 0)});
}

JOB(convolve_input) {
  Shape s = read_shape(call);
  return slide(pool, (SlideJob){s, outputs_of(&s, 2 - s.padding), inputs_of(&s, 0), 1});
}
`;
