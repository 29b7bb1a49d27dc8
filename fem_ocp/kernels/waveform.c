/* Multigrid waveform relaxation on (D x C + I x K + N) x = b, for a coupling N that varies in time, which no FFT
   diagonalises. Gauss-Seidel runs over the rows, and solves each row's recurrence in time exactly. The lanes hold
   consecutive levels. Forward in time N = X Mt, and in the transposed solve N = Mt X. */
#include "lanes.h"

typedef struct {
  const Pattern *pattern;
  const int *diagonal;
  const REAL *entries;  /* (C, K, Mt) for each entry */
  const REAL *divisors; /* the same three for each row, as the smoother takes them */
  const vec *weights;   /* X, followed by its ghost rows */
  vec *x;               /* followed by its ghost rows */
  const vec *b;
  ptrdiff_t vectors; /* per row */
  double theta;
} Waveform;

/* Moves the lanes by `count` in the direction of time, and fills up from `earlier`. */
INLINE vec delayed(vec earlier, vec x, int count, int direction) {
#ifdef __clang__
  vec out;
  for (int l = 0; l < LANES; l++) {
    const int from = l - direction * count;
    out[l] = from >= 0 && from < LANES ? x[from] : earlier[(from + LANES) % LANES];
  }
  return out;
#else
  __typeof__(x < x) from;
#pragma GCC unroll 16
  for (int l = 0; l < LANES; l++) from[l] = (l - direction * count + 2 * LANES) % (2 * LANES);
  return __builtin_shuffle(x, earlier, from);
#endif
}

/* Solves e[l] = factor[l] e[l - 1] + term[l], continuing from `earlier`, by doubling. */
INLINE vec recurrence(vec earlier, vec factor, vec term, int direction) {
  const vec zero = {0};
#pragma GCC unroll 4
  for (int count = 1; count < LANES; count *= 2) {
    term += factor * delayed(zero, term, count, direction);
    factor *= delayed(zero + 1, factor, count, direction);
  }
  return term + factor * earlier[direction > 0 ? LANES - 1 : 0];
}

/* r = b - A x for row i, counting the entries from first to last. */
INLINE void row_residual(const Waveform *w, ptrdiff_t i, int first, int last, int direction, vec *restrict r) {
  const ptrdiff_t n = w->vectors;
  const int *column = w->pattern->column;
  const REAL rate = 1 / w->theta;
  const vec zero = {0};
  vec ends = {0};
  for (ptrdiff_t done = 0, a = direction > 0 ? 0 : n - 1; done < n; done++, a += direction) {
    vec capacity = {0}, stiffness = {0}, coupling = {0};
    for (int e = first; e < last; e++) {
      const ptrdiff_t place = column[e] * n + a, later = column[e + (last - first < ENTRIES_AHEAD ? last - first : 0)] * n + a;
      const vec x = w->x[place];
      __builtin_prefetch(w->x + later);
      if (direction < 0) __builtin_prefetch(w->weights + later);
      capacity += w->entries[3 * e] * x;
      stiffness += w->entries[3 * e + 1] * x;
      if (direction > 0)
        coupling += w->entries[3 * e + 2] * x;
      else
        coupling += w->entries[3 * e + 2] * (w->weights[place] * x);
    }
    if (direction > 0) coupling *= w->weights[i * n + a];
    vec now = capacity;
    if (rate != 1) now = recurrence(ends, zero + (1 - rate), rate * capacity, direction);
    r[a] = w->b[i * n + a] - (now - delayed(ends, now, 1, direction)) - stiffness - coupling;
    ends = now;
  }
}

/* Replaces r by the solution of row i's own equation. `ends` holds c times that solution at the steps' ends. */
INLINE void solve_row(const Waveform *w, ptrdiff_t i, int direction, vec *restrict r) {
  const ptrdiff_t n = w->vectors;
  const REAL rate = 1 / w->theta, c = rate * w->divisors[3 * i], k = w->divisors[3 * i + 1], m = w->divisors[3 * i + 2];
  vec ends = {0};
  for (ptrdiff_t done = 0, a = direction > 0 ? 0 : n - 1; done < n; done++, a += direction) {
    const vec inverse = 1 / (c + k + m * w->weights[i * n + a]), share = c * inverse;
    const vec now = recurrence(ends, 1 - rate + rate * share, share * r[a], direction);
    r[a] = inverse * (r[a] + rate * delayed(ends, now, 1, direction));
    ends = now;
  }
}

INLINE void relax_rows(const Waveform *w, int direction, int from_zero, vec *restrict r) {
  const ptrdiff_t rows = w->pattern->rows, n = w->vectors;
  const int *start = w->pattern->start;
  for (ptrdiff_t done = 0; done < rows; done++) {
    const ptrdiff_t i = from_zero ? done : rows - 1 - done, later = from_zero ? i + 2 : i - 2;
    prefetch(w->b + later * n, n * sizeof(vec));
    prefetch(w->weights + later * n, n * sizeof(vec));
    prefetch(w->x + later * n, n * sizeof(vec));
    row_residual(w, i, start[i], from_zero ? w->diagonal[i] : start[i + 1], direction, r);
    solve_row(w, i, direction, r);
    for (ptrdiff_t a = 0; a < n; a++) {
      if (!from_zero) r[a] += w->x[i * n + a];
      w->x[i * n + a] = r[a];
    }
  }
}

/* One sweep: forward over the rows from zero, or else backward. */
void relax(const Waveform *shared, ptrdiff_t transposed, ptrdiff_t from_zero) {
  const Waveform w = *shared;
  const unsigned mode = flush_denormals();
  vec *r = aligned_zeros(w.vectors * sizeof(vec));
  if (transposed)
    relax_rows(&w, -1, from_zero, r);
  else
    relax_rows(&w, 1, from_zero, r);
  free(r);
  restore_denormals(mode);
}

/* coarse += P' (b - A x), where the coarse rows are followed by those that P shares with other ranks. */
void restrict_waveform(const Waveform *shared, ptrdiff_t transposed, const Pattern *from, const REAL *weights, vec *coarse) {
  const Waveform w = *shared;
  const unsigned mode = flush_denormals();
  vec *r = aligned_zeros(w.vectors * sizeof(vec));
  for (ptrdiff_t i = 0; i < from->rows; i++) {
    const int first = w.pattern->start[i], last = w.pattern->start[i + 1];
    prefetch(w.b + (i + 2) * w.vectors, w.vectors * sizeof(vec));
    prefetch(w.weights + (i + 2) * w.vectors, w.vectors * sizeof(vec));
    if (transposed)
      row_residual(&w, i, first, last, -1, r);
    else
      row_residual(&w, i, first, last, 1, r);
    for (int e = from->start[i]; e < from->start[i + 1]; e++) {
      vec *sum = coarse + from->column[e] * w.vectors;
      const REAL weight = weights[e];
      for (ptrdiff_t a = 0; a < w.vectors; a++) sum[a] += weight * r[a];
    }
  }
  free(r);
  restore_denormals(mode);
}
