/* One V-cycle on (shift M + K) x = b, for a batch of complex shifts.
   Gauss-Seidel runs forward on the way down, and backward on the way up. */
#include "halo.h"

typedef struct {
  const Pattern *pattern;
  const int *diagonal;  /* where each row's diagonal entry is; the entries before it are the lower triangle */
  const REAL *entries;  /* (M, K) for each entry */
  const REAL *divisors; /* (m, k, s) for each row: the smoother divides by (shift m + k) / s */
  const char *damped;   /* whether that is more than the row's diagonal */
  ptrdiff_t ghosts, sweeps_down, sweeps_up;
  Batch *x, *b;                 /* x is followed by its ghost rows */
  const Pattern *interpolation; /* from the next level; NULL on the coarsest */
  const REAL *weights;
  Batch *coarse_ghost; /* the rows of the next level that the interpolation needs from other ranks */
  ptrdiff_t coarse_ghosts;
  Halo *halo, *coarse_halo; /* for x's ghost rows, and for coarse_ghost */
} Level;

enum { ROWS_AHEAD = 24 };

INLINE void prefetch_one(const Batch *number) {
  for (size_t offset = 0; offset < sizeof(Batch); offset += 64) __builtin_prefetch((const char *)number + offset);
}

INLINE Batch residual(const Level *level, Batch shift, Batch b, int first, int last, int direction) {
  const int *column = level->pattern->column;
  Batch mass = {0};
  for (int e = first; e < last; e++) {
    const Batch x = level->x[column[e]];
    prefetch_one(&level->x[column[e + direction * ENTRIES_AHEAD]]);
    mass = add_scaled(mass, -level->entries[2 * e], x);
    b = add_scaled(b, -level->entries[2 * e + 1], x);
  }
  return add_times(b, shift, mass);
}

INLINE Batch reciprocal(const Level *level, Batch shift, ptrdiff_t i) {
  const REAL *d = level->divisors + 3 * i;
  Batch result;
  for (int g = 0; g < PARTS; g++) {
    const vec re = shift.re[g] * d[0] + d[1], im = shift.im[g] * d[0], factor = d[2] / (re * re + im * im);
    set_part(&result, g, (cvec){re * factor, -im * factor});
  }
  return result;
}

static void sweep_from_zero(const Level *shared, Batch shift, const Batch *b) {
  const Level level = *shared; /* a copy, which the stores to x cannot alias */
  for (ptrdiff_t i = 0, rows = level.pattern->rows; i < rows; i++) {
    const Batch r = residual(&level, shift, b[i], level.pattern->start[i], level.diagonal[i], 1);
    prefetch_one(b + i + ROWS_AHEAD);
    prefetch_one(level.x + i + ROWS_AHEAD);
    level.x[i] = add_times((Batch){0}, r, reciprocal(&level, shift, i));
  }
}

static void sweep_forward(const Level *level, Batch shift, const Batch *b) {
  const int *start = level->pattern->start;
  for (ptrdiff_t i = 0; i < level->pattern->rows; i++) {
    const Batch r = residual(level, shift, b[i], start[i], start[i + 1], 1);
    level->x[i] = add_times(level->x[i], r, reciprocal(level, shift, i));
  }
}

/* The last sweep of all leaves its result in b as well. */
static void sweep_backward(const Level *shared, Batch shift, Batch *b, int last) {
  const Level level = *shared;
  const int *start = level.pattern->start;
  for (ptrdiff_t i = level.pattern->rows - 1; i >= 0; i--) {
    const Batch r = residual(&level, shift, b[i], start[i], start[i + 1], -1);
    const Batch x = add_times(level.x[i], r, reciprocal(&level, shift, i));
    prefetch_one(b + i - ROWS_AHEAD);
    level.x[i] = x;
    if (last) b[i] = x;
  }
}

/* After one undamped sweep from zero, only the upper triangle contributes to the residual. */
static void restrict_residual(const Level *shared, Batch shift, const Batch *b, Batch *coarse) {
  const Level level = *shared;
  const Pattern from = *level.interpolation;
  const int *start = level.pattern->start;
  memset(coarse, 0, from.owned * sizeof(Batch));
  memset(level.coarse_ghost, 0, level.coarse_ghosts * sizeof(Batch));
  for (ptrdiff_t i = 0; i < from.rows; i++) {
    const int is_upper_only = level.sweeps_down == 1 && !level.damped[i];
    const Batch r = is_upper_only ? residual(&level, shift, (Batch){0}, level.diagonal[i] + 1, start[i + 1], 1)
                                  : residual(&level, shift, b[i], start[i], start[i + 1], 1);
    for (int e = from.start[i], last = from.start[i + 1]; e < last; e++) {
      Batch *sum = ROW(&from, coarse, level.coarse_ghost, from.column[e], 1);
      *sum = add_scaled(*sum, level.weights[e], r);
    }
  }
}

static void add_correction(const Level *shared, const Batch *coarse) {
  const Level level = *shared;
  const Pattern from = *level.interpolation;
  for (ptrdiff_t i = 0; i < from.rows; i++) {
    Batch x = level.x[i];
    prefetch_one(level.x + i + ROWS_AHEAD);
    for (int e = from.start[i]; e < from.start[i + 1]; e++)
      x = add_scaled(x, level.weights[e], *ROW(&from, coarse, level.coarse_ghost, from.column[e], 1));
    level.x[i] = x;
  }
}

INLINE void update_ghosts(const Level *level) { fetch(level->halo, level->x, level->x + level->pattern->rows); }

/* inverse holds this rank's rows; here every other row is a ghost. */
static void solve_densely(const Level *level, const Batch *inverse, Batch *b) {
  const ptrdiff_t rows = level->pattern->rows, all = rows + level->ghosts;
  memcpy(level->x, b, rows * sizeof(Batch));
  update_ghosts(level);
  for (ptrdiff_t i = 0; i < rows; i++) {
    Batch sum = {0};
    for (ptrdiff_t j = 0; j < all; j++) sum = add_times(sum, inverse[i * all + j], level->x[j]);
    b[i] = sum;
  }
  memcpy(level->x, b, rows * sizeof(Batch));
}

static void descend(const Level *level, int depth, const Batch *shifts, const Batch *inverse, Batch *b) {
  const Batch shift = *shifts;
  if (!level->interpolation && inverse) {
    solve_densely(level, inverse, b);
    return;
  }
  sweep_from_zero(level, shift, b);
  for (int done = 1; done < level->sweeps_down; done++) {
    update_ghosts(level);
    sweep_forward(level, shift, b);
  }
  if (level->interpolation) {
    const Level *coarse = level + 1;
    update_ghosts(level);
    restrict_residual(level, shift, b, coarse->b);
    add_to_owners(level->coarse_halo, level->coarse_ghost, coarse->b);
    descend(coarse, depth + 1, shifts, inverse, coarse->b);
    fetch(level->coarse_halo, coarse->x, level->coarse_ghost);
    add_correction(level, coarse->x);
  }
  for (int done = 0; done < level->sweeps_up; done++) {
    update_ghosts(level);
    sweep_backward(level, shift, b, depth == 0 && done == level->sweeps_up - 1);
  }
}

/* Replaces b by the result. Without an inverse, the coarsest level is only smoothed. */
int vcycle(const Level *levels, const Batch *shifts, const Batch *inverse, Batch *b) {
  const unsigned mode = flush_denormals();
  descend(levels, 0, shifts, inverse, b);
  restore_denormals(mode);
  return DONE;
}
