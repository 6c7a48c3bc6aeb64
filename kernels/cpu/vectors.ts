/**
 * What every C source starts with: vector types as wide as the processor's, from the extensions
 * that gcc and clang share. It includes no header, which keeps a kernel quick to compile.
 */
export const VECTORS: string = /* c */ `
#if defined(__AVX512F__)
#define LANES 16
#define EACH_LANE(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7), \\
                     f(8), f(9), f(10), f(11), f(12), f(13), f(14), f(15)
#elif defined(__AVX__)
#define LANES 8
#define EACH_LANE(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)
#else
#define LANES 4
#define EACH_LANE(f) f(0), f(1), f(2), f(3)
#endif

#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__
#define UNROLL _Pragma("clang loop unroll(full)")
#define ROLLED _Pragma("clang loop unroll(disable)")
#else
#define UNROLL _Pragma("GCC unroll 24")
#define ROLLED _Pragma("GCC unroll 1")
#endif
/* The runtimes share no way to ask for a function's address. */
#define EXPORT_ADDRESS(name) void *name##_address(void) { return name; }
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define CEIL_DIV(a, b) (((a) + (b) - 1) / (b))

typedef float floats __attribute__((vector_size(4 * LANES)));
typedef int ints __attribute__((vector_size(4 * LANES)));
typedef unsigned words __attribute__((vector_size(4 * LANES)));
typedef float unaligned __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

#define LANE_NUMBER(lane) lane
#define LANE_NUMBERS ((ints){EACH_LANE(LANE_NUMBER)})

INLINE floats splat(float x) { return x - (floats){0}; }

INLINE floats blend(ints mask, floats yes, floats no) {
  return (floats)((mask & (ints)yes) | (~mask & (ints)no));
}

/* The first lanes of a vector. Memory past them is not touched. */
INLINE floats load(const float *from, int lanes) {
  if (lanes >= LANES) return *(const unaligned *)from;
#if LANES == 16
  return __builtin_ia32_loadups512_mask(from, (floats){0}, (1u << lanes) - 1);
#else
  floats x = {0};
  for (int lane = 0; lane < lanes; lane++) x[lane] = from[lane];
  return x;
#endif
}

INLINE void store(float *to, floats x, int lanes) {
  if (lanes >= LANES) *(unaligned *)to = x;
#if LANES == 16
  else __builtin_ia32_storeups512_mask(to, x, (1u << lanes) - 1);
#else
  else for (int lane = 0; lane < lanes; lane++) to[lane] = x[lane];
#endif
}
`;
