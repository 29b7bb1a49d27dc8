/* Types shared by the kernels. The build defines REAL as float or double. */
#pragma once
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* A vector type wider than the CPU's registers compiles to very slow code. */
#ifndef VECTOR_BYTES
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

#define LANES ((int)(VECTOR_BYTES / sizeof(REAL)))
#define INLINE static inline __attribute__((always_inline))

typedef REAL vec __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL)), may_alias));

typedef __typeof__(_Generic((REAL)0, float: (int32_t)0, double: (int64_t)0)) LaneNumber;
typedef LaneNumber ivec __attribute__((vector_size(VECTOR_BYTES)));

/* (0, 1, 2, ...), in a form that the compiler folds into a shuffle's constant mask. */
INLINE ivec lane_numbers(void) {
  static const LaneNumber numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  ivec lanes;
  memcpy(&lanes, numbers, sizeof lanes);
  return lanes;
}

/* Lane l receives lane from[l] of the two vectors laid end to end. */
INLINE vec shuffled(vec first, vec second, ivec from) {
#ifdef __clang__
  vec out;
  for (int l = 0; l < LANES; l++) out[l] = from[l] < LANES ? first[from[l]] : second[from[l] - LANES];
  return out;
#else
  return __builtin_shuffle(first, second, from);
#endif
}

INLINE vec chosen(ivec takes_first, vec first, vec second) {
  return (vec)(((ivec)first & takes_first) | ((ivec)second & ~takes_first));
}

/* On x86 the compiler would load a vector anew for each multiplication. */
INLINE vec loaded_once(vec x) {
#if defined(__AVX512F__) || (defined(__AVX__) && VECTOR_BYTES <= 32)
  __asm__("" : "+v"(x));
#endif
  return x;
}

/* One complex number per lane. */
typedef struct { vec re, im; } cvec;

INLINE cvec times(cvec a, cvec b) { return (cvec){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE cvec plus(cvec a, cvec b) { return (cvec){a.re + b.re, a.im + b.im}; }
INLINE cvec minus(cvec a, cvec b) { return (cvec){a.re - b.re, a.im - b.im}; }
INLINE cvec scaled(REAL s, cvec a) { return (cvec){s * a.re, s * a.im}; }

/* This rank's rows of a sparse matrix. Columns from `owned` on belong to other ranks. */
typedef struct {
  ptrdiff_t rows, owned;
  const int *start, *column;
} Pattern;

/* Row j of an array with `width` entries per row, whose ghost rows are stored apart. */
#define ROW(pattern, own, ghost, j, width) \
  ((j) < (pattern)->owned ? (own) + (ptrdiff_t)(j) * (width) : (ghost) + ((j) - (pattern)->owned) * (width))

/* What a kernel returns. */
enum { DONE, NO_MEMORY };

/* Returns NULL if there is no memory. */
INLINE void *aligned_zeros(size_t bytes) {
  const size_t rounded = (bytes / 64 + 1) * 64;
  void *memory = aligned_alloc(64, rounded);
  return memory ? memset(memory, 0, rounded) : NULL;
}

/* The CPU does not foresee the jumps between rows, so the kernels ask for memory this far ahead.
   A pattern's columns are padded by ENTRIES_AHEAD at both ends. */
enum { BYTES_AHEAD = 4096, ENTRIES_AHEAD = 32 };

INLINE void prefetch(const void *start, size_t bytes) {
  for (size_t offset = 0; offset < bytes; offset += 64) __builtin_prefetch((const char *)start + offset, 0, 2);
}

/* Solutions decay exponentially away from their sources, and x86 is very slow on denormal numbers. */
#ifdef __SSE2__
#include <xmmintrin.h>
INLINE unsigned flush_denormals(void) {
  unsigned mode = _mm_getcsr();
  _mm_setcsr(mode | 0x8040);
  return mode;
}
INLINE void restore_denormals(unsigned mode) { _mm_setcsr(mode); }
#else
INLINE unsigned flush_denormals(void) { return 0; }
INLINE void restore_denormals(unsigned mode) { (void)mode; }
#endif

/* A row's entries are applied to this many vectors at a time. */
enum { UNROLL = 4, STRETCH = UNROLL * LANES };

/* `row_products` for rows that are shorter than a stretch. It is not inlined, since each copy takes long to compile. */
static __attribute__((noinline)) void short_products(const Pattern *pattern, ptrdiff_t i, int count,
                                                     const REAL *const *values, const REAL *x, const REAL *ghost,
                                                     ptrdiff_t width, ptrdiff_t length, REAL *const *out) {
  const int first = pattern->start[i], last = pattern->start[i + 1];
  for (int m = 0; m < count; m++) {
    if (length < LANES) memset(out[m], 0, length * sizeof(REAL));
    for (int e = first; e < last && length < LANES; e++) {
      const REAL *restrict row = ROW(pattern, x, ghost, pattern->column[e], width);
      for (ptrdiff_t k = 0; k < length; k++) out[m][k] += values[m][e] * row[k];
    }
    for (ptrdiff_t next = 0; next < length && length >= LANES; next += LANES) {
      const ptrdiff_t k = next + LANES <= length ? next : length - LANES; /* the last vector overlaps */
      vec sum = {0};
      for (int e = first; e < last; e++)
        sum += values[m][e] * *(const vec *)(ROW(pattern, x, ghost, pattern->column[e], width) + k);
      *(vec *)(out[m] + k) = sum;
    }
  }
}

/* out[m][k] = sum_j values[m]_ij x_j[k], for `count` matrices on one pattern and k < length.
   Each stretch of x_j is loaded once for all the matrices. */
INLINE void row_products(const Pattern *pattern, ptrdiff_t i, int count, const REAL *const *values, const REAL *x,
                         const REAL *ghost, ptrdiff_t width, ptrdiff_t length, REAL *const *out) {
  const int first = pattern->start[i], last = pattern->start[i + 1];
  if (length < STRETCH) {
    short_products(pattern, i, count, values, x, ghost, width, length, out);
    return;
  }
  const int entries = last - first;
  const REAL *rows[entries + 1];
  for (int e = 0; e < entries; e++) rows[e] = ROW(pattern, x, ghost, pattern->column[first + e], width);
  /* The next row's last column is the one that no earlier row is likely to have brought into the cache. */
  const int next_last = pattern->start[i + 1 < pattern->rows ? i + 2 : i + 1];
  const REAL *unseen = ROW(pattern, x, ghost, pattern->column[next_last - 1], width);
  for (ptrdiff_t next = 0; next < length; next += STRETCH) {
    const ptrdiff_t k = next + STRETCH <= length ? next : length - STRETCH; /* the last stretch overlaps */
    vec sum[3][UNROLL] = {0};
    prefetch(unseen + k, STRETCH * sizeof(REAL));
    for (int e = 0; e < entries; e++)
      for (int u = 0; u < UNROLL; u++) {
        const vec z = loaded_once(((const vec *)(rows[e] + k))[u]);
        for (int m = 0; m < count; m++) sum[m][u] += values[m][first + e] * z;
      }
    for (int m = 0; m < count; m++)
      for (int u = 0; u < UNROLL; u++) ((vec *)(out[m] + k))[u] = sum[m][u];
  }
}
