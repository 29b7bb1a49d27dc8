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
  return __builtin_shuffle(x, earlier, (lane_numbers() - direction * count) & (2 * LANES - 1));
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

/* For `count` vectors from `a` on: r = (K + N) x and capacity = C x in row i, over the entries from first to last. */
INLINE void stretch_products(const Waveform *w, ptrdiff_t i, int first, int last, int direction, ptrdiff_t a, int count,
                             vec *restrict r, vec *restrict capacity) {
  const ptrdiff_t n = w->vectors;
  const int *column = w->pattern->column;
  vec c[UNROLL] = {0}, k[UNROLL] = {0}, m[UNROLL] = {0};
  for (int e = first; e < last; e++) {
    const REAL *entry = w->entries + 3 * e;
    const vec *row = w->x + column[e] * n + a, *weights = w->weights + column[e] * n + a;
    for (int u = 0; u < count; u++) {
      const vec x = loaded_once(row[u]);
      c[u] += entry[0] * x;
      if (direction > 0)
        k[u] += entry[1] * x, m[u] += entry[2] * x;
      else
        k[u] += (entry[1] + entry[2] * weights[u]) * x;
    }
  }
  for (int u = 0; u < count; u++) {
    if (direction > 0) k[u] += w->weights[i * n + a + u] * m[u];
    r[a + u] = k[u];
    capacity[a + u] = c[u];
  }
}

/* r = b - A x for row i, counting the entries from first to last; b may be NULL. r has room for two rows. */
INLINE void row_residual(const Waveform *w, ptrdiff_t i, int first, int last, int direction, const vec *b, vec *r) {
  const ptrdiff_t n = w->vectors;
  const REAL rate = 1 / w->theta;
  const vec zero = {0};
  vec ends = {0}, *capacity = r + n;
  ptrdiff_t next = 0;
  for (; next + UNROLL <= n; next += UNROLL) stretch_products(w, i, first, last, direction, next, UNROLL, r, capacity);
  for (; next < n; next++) stretch_products(w, i, first, last, direction, next, 1, r, capacity);
  for (ptrdiff_t done = 0, a = direction > 0 ? 0 : n - 1; done < n; done++, a += direction) {
    vec now = capacity[a];
    if (rate != 1) now = recurrence(ends, zero + (1 - rate), rate * now, direction);
    r[a] = (delayed(ends, now, 1, direction) - now) - r[a];
    if (b) r[a] += b[i * n + a];
    ends = now;
  }
}

/* Asks for the rows that a sweep, upwards or downwards, meets first when it is two rows past i. */
INLINE void prefetch_rows(const Waveform *w, ptrdiff_t i, int upwards, int direction) {
  const Pattern *pattern = w->pattern;
  const ptrdiff_t n = w->vectors, later = upwards ? i + 2 : i - 2;
  if (later < 0 || later >= pattern->rows) return;
  const ptrdiff_t unseen = pattern->column[upwards ? pattern->start[later + 1] - 1 : pattern->start[later]];
  prefetch(w->b + later * n, n * sizeof(vec));
  prefetch(w->x + unseen * n, n * sizeof(vec));
  prefetch(w->weights + (direction > 0 ? later : unseen) * n, n * sizeof(vec));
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
    const ptrdiff_t i = from_zero ? done : rows - 1 - done;
    prefetch_rows(w, i, from_zero, direction);
    row_residual(w, i, start[i], from_zero ? w->diagonal[i] : start[i + 1], direction, w->b, r);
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
  vec *r = aligned_zeros(2 * w.vectors * sizeof(vec));
  if (transposed)
    relax_rows(&w, -1, from_zero, r);
  else
    relax_rows(&w, 1, from_zero, r);
  free(r);
  restore_denormals(mode);
}

/* coarse += P' (b - A x) after the sweep from zero. The coarse rows are followed by those that P shares with other
   ranks. */
void restrict_waveform(const Waveform *shared, ptrdiff_t transposed, const Pattern *from, const REAL *weights, vec *coarse) {
  const Waveform w = *shared;
  const unsigned mode = flush_denormals();
  vec *r = aligned_zeros(2 * w.vectors * sizeof(vec));
  for (ptrdiff_t i = 0; i < from->rows; i++) {
    /* After one undamped sweep from zero, only the upper triangle contributes. */
    const int damped = memcmp(w.divisors + 3 * i, w.entries + 3 * w.diagonal[i], 3 * sizeof(REAL));
    const int first = damped ? w.pattern->start[i] : w.diagonal[i] + 1, last = w.pattern->start[i + 1];
    const vec *b = damped ? w.b : NULL;
    prefetch_rows(&w, i, 1, transposed ? -1 : 1);
    if (transposed)
      row_residual(&w, i, first, last, -1, b, r);
    else
      row_residual(&w, i, first, last, 1, b, r);
    for (int e = from->start[i]; e < from->start[i + 1]; e++) {
      vec *sum = coarse + from->column[e] * w.vectors;
      const REAL weight = weights[e];
      for (ptrdiff_t a = 0; a < w.vectors; a++) sum[a] += weight * r[a];
    }
  }
  free(r);
  restore_denormals(mode);
}
