/* The right-hand side of a time solve, formed row by row from a residual (a, b) so that it is never stored:
       top chi a + bottom b - (W x matrix) operand,        W = diag(running) + terminal end end' */
#pragma once
#include "lanes.h"

typedef struct {
  const double *residual; /* (row, field, level) */
  ptrdiff_t levels;
  double top, bottom;
  const double *chi;      /* one weight per row, or NULL for 1 */
  const Pattern *pattern; /* NULL drops the last term */
  const REAL *matrix, *operand, *ghost, *running, *end;
  ptrdiff_t width; /* of operand's rows */
  double terminal;
} Source;

/* `row` has room for `width` entries; those from `levels` on are left undefined. */
INLINE void load_row(const Source *s, ptrdiff_t i, REAL *restrict row) {
  const ptrdiff_t n = s->levels;
  const double *restrict a = s->residual + 2 * n * i, *restrict b = a + n;
  const double top = s->chi ? s->top * s->chi[i] : s->top, bottom = s->bottom;
  const ptrdiff_t ahead = 2 * n * (1 + BYTES_AHEAD / (2 * n * sizeof(double)));
  if (top != 0) prefetch(a + ahead, n * sizeof(double));
  if (bottom != 0) prefetch(b + ahead, n * sizeof(double));
  if (s->pattern) {
    REAL *const product[1] = {row};
    REAL final = 0;
    row_products(s->pattern, i, 1, &s->matrix, s->operand, s->ghost, s->width, s->width, product);
    if (s->terminal != 0)
      for (ptrdiff_t k = 0; k < n; k++) final += (REAL)s->terminal * s->end[k] * row[k];
    for (ptrdiff_t k = 0; k < n; k++) row[k] = (REAL)(top * a[k]) - s->running[k] * row[k] - final * s->end[k];
  } else if (bottom == 0) {
    for (ptrdiff_t k = 0; k < n; k++) row[k] = top * a[k];
  } else if (top == 0) {
    for (ptrdiff_t k = 0; k < n; k++) row[k] = bottom * b[k];
  } else {
    for (ptrdiff_t k = 0; k < n; k++) row[k] = top * a[k] + bottom * b[k];
  }
}
