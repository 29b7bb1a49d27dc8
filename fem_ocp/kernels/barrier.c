/* The pointwise work of the interior-point method, for one side of some bounds; newton/barrier.py has the method.
   Each kernel runs over a range of the bounded rows, and an infinite bound weighs nothing. */
#include <math.h>

#include "lanes.h"

typedef struct {
  const int *rows;
  const REAL *bound;                             /* (bounded row, level), or with `steady` one for each bounded row */
  const REAL *mass, *alpha;                      /* by bounded row, and by level */
  REAL *slack, *multiplier, *widening, *rise;    /* (bounded row, level); the last two are a step's changes */
  ptrdiff_t steady, levels, stride, offset;      /* a row's field starts at row * stride + offset in a vector */
  double sign;
} Side;

#define EACH_ROW                                                                                           \
  const ptrdiff_t n = side->levels;                                                                        \
  const REAL sign = side->sign, *restrict alpha = side->alpha;                                             \
  REAL bound[n];                                                                                           \
  for (ptrdiff_t j = begin; j < end; j++)

#define THIS_ROW                                                                                           \
  const ptrdiff_t at = side->rows[j] * side->stride + side->offset;                                        \
  const REAL mass = side->mass[j];                                                                         \
  REAL *restrict slack = side->slack + j * n, *restrict multiplier = side->multiplier + j * n;             \
  REAL *restrict widening = side->widening + j * n, *restrict rise = side->rise + j * n;                   \
  for (ptrdiff_t k = 0; k < n; k++) bound[k] = side->bound[side->steady ? j : j * n + k];

INLINE REAL counts(REAL bound) { return fabs(bound) < INFINITY; }
INLINE REAL smaller(REAL a, REAL b) { return a < b ? a : b; }

INLINE REAL total(const REAL *values, ptrdiff_t n) {
  vec sums = {0};
  REAL sum = 0;
  ptrdiff_t k = 0;
  for (; k + LANES <= n; k += LANES) sums += *(const vec *)(values + k);
  for (; k < n; k++) sum += values[k];
  for (int l = 0; l < LANES; l++) sum += sums[l];
  return sum;
}

/* gaps[j] is the row's part of the duality gap. `widening` is left with the distance less the slack. */
int measure_side(const Side *side, const REAL *restrict x, REAL *gaps, ptrdiff_t begin, ptrdiff_t end) {
  EACH_ROW {
    THIS_ROW
    for (ptrdiff_t k = 0; k < n; k++) {
      const REAL mismatch = sign * (x[at + k] - bound[k]) - slack[k];
      widening[k] = fabs(bound[k]) < INFINITY ? mismatch : 0;
      bound[k] = counts(bound[k]) * alpha[k] * multiplier[k] * (slack[k] + fabs(widening[k]));
    }
    gaps[j] = mass * total(bound, n);
  }
  return DONE;
}

/* Adds the force of the multipliers that would give each product this value if the field stood still, and their
   stiffness. `rise` is left with their change. */
int aim_side(const Side *side, double product, double compliance, REAL *restrict load, REAL *restrict stiffness,
             ptrdiff_t begin, ptrdiff_t end) {
  EACH_ROW {
    THIS_ROW
    for (ptrdiff_t k = 0; k < n; k++) {
      const REAL inverse = counts(bound[k]) / (slack[k] + compliance * multiplier[k]);
      rise[k] = (product - multiplier[k] * (slack[k] + widening[k])) * inverse;
      load[at + k] += sign * mass * alpha[k] * counts(bound[k]) * (multiplier[k] + rise[k]);
      stiffness[j * n + k] += multiplier[k] * inverse;
    }
  }
  return DONE;
}

/* squares[j] is the part of the row's squared load that its stiffness accounts for, which is half at `half_stiff`. The
   stiffness then gets its quadrature weights. */
int weigh_side(const Side *side, double half_stiff, const REAL *restrict load, REAL *restrict stiffness, REAL *squares,
               ptrdiff_t begin, ptrdiff_t end) {
  EACH_ROW {
    THIS_ROW
    for (ptrdiff_t k = 0; k < n; k++) {
      bound[k] = load[at + k] * load[at + k] * stiffness[j * n + k] / (stiffness[j * n + k] + half_stiff);
      stiffness[j * n + k] *= mass * alpha[k];
    }
    squares[j] = total(bound, n);
  }
  return DONE;
}

/* Completes both changes for a step of the field. */
int follow_side(const Side *side, double compliance, const REAL *restrict step, ptrdiff_t begin, ptrdiff_t end) {
  EACH_ROW {
    THIS_ROW
    for (ptrdiff_t k = 0; k < n; k++) {
      const REAL change = sign * counts(bound[k]) * step[at + k];
      rise[k] -= change * multiplier[k] / (slack[k] + compliance * multiplier[k]);
      widening[k] += change + compliance * rise[k];
    }
  }
  return DONE;
}

/* squares[j] weighs how far the row's products of slack and multiplier would have to be held back. */
int overshoot_side(const Side *side, double length, REAL *squares, ptrdiff_t begin, ptrdiff_t end) {
  EACH_ROW {
    THIS_ROW
    for (ptrdiff_t k = 0; k < n; k++) {
      const REAL change = smaller(widening[k] * multiplier[k], rise[k] * slack[k]);
      const REAL held = smaller(slack[k] * multiplier[k] + length * change, 0);
      bound[k] = alpha[k] * held * held;
    }
    squares[j] = mass * total(bound, n);
  }
  return DONE;
}

/* Takes that much of the step, but keeps a share of each slack and multiplier. */
int advance_side(const Side *side, double length, double kept, ptrdiff_t begin, ptrdiff_t end) {
  EACH_ROW {
    THIS_ROW
    for (ptrdiff_t k = 0; k < n; k++) {
      slack[k] -= smaller(-length * widening[k], (1 - kept) * slack[k]);
      multiplier[k] -= smaller(-length * rise[k], (1 - kept) * multiplier[k]);
    }
  }
  return DONE;
}
