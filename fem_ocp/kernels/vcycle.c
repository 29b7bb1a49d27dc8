/* One V-cycle on (shift M + K) x = b, for a different complex shift in each lane.
   Gauss-Seidel runs forward once on the way down, and backward `sweeps` times on the way up. */
#include "halo.h"

typedef struct {
  const Pattern *pattern;
  const int *diagonal;  /* where each row's diagonal entry is; the entries before it are the lower triangle */
  const REAL *entries;  /* (M, K) for each entry */
  const REAL *divisors; /* (m, k, s) for each row: the smoother divides by (shift m + k) / s */
  const char *damped;   /* whether that is more than the row's diagonal */
  ptrdiff_t ghosts, sweeps;
  cvec *x, *b;                  /* x is followed by its ghost rows */
  const Pattern *interpolation; /* from the next level; NULL on the coarsest */
  const REAL *weights;
  cvec *coarse_ghost; /* the rows of the next level that the interpolation needs from other ranks */
  ptrdiff_t coarse_ghosts;
  Halo *halo, *coarse_halo; /* for x's ghost rows, and for coarse_ghost */
} Level;

enum { ROWS_AHEAD = 24 };

INLINE void prefetch_one(const cvec *number) {
  for (size_t offset = 0; offset < sizeof(cvec); offset += 64) __builtin_prefetch((const char *)number + offset);
}

INLINE cvec residual(const Level *level, cvec shift, cvec b, int first, int last, int direction) {
  const int *column = level->pattern->column;
  cvec mass = {0};
  for (int e = first; e < last; e++) {
    const cvec x = level->x[column[e]];
    prefetch_one(&level->x[column[e + direction * ENTRIES_AHEAD]]);
    mass = plus(mass, scaled(level->entries[2 * e], x));
    b = minus(b, scaled(level->entries[2 * e + 1], x));
  }
  return (cvec){b.re - shift.re * mass.re + shift.im * mass.im, b.im - shift.re * mass.im - shift.im * mass.re};
}

INLINE cvec reciprocal(const Level *level, cvec shift, ptrdiff_t i) {
  const REAL *d = level->divisors + 3 * i;
  const vec re = shift.re * d[0] + d[1], im = shift.im * d[0], factor = d[2] / (re * re + im * im);
  return (cvec){re * factor, -im * factor};
}

static void sweep_from_zero(const Level *shared, cvec shift, const cvec *b) {
  const Level level = *shared; /* a copy, which the stores to x cannot alias */
  for (ptrdiff_t i = 0, rows = level.pattern->rows; i < rows; i++) {
    const cvec r = residual(&level, shift, b[i], level.pattern->start[i], level.diagonal[i], 1);
    prefetch_one(b + i + ROWS_AHEAD);
    prefetch_one(level.x + i + ROWS_AHEAD);
    level.x[i] = times(r, reciprocal(&level, shift, i));
  }
}

/* The last sweep of all leaves its result in b as well. */
static void sweep_backward(const Level *shared, cvec shift, cvec *b, int last) {
  const Level level = *shared;
  const int *start = level.pattern->start;
  for (ptrdiff_t i = level.pattern->rows - 1; i >= 0; i--) {
    const cvec r = residual(&level, shift, b[i], start[i], start[i + 1], -1);
    const cvec x = plus(level.x[i], times(r, reciprocal(&level, shift, i)));
    prefetch_one(b + i - ROWS_AHEAD);
    level.x[i] = x;
    if (last) b[i] = x;
  }
}

/* After one undamped sweep from zero, only the upper triangle contributes to the residual. */
static void restrict_residual(const Level *shared, cvec shift, const cvec *b, cvec *coarse) {
  const Level level = *shared;
  const Pattern from = *level.interpolation;
  const int *start = level.pattern->start;
  memset(coarse, 0, from.owned * sizeof(cvec));
  memset(level.coarse_ghost, 0, level.coarse_ghosts * sizeof(cvec));
  for (ptrdiff_t i = 0; i < from.rows; i++) {
    const cvec r = level.damped[i] ? residual(&level, shift, b[i], start[i], start[i + 1], 1)
                                   : residual(&level, shift, (cvec){0}, level.diagonal[i] + 1, start[i + 1], 1);
    for (int e = from.start[i], last = from.start[i + 1]; e < last; e++) {
      cvec *sum = ROW(&from, coarse, level.coarse_ghost, from.column[e], 1);
      *sum = plus(*sum, scaled(level.weights[e], r));
    }
  }
}

static void add_correction(const Level *shared, const cvec *coarse) {
  const Level level = *shared;
  const Pattern from = *level.interpolation;
  for (ptrdiff_t i = 0; i < from.rows; i++) {
    cvec x = level.x[i];
    prefetch_one(level.x + i + ROWS_AHEAD);
    for (int e = from.start[i]; e < from.start[i + 1]; e++)
      x = plus(x, scaled(level.weights[e], *ROW(&from, coarse, level.coarse_ghost, from.column[e], 1)));
    level.x[i] = x;
  }
}

INLINE void update_ghosts(const Level *level) { fetch(level->halo, level->x, level->x + level->pattern->rows); }

/* inverse holds this rank's rows; here every other row is a ghost. */
static void solve_densely(const Level *level, const cvec *inverse, cvec *b) {
  const ptrdiff_t rows = level->pattern->rows, all = rows + level->ghosts;
  memcpy(level->x, b, rows * sizeof(cvec));
  update_ghosts(level);
  for (ptrdiff_t i = 0; i < rows; i++) {
    cvec sum = {0};
    for (ptrdiff_t j = 0; j < all; j++) sum = plus(sum, times(inverse[i * all + j], level->x[j]));
    b[i] = sum;
  }
  memcpy(level->x, b, rows * sizeof(cvec));
}

static void descend(const Level *level, int depth, const cvec *shifts, const cvec *inverse, cvec *b) {
  const cvec shift = *shifts;
  if (!level->interpolation && inverse) {
    solve_densely(level, inverse, b);
    return;
  }
  sweep_from_zero(level, shift, b);
  if (level->interpolation) {
    const Level *coarse = level + 1;
    update_ghosts(level);
    restrict_residual(level, shift, b, coarse->b);
    add_to_owners(level->coarse_halo, level->coarse_ghost, coarse->b);
    descend(coarse, depth + 1, shifts, inverse, coarse->b);
    fetch(level->coarse_halo, coarse->x, level->coarse_ghost);
    add_correction(level, coarse->x);
  }
  for (int done = 0; done < level->sweeps; done++) {
    update_ghosts(level);
    sweep_backward(level, shift, b, depth == 0 && done == level->sweeps - 1);
  }
}

/* Replaces b by the result. Without an inverse, the coarsest level is only smoothed. */
void vcycle(const Level *levels, const cvec *shifts, const cvec *inverse, cvec *b) {
  const unsigned mode = flush_denormals();
  descend(levels, 0, shifts, inverse, b);
  restore_denormals(mode);
}
