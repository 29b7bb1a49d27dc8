/* The right-hand side of a time solve, formed row by row from a residual (a, b) so that it is never stored:
       top a + bottom b - (I x matrix) operand */
#pragma once
#include "lanes.h"

typedef struct {
  const double *residual; /* (row, field, level) */
  ptrdiff_t levels, width;
  double top, bottom;
  const Pattern *pattern; /* or NULL; only without bottom */
  const REAL *matrix, *operand, *ghost;
} Source;

/* `row` has room for `width` entries; those from `levels` on are left undefined. */
INLINE void load_row(const Source *s, ptrdiff_t i, REAL *restrict row) {
  const ptrdiff_t n = s->levels, ahead = 2 * n * (1 + BYTES_AHEAD / (2 * n * sizeof(double)));
  const double *restrict a = s->residual + 2 * n * i, *restrict b = a + n;
  const double top = s->top, bottom = s->bottom;
  if (top != 0) prefetch(a + ahead, n * sizeof(double));
  if (bottom != 0) prefetch(b + ahead, n * sizeof(double));
  if (s->pattern) {
    REAL *const product[1] = {row};
    row_products(s->pattern, i, 1, &s->matrix, s->operand, s->ghost, s->width, s->width, product);
    for (ptrdiff_t k = 0; k < n; k++) row[k] = (REAL)(top * a[k]) - row[k];
  } else if (bottom == 0) {
    for (ptrdiff_t k = 0; k < n; k++) row[k] = top * a[k];
  } else if (top == 0) {
    for (ptrdiff_t k = 0; k < n; k++) row[k] = bottom * b[k];
  } else {
    for (ptrdiff_t k = 0; k < n; k++) row[k] = top * a[k] + bottom * b[k];
  }
}
