/* Gauss-Seidel sweeps for the projection w of v onto a box in the norm of a mass matrix M, at all levels at once.
   They work on the difference d = w - v, which makes M d vanish wherever no bound holds. */
#include <math.h>

#include "lanes.h"

/* One projected sweep. It marks where no bound holds, and leaves the largest change of each level in `change`. */
void project(const Pattern *pattern, const REAL *mass, const REAL *divisors, const REAL *lower, const REAL *upper,
             const REAL *v, REAL *d, const REAL *ghost, ptrdiff_t n, char *inactive, REAL *restrict change) {
  REAL *product = aligned_zeros(n * sizeof(REAL));
  for (ptrdiff_t i = 0; i < pattern->rows; i++) {
    const REAL inverse = 1 / divisors[i], low = lower[i], high = upper[i], *restrict vi = v + i * n;
    REAL *restrict di = d + i * n;
    char *restrict is_inactive = inactive + i * n;
    prefetch(vi + n, n * sizeof(REAL));
    row_products(pattern, i, 1, &mass, d, ghost, n, n, &product);
    for (ptrdiff_t k = 0; k < n; k++) {
      const REAL trial = di[k] - inverse * product[k], least = low - vi[k], most = high - vi[k];
      const REAL raised = trial < least ? least : trial, clipped = raised > most ? most : raised;
      const REAL step = fabs(clipped - di[k]);
      change[k] = step > change[k] ? step : change[k];
      is_inactive[k] = (clipped == trial) & (low < high);
      di[k] = clipped;
    }
  }
  free(product);
}

/* One sweep on M d = load, which changes d only where no bound holds. The derivative has no load. */
void project_linearly(const Pattern *pattern, const REAL *mass, const REAL *divisors, const REAL *load, REAL *d,
                      const REAL *ghost, ptrdiff_t n, const char *inactive) {
  REAL *product = aligned_zeros(n * sizeof(REAL));
  for (ptrdiff_t i = 0; i < pattern->rows; i++) {
    const REAL inverse = 1 / divisors[i];
    const char *restrict is_inactive = inactive + i * n;
    REAL *restrict di = d + i * n;
    if (!memchr(is_inactive, 1, n)) continue;
    row_products(pattern, i, 1, &mass, d, ghost, n, n, &product);
    for (ptrdiff_t k = 0; load && k < n; k++) product[k] -= load[i * n + k];
    for (ptrdiff_t k = 0; k < n; k++) di[k] -= is_inactive[k] * inverse * product[k];
  }
  free(product);
}

/* The start of those sweeps: d = -p where a bound holds, and 0 elsewhere. `select` picks each row's p from
   (row, field, level); a Dirichlet node has none. */
void hold_active(const Pattern *select, const REAL *fields, const REAL *ghost, ptrdiff_t n, const char *inactive, REAL *d,
                 ptrdiff_t begin, ptrdiff_t end) {
  for (ptrdiff_t i = begin; i < end; i++) {
    REAL *restrict di = d + i * n;
    if (select->start[i] == select->start[i + 1]) {
      memset(di, 0, n * sizeof(REAL));
      continue;
    }
    const REAL *restrict p = ROW(select, fields, ghost, select->column[select->start[i]], 2 * n) + n;
    const char *restrict is_inactive = inactive + i * n;
    prefetch(p + 4 * n, n * sizeof(REAL));
    for (ptrdiff_t k = 0; k < n; k++) di[k] = (is_inactive[k] - 1) * p[k];
  }
}
