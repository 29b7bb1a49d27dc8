/* The all-at-once matrix times a vector (y, p), stored as (row, field, level):
       top    = alpha (W x Mt) y + (D' x C + tau I x K') p
       bottom = alpha (I x Mc) p - (D  x C + tau I x K ) y
   D is the time difference of the theta-method, and W = diag(running). With a border, top gains end x border, and
   border is replaced by (end' x Mt) y. */
#include "lanes.h"

typedef struct {
  const Pattern *pattern;
  const REAL *state[3];   /* C, K, Mt */
  const REAL *adjoint[3]; /* C, K', Mc */
  const REAL *running, *end;
  REAL *border; /* or NULL */
  ptrdiff_t levels;
  double theta, tau, target_weight, control_weight;
} System;

/* out = D z for direction 1, and D' z for direction -1. */
INLINE void time_difference(const REAL *restrict z, ptrdiff_t n, REAL theta, int direction, REAL *restrict out) {
  const ptrdiff_t first = direction > 0 ? 0 : n - 1;
  if (theta == 1) {
    out[first] = z[first];
    for (ptrdiff_t k = direction > 0; k < n - (direction < 0); k++) out[k] = z[k] - z[k - direction];
    return;
  }
  /* z holds the steps' means; `before` is the value at the step's start. */
  const REAL rate = 1 / theta;
  REAL before = 0;
  for (ptrdiff_t step = 0, k = first; step < n; step++, k += direction) {
    out[k] = rate * (z[k] - before);
    before = (1 - rate) * before + rate * z[k];
  }
}

/* count is 2 where one matrix is C, Mt and Mc. */
INLINE void multiply_rows(const System *s, int count, const REAL *x, const REAL *ghost, REAL *result, ptrdiff_t begin,
                          ptrdiff_t end) {
  const ptrdiff_t n = s->levels, room = (n / LANES + 1) * LANES;
  const REAL tau = s->tau, target_weight = s->target_weight, control_weight = s->control_weight;
  REAL *scratch = aligned_zeros(7 * room * sizeof(REAL)), *restrict difference = scratch + 6 * room;
  REAL *const y[3] = {scratch, scratch + room, scratch + (count == 3 ? 2 * room : 0)};
  REAL *const p[3] = {scratch + 3 * room, scratch + 4 * room, scratch + (count == 3 ? 5 : 3) * room};
  for (ptrdiff_t i = begin; i < end; i++) {
    REAL *restrict top = result + 2 * n * i, *restrict bottom = top + n;
    prefetch(top, n * sizeof(REAL));
    row_products(s->pattern, i, count, s->state, x, ghost, 2 * n, n, y);
    prefetch(bottom, n * sizeof(REAL));
    row_products(s->pattern, i, count, s->adjoint, x + n, ghost + n, 2 * n, n, p);
    time_difference(p[0], n, s->theta, -1, difference);
    for (ptrdiff_t k = 0; k < n; k++) top[k] = target_weight * s->running[k] * y[2][k] + difference[k] + tau * p[1][k];
    time_difference(y[0], n, s->theta, 1, difference);
    for (ptrdiff_t k = 0; k < n; k++) bottom[k] = control_weight * p[2][k] - difference[k] - tau * y[1][k];
    if (s->border) {
      REAL final = 0;
      for (ptrdiff_t k = 0; k < n; k++) final += s->end[k] * y[2][k];
      for (ptrdiff_t k = 0; k < n; k++) top[k] += s->border[i] * s->end[k];
      s->border[i] = final;
    }
  }
  free(scratch);
}

void multiply(const System *s, const REAL *x, const REAL *ghost, REAL *result, ptrdiff_t begin, ptrdiff_t end) {
  if (s->state[2] == s->state[0] && s->adjoint[2] == s->adjoint[0])
    multiply_rows(s, 2, x, ghost, result, begin, end);
  else
    multiply_rows(s, 3, x, ghost, result, begin, end);
}

/* out += matrix x, for `levels` entries of rows that are `width` and `out_width` apart. */
void add_product(const Pattern *pattern, const REAL *values, const REAL *x, const REAL *ghost, ptrdiff_t width,
                 ptrdiff_t offset, ptrdiff_t levels, REAL *out, ptrdiff_t out_width, ptrdiff_t begin, ptrdiff_t end) {
  REAL *product = aligned_zeros(levels * sizeof(REAL));
  for (ptrdiff_t i = begin; i < end; i++) {
    REAL *restrict row = out + i * out_width;
    prefetch(row + 2 * out_width, levels * sizeof(REAL));
    row_products(pattern, i, 1, &values, x + offset, ghost + offset, width, levels, &product);
    for (ptrdiff_t k = 0; k < levels; k++) row[k] += product[k];
  }
  free(product);
}
