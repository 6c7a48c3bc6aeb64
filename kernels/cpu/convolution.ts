/**
 * The `convolve_` functions take doubles: the fields of `Shape` in order, then the addresses of
 * input, weight, output, bias and addend, where 0 is none.
 */
export const SHAPE: string = /* c */ `
typedef struct {
  int images, height, width, channels, size, stride, padding, out_height, out_width, filters, relu;
  float *input, *weight, *output, *bias, *addend;
} Shape;

static Shape read_shape(const double *c) {
  return (Shape){
    c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8], c[9], c[10],
    address(c[11]), address(c[12]), address(c[13]), address(c[14]), address(c[15]),
  };
}
`;

/**
 * Convolution on the tiles of the matrix product. A task copies a few images, with their borders of
 * zeros, into its own cache. In that copy each line of a window is one run of memory, so the tiles
 * read windows straight from it.
 */
export const WINDOWS: string = /* c */ `
/* Small images go together until a task has this many windows to pass over each panel. */
#define GROUP_WINDOWS 192

/* Windows of tall x wide pixels, down x across to an image. The first starts at (-top, -left). */
typedef struct {
  const float *source;
  int images, height, width, channels, top, left, tall, wide, stride, down, across, copied;
  /* From frame(): the images as the tiles see them, and how many make a group. */
  int frame_height, frame_width, group;
  long line, image;
} Windows;

static Windows frame(Windows w) {
  int height = (w.down - 1) * w.stride + w.tall, width = (w.across - 1) * w.stride + w.wide;
  w.copied |= w.tall && w.wide && (w.top || w.left || height > w.height || width > w.width);
  w.frame_height = w.copied ? height : w.height;
  w.frame_width = w.copied ? width : w.width;
  w.line = (long)w.frame_width * w.channels;
  w.image = w.frame_height * w.line;
  w.group = MIN(w.images, CEIL_DIV(GROUP_WINDOWS, w.down * w.across));
  /* Offsets within a group are 32 bits wide. */
  w.group = MAX(1, MIN(w.group, (1 << 24) / w.image));
  return w;
}

static Windows windows_of(const Shape *s, int always_copied) {
  return frame((Windows){
    s->input, s->images, s->height, s->width, s->channels, s->padding, s->padding, s->size, s->size,
    s->stride, s->out_height, s->out_width, always_copied,
  });
}

static long copy_length(const Windows *w) {
  return w->copied ? CEIL_DIV(w->group * w->image, 16) * 16 : 0;
}

/* Some images with their borders: a copy in the scratch space, unless they need none. */
static const float *framed_images(const Windows *w, long first, int count, float *scratch) {
  long source_line = (long)w->width * w->channels;
  const float *source = w->source + first * w->height * source_line;
  if (!w->copied) return source;
  long start = MIN(MAX(w->left, 0), w->frame_width) * (long)w->channels;
  long end = MAX(start, MIN(w->left + w->width, w->frame_width) * (long)w->channels);
  float *to = scratch;
  for (int image = 0; image < count; image++, source += w->height * source_line) {
    for (int y = -w->top; y < w->frame_height - w->top; y++, to += w->line) {
      long filled = y >= 0 && y < w->height ? end : start;
      const float *from = source + y * source_line - (long)w->left * w->channels;
      for (long x = 0; x < start; x += LANES) store(to + x, (floats){0}, start - x);
      for (long x = start; x < filled; x += LANES) {
        store(to + x, load(from + x, filled - x), filled - x);
      }
      for (long x = filled; x < w->line; x += LANES) store(to + x, (floats){0}, w->line - x);
    }
  }
  return scratch;
}

/* One of some equal parts of the group that starts at an image. */
static Upcoming part_of_group(const Windows *w, long first, int part, int parts) {
  long image = (long)w->height * w->width * w->channels;
  return share_of(w->source + first * image, w->group * image, part, parts);
}

/* Fills a table with the offsets of a three-level nest of counts and steps, and returns its end. */
static int *tabulate(int *table, int outer, long outer_step, int middle, long middle_step,
                     int inner, long inner_step) {
  for (int i = 0; i < outer; i++) {
    for (int j = 0; j < middle; j++) {
      for (int k = 0; k < inner; k++) *table++ = i * outer_step + j * middle_step + k * inner_step;
    }
  }
  return table;
}
`;

/** The output and input passes, on tiles whose rows lie apart. */
export const SLIDING: string = /* c */ `
/* Windows times weights: the output pass, and each phase of the input pass. */
typedef struct {
  Shape shape;
  Windows windows;
  int columns;
  /* Where a result goes: the steps from one image, line and pixel to the next. */
  Result result;
  long image_step, line_step, pixel_step;
  /* For the input pass: the weight's taps under the window's first pixel. */
  int is_backward, tap_y, tap_x;
  /* From slide(). */
  int depth, slices, slice_columns;
  float *panels;
  const int *rows, *runs;
} SlideJob;

static void pack_weights(const void *argument, int task, float *scratch) {
  const SlideJob *job = argument;
  const Shape *s = &job->shape;
  long left = task * PANEL, filter = s->size * s->size * s->channels;
  int columns = MIN(PANEL, job->columns - left);
  float *panel = job->panels + left * job->depth;
  if (!job->is_backward) {
    return pack_transposed(panel, s->weight + left * filter, filter, job->depth, columns);
  }
  for (int y = 0; y < job->windows.tall; y++) {
    for (int x = 0; x < job->windows.wide; x++, panel += (long)s->filters * padded(columns)) {
      long tap = (job->tap_y - y * s->stride) * s->size + job->tap_x - x * s->stride;
      pack_rows(panel, s->weight + tap * s->channels + left, filter, s->filters, columns);
    }
  }
}

static void slide_group(const void *argument, int task, float *scratch) {
  const SlideJob *job = argument;
  const Windows *w = &job->windows;
  long first = task / job->slices * w->group;
  int count = MIN(w->group, w->images - first), run = w->wide * w->channels;
  int start = task % job->slices * job->slice_columns;
  int lines = MAX(1, 2 * MAX_DEPTH / MAX(run, 1));
  const float *images = framed_images(w, first, count, scratch);
  for (long left = start; left < MIN(job->columns, start + job->slice_columns); left += PANEL) {
    int columns = MIN(PANEL, job->columns - left), y = 0;
    do {
      Left a = {images, job->rows, job->runs + y, MIN(lines, w->tall - y), run, 1};
      if (left == 0 && y == 0) a.upcoming[0] = part_of_group(w, first + count, 0, 1);
      Result c = part_of(job->result, first * job->image_step, left, y == 0, y + lines >= w->tall);
      if (job->pixel_step == columns) {
        const float *next = (c.addend ? c.addend : c.base) + BAND * columns;
        a.upcoming[1] = (Upcoming){next, count * job->image_step};
      }
      const float *panel = job->panels + left * job->depth + (long)y * run * padded(columns);
      multiply(&a, count * w->down * w->across, panel, columns, &c);
    } while ((y += lines) < w->tall);
  }
}

static int slide(Pool *pool, SlideJob job, int is_last) {
  const Windows *w = &job.windows;
  int groups = CEIL_DIV(w->images, w->group), panels = CEIL_DIV(job.columns, PANEL);
  job.depth = w->tall * w->wide * w->channels;
  job.slice_columns = CEIL_DIV(panels, CEIL_DIV(8 * pool->size, groups)) * PANEL;
  job.slices = CEIL_DIV(job.columns, job.slice_columns);
  long weights = (long)job.depth * padded(job.columns), rows = w->group * w->down * w->across;
  if (!reserve(pool, weights + 2 * rows + w->tall, copy_length(w))) return 0;

  job.panels = pool->shared.floats;
  int *table = (int *)(job.panels + weights);
  job.rows = table;
  job.result.rows = table = tabulate(table, w->group, w->image, w->down, w->stride * w->line,
                                     w->across, (long)w->stride * w->channels);
  job.runs = table = tabulate(table, w->group, job.image_step, w->down, job.line_step, w->across,
                              job.pixel_step);
  tabulate(table, 1, 0, 1, 0, w->tall, w->line);
  in_parallel(pool, panels, pack_weights, &job);
  if (is_last) return START(pool, groups * job.slices, slide_group, job, succeed);
  in_parallel(pool, groups * job.slices, slide_group, &job);
  return 1;
}

JOB(convolve_output) {
  Shape s = read_shape(call);
  long line = (long)s.out_width * s.filters;
  return slide(pool, (SlideJob){
    s, windows_of(&s, 0), s.filters, {s.output, 0, s.bias, s.addend, s.relu},
    s.out_height * line, line, s.filters,
  }, 1);
}

/* Input pixels a stride apart meet the same taps. For each such phase, the gradient is a
   convolution of the output's gradient with those taps, reversed, so no zero is multiplied. */
JOB(convolve_input) {
  Shape s = read_shape(call);
  long line = (long)s.width * s.channels;
  int status = 1, down = MIN(s.stride, s.height), across = MIN(s.stride, s.width);
  for (int y = 0; y < down; y++) {
    for (int x = 0; x < across; x++) {
      int first_y = (y + s.padding) % s.stride, first_x = (x + s.padding) % s.stride;
      int tall = CEIL_DIV(s.size - first_y, s.stride), wide = CEIL_DIV(s.size - first_x, s.stride);
      Windows windows = frame((Windows){
        s.output, s.images, s.out_height, s.out_width, s.filters,
        tall - 1 - (y + s.padding) / s.stride, wide - 1 - (x + s.padding) / s.stride, tall, wide, 1,
        CEIL_DIV(s.height - y, s.stride), CEIL_DIV(s.width - x, s.stride),
      });
      SlideJob job = {
        s, windows, s.channels, {s.input + y * line + (long)x * s.channels},
        s.height * line, s.stride * line, (long)s.stride * s.channels,
        1, first_y + (tall - 1) * s.stride, first_x + (wide - 1) * s.stride,
      };
      if (!(status = slide(pool, job, y == down - 1 && x == across - 1))) return 0;
    }
  }
  return status;
}
`;

/** The weight pass, on tiles whose rows are adjacent. */
export const SUMMING: string = /* c */ `
#define STRIP_FLOATS 4096

/* The weight's gradient, transposed: a row for each element of a window, summed over the windows.
   Each share of the batch has sums of its own. A window's lines are padded to whole tiles, whose
   extra rows read the floats that follow and are never used. */
typedef struct {
  Shape shape;
  Windows windows;
  int line_rows, share_images, shares, strip_lines;
  long share_length;
  float *sums;
  const int *rows, *runs, *sum_rows;
} WeightJob;

static void sum_share(const void *argument, int task, float *scratch) {
  const WeightJob *job = argument;
  const Windows *w = &job->windows;
  long filters = job->shape.filters, share = task % job->shares, left = task / job->shares * PANEL;
  long start = share * job->share_images, end = MIN(w->images, start + job->share_images);
  int columns = MIN(PANEL, filters - left);
  float *panel = scratch + copy_length(w);
  for (long first = start; first < end; first += w->group) {
    int count = MIN(w->group, end - first), strips = CEIL_DIV(count * w->down, job->strip_lines);
    const float *images = framed_images(w, first, count, scratch);
    for (int strip = 0, y = 0; strip < strips; strip++, y += job->strip_lines) {
      int lines = MIN(job->strip_lines, count * w->down - y);
      const float *gradient = job->shape.output + (first * w->down + y) * w->across * filters;
      pack_rows(panel, gradient + left, filters, lines * w->across, columns);
      Left a = {
        images, job->rows, job->runs + y, lines, w->across, w->stride * w->channels,
        {part_of_group(w, first + count, strip, strips)},
      };
      long length = lines * w->across * filters;
      if (filters == columns) a.upcoming[1] = (Upcoming){gradient + length, length};
      Result c = part_of((Result){job->sums, job->sum_rows}, share * job->share_length, left,
                         first == start && y == 0, 0);
      multiply(&a, w->tall * job->line_rows, panel, columns, &c);
    }
  }
}

static void add_shares(const void *argument, int task, float *scratch) {
  const WeightJob *job = argument;
  const Shape *s = &job->shape;
  long line = s->size * s->channels, bands = CEIL_DIV(line, 32);
  long y = task / bands, top = task % bands * 32, rows = MIN(32, line - top);
  float *sums = job->sums + (y * job->line_rows + top) * s->filters;
  for (long share = 1; share < job->shares; share++) {
    const float *more = sums + share * job->share_length;
    for (long x = 0, rest; (rest = rows * s->filters - x) > 0; x += LANES) {
      store(sums + x, load(sums + x, rest) + load(more + x, rest), rest);
    }
  }
  transpose(s->weight + y * line + top, s->size * line, rows, sums, s->filters, rows, s->filters);
}

static int end_summing(Pool *pool, const void *job) {
  const Shape *s = &((const WeightJob *)job)->shape;
  in_parallel(pool, s->size * CEIL_DIV(s->size * s->channels, 32), add_shares, job);
  return 1;
}

JOB(convolve_weight) {
  Shape s = read_shape(call);
  WeightJob job = {s, windows_of(&s, 1)};
  const Windows *w = &job.windows;
  int width = MIN(padded(s.filters), PANEL), line = s.size * s.channels;
  /* Several panels may have tiles of several heights, all of which divide 48. */
  int height = s.filters <= PANEL ? tile_height(width / LANES) : 48;
  job.line_rows = CEIL_DIV(line, height) * height;
  long rows = s.size * job.line_rows, lines = w->group * w->down;
  job.share_length = rows * s.filters;
  int shares = MAX(1, MIN(16, (1 << 19) / job.share_length));
  job.share_images = CEIL_DIV(w->images, shares * w->group) * w->group;
  job.shares = CEIL_DIV(w->images, job.share_images);
  /* A strip of the gradient stays in the first-level cache while the rows pass over it. */
  job.strip_lines = MAX(1, STRIP_FLOATS / width / w->across);
  long strip = (long)job.strip_lines * w->across * width, sums = job.shares * job.share_length;
  if (!reserve(pool, sums + 2 * rows + lines, copy_length(w) + strip + height)) return 0;

  job.sums = pool->shared.floats;
  int *table = (int *)(job.sums + sums);
  job.rows = table;
  job.runs = table = tabulate(table, 1, 0, s.size, w->line, job.line_rows, 1);
  job.sum_rows = table = tabulate(table, 1, 0, w->group, w->image, w->down, w->stride * w->line);
  tabulate(table, 1, 0, 1, 0, rows, s.filters);
  return START(pool, job.shares * CEIL_DIV(s.filters, PANEL), sum_share, job, end_summing);
}
`;
