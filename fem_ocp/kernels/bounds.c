/* The pointwise work of Newton's method for the control's bounds; all_at_once/newton/semismooth.py has the formulas. */
#include <math.h>

#include "lanes.h"

typedef struct {
  const int *rows;
  const REAL *lower, *upper; /* (bounded row, level), or with `steady` one for each bounded row */
  const REAL *mass;          /* by bounded row */
  const REAL *prices;        /* by bounded row, on the magnitude; or none */
  const REAL *alpha;         /* by level */
  ptrdiff_t steady, levels;
} Box;

INLINE REAL larger(REAL a, REAL b) { return a > b ? a : b; }
INLINE REAL clipped(REAL x, REAL lower, REAL upper) { return x > upper ? upper : larger(x, lower); }

/* On entry the third residual is -alpha Mc (w - p). */
INLINE void control_row(const Box *box, ptrdiff_t steady, ptrdiff_t j, REAL slope, const REAL *restrict w,
                        REAL *restrict residual, REAL *restrict response) {
  const ptrdiff_t n = box->levels;
  const REAL mass = box->mass[j], *lower = box->lower + (steady ? j : j * n), *upper = box->upper + (steady ? j : j * n);
  const REAL shrinkage = box->prices ? slope * box->prices[j] / mass : 0;
  for (ptrdiff_t k = 0; k < n; k++) {
    const REAL least = lower[steady ? 0 : k], most = upper[steady ? 0 : k], weight = box->alpha[k] * mass;
    const REAL smooth = w[k] + slope * residual[k] / weight, zero = clipped(0, least, most);
    /* With a price, the value stays on the side of zero that the rest of J draws it to. */
    const REAL low = shrinkage > 0 && smooth >= 0 ? zero : least, high = shrinkage > 0 && smooth < 0 ? zero : most;
    const REAL trial = smooth < 0 ? smooth + shrinkage : smooth - shrinkage, projected = clipped(trial, low, high);
    const REAL beyond = fabs(trial - projected), away = fabs(clipped(w[k], low, high) - projected);
    const REAL is_free = (beyond == 0) & (low < high);
    response[k] = slope * (is_free + away) / (is_free + away + beyond + (low == high));
    residual[k] = weight * (projected - w[k]);
  }
}

int project_control(const Box *box, double slope, const REAL *x, REAL *residual, REAL *response, ptrdiff_t begin,
                    ptrdiff_t end) {
  const ptrdiff_t n = box->levels;
  for (ptrdiff_t j = begin; j < end; j++) {
    const ptrdiff_t i = box->rows[j], at = (3 * i + 2) * n;
    if (box->steady)
      control_row(box, 1, j, slope, x + at, residual + at, response + i * n);
    else
      control_row(box, 0, j, slope, x + at, residual + at, response + i * n);
  }
  return DONE;
}
