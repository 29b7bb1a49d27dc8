/* The pointwise work of Newton's method for bounds; solvers/bounds.py and state_box.py have the formulas. */
#include <math.h>

#include "lanes.h"

typedef struct {
  const int *rows;
  const REAL *lower, *upper; /* (bounded row, level), or with `steady` one for each bounded row */
  const REAL *mass;          /* by bounded row */
  const REAL *alpha;         /* by level */
  ptrdiff_t steady, fields, levels;
} Box;

INLINE REAL larger(REAL a, REAL b) { return a > b ? a : b; }
INLINE REAL clipped(REAL x, REAL lower, REAL upper) { return x > upper ? upper : larger(x, lower); }

/* On entry the third residual is -alpha Mc (w - p). */
INLINE void control_row(const Box *box, ptrdiff_t steady, ptrdiff_t j, REAL slope, const REAL *restrict w,
                        REAL *restrict residual, REAL *restrict response) {
  const ptrdiff_t n = box->levels;
  const REAL mass = box->mass[j], *lower = box->lower + (steady ? j : j * n), *upper = box->upper + (steady ? j : j * n);
  for (ptrdiff_t k = 0; k < n; k++) {
    const REAL low = lower[steady ? 0 : k], high = upper[steady ? 0 : k], weight = box->alpha[k] * mass;
    const REAL trial = w[k] + slope * residual[k] / weight, projected = clipped(trial, low, high);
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

INLINE REAL bound_at(const Box *box, const REAL *side, ptrdiff_t j, ptrdiff_t k) {
  return side[box->steady ? j : j * box->levels + k];
}

/* Adds `factor` times a multiplier (bounded row, level) to the first equation. */
int push_state(const Box *box, double factor, const REAL *multiplier, REAL *residual, ptrdiff_t begin, ptrdiff_t end) {
  const ptrdiff_t n = box->levels;
  for (ptrdiff_t j = begin; j < end; j++) {
    REAL *restrict row = residual + box->rows[j] * box->fields * n;
    for (ptrdiff_t k = 0; k < n; k++)
      row[k] -= factor * box->mass[j] * box->alpha[k] * multiplier[j * n + k];
  }
  return DONE;
}

/* Finds five numbers for each bounded row: how far the bounds would have to move for the state to answer to them, how
   far it exceeds them, the largest multiplier that should be zero, and the squares of the multiplier's error and of its
   distance from the centre. */
int judge_state(const Box *box, double penalty, const REAL *x, const REAL *centre, const REAL *multiplier, REAL *found,
                ptrdiff_t begin, ptrdiff_t end) {
  const ptrdiff_t n = box->levels;
  const REAL compliance = 1 / penalty;
  for (ptrdiff_t j = begin; j < end; j++) {
    const REAL *y = x + box->rows[j] * box->fields * n;
    REAL gap = 0, excess = 0, released = 0, errors = 0, moves = 0;
    for (ptrdiff_t k = 0; k < n; k++) {
      const REAL low = bound_at(box, box->lower, j, k), high = bound_at(box, box->upper, j, k);
      const REAL trial = y[k] + compliance * centre[j * n + k], projected = clipped(trial, low, high);
      const REAL error = penalty * (trial - projected) - multiplier[j * n + k];
      const REAL move = multiplier[j * n + k] - centre[j * n + k];
      excess = larger(excess, fabs(y[k] - clipped(y[k], low, high)));
      gap = larger(gap, trial != projected ? fabs(y[k] - projected) : 0);
      released = larger(released, trial != projected ? 0 : fabs(error));
      errors += box->alpha[k] * error * error;
      moves += box->alpha[k] * move * move;
    }
    REAL *row = found + 5 * j;
    row[0] = larger(gap, excess), row[1] = excess, row[2] = released;
    row[3] = box->mass[j] * errors, row[4] = box->mass[j] * moves;
  }
  return DONE;
}

/* Finds the `jump` to the multiplier that the state calls for, and that one's weighted derivative by the state. */
int project_state(const Box *box, double penalty, const REAL *x, const REAL *centre, const REAL *multiplier, REAL *jump,
                  REAL *stiffness, ptrdiff_t begin, ptrdiff_t end) {
  const ptrdiff_t n = box->levels;
  const REAL compliance = 1 / penalty;
  for (ptrdiff_t j = begin; j < end; j++) {
    const REAL *y = x + box->rows[j] * box->fields * n;
    for (ptrdiff_t k = 0; k < n; k++) {
      const REAL low = bound_at(box, box->lower, j, k), high = bound_at(box, box->upper, j, k);
      const REAL trial = y[k] + compliance * centre[j * n + k], before = multiplier[j * n + k];
      const REAL after = penalty * (trial - clipped(trial, low, high));
      const REAL inside = penalty * (high - trial < trial - low ? high - trial : trial - low);
      const REAL share = after != 0 ? 1 : before != 0 ? fabs(before) / (fabs(before) + inside) : 0;
      jump[j * n + k] = after - before;
      stiffness[j * n + k] = box->alpha[k] * box->mass[j] * penalty * share;
    }
  }
  return DONE;
}
