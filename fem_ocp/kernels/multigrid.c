/* The parts of a multigrid cycle on the coupled system, which coarsens in space only. Levels are padded to a multiple
   of LANES with zeros. The smoother is Gauss-Seidel over the nodes, and solves for all fields and times at each. */
#if COUPLED
#include "lines.h"

typedef struct {
  const System *system;
  const REAL *diagonals; /* C, K, Mt, Mc and hold for each row, times the sixth number, which brings them to size one */
  const REAL *live;      /* by level: one, and zero in the padding */
  REAL *x, *b;           /* x is followed by its ghost rows */
  const Pattern *interpolation;
  const REAL *weights;
  const REAL *damping; /* if any, (row, 2, level): what the smoother adds to the target's and the control's diagonal */
} Grid;

/* Rows in the order in which they are visited. A group of lines starts with a positive size, and others have 0. */
typedef struct {
  const int *rows;
  const char *sizes;
  ptrdiff_t count;
} Schedule;

enum { OPEN_GROUPS = 64 };

/* Orders `rows` so that those that need a line come in groups without neighbours, close to where they stood.
   group_of has -1 for every column. */
int make_schedule(const Pattern *pattern, const char *needs_line, const int *rows, ptrdiff_t count, int *group_of,
                  int *order, char *sizes) {
  int members[OPEN_GROUPS][GROUP], filled[OPEN_GROUPS] = {0};
  ptrdiff_t done = 0;
  for (ptrdiff_t at = 0; at < count + OPEN_GROUPS; at++) {
    int group = at - count;
    if (at < count) {
      const int i = rows[at];
      uint64_t taken = 0;
      if (!needs_line[i]) {
        order[done++] = i;
        continue;
      }
      for (int e = pattern->start[i]; e < pattern->start[i + 1]; e++)
        if (group_of[pattern->column[e]] >= 0) taken |= (uint64_t)1 << group_of[pattern->column[e]];
      if (!~taken) {
        sizes[done] = 1;
        order[done++] = i;
        continue;
      }
      group = group_of[i] = __builtin_ctzll(~taken);
      members[group][filled[group]++] = i;
      if (filled[group] < GROUP) continue;
    }
    if (filled[group]) sizes[done] = filled[group];
    for (int l = 0; l < filled[group]; l++) group_of[order[done++] = members[group][l]] = -1;
    filled[group] = 0;
  }
  return DONE;
}

INLINE vec at_least(vec x, vec least) {
  const ivec above = x > least;
  return (vec)(((ivec)x & above) | ((ivec)least & ~above));
}

/* The diagonal of the term in `field` of `equation`, if any, at one row. */
INLINE void add_term_diagonals(const System *s, ptrdiff_t i, REAL scale, REAL *line) {
  const ptrdiff_t n = s->width;
  for (const Term *term = s->terms; term < s->terms + s->term_count; term++) {
    if (term->diagonal[i] < 0 || term->is_capacity || (term->equation == Y && term->field == P)) continue;
    const REAL *values = (const REAL *)term->values + term->diagonal[i] * n, factor = scale * term->factor;
    const int array = term->equation == Y ? A : term->field == Y ? D : B;
    REAL *sum = line + array * n;
    for (ptrdiff_t k = 0; k < n; k += LANES) {
      /* A term that weakens the diagonal may not take it near zero. */
      const vec before = AT(sum, k);
      AT(sum, k) = at_least(before + (array == D ? -factor : factor) * AT(values, k), array == D ? before / 64 : 0 * before);
    }
  }
}

INLINE const Term *capacity_term(const System *s) {
  for (const Term *term = s->terms; term < s->terms + s->term_count; term++)
    if (term->is_capacity && term->field == Y) return term;
  return NULL;
}

/* Puts a capacity that varies in time into a line, in the place of the constant one. */
INLINE void vary_capacity(const System *s, const Term *term, ptrdiff_t i, REAL constant, REAL scale, REAL *restrict line) {
  const ptrdiff_t n = s->width, at = term->diagonal[i];
  const REAL rate = 1 / s->theta, factor = at < 0 ? 0 : -scale * term->factor, least = constant / 1024;
  const REAL *restrict values = at < 0 ? s->step : (const REAL *)term->values + at * n;
  vec before = constant + (vec){0};
  for (ptrdiff_t k = 0; k < n; k += LANES) {
    const vec c = at_least(constant + factor * AT(values, k), least + (vec){0});
    AT(line, D * n + k) += rate * (c - constant);
    AT(line, G * n + k) = shuffled(before, c, lane_numbers() + LANES - 1) + (rate - 1) * c;
    before = c;
  }
}

/* Sets up the line of row i from its product, and moves w as far as the other fields' present values call for. */
INLINE void set_line(const Grid *grid, const System *s, ptrdiff_t i, const REAL *product, REAL *line) {
  const ptrdiff_t n = s->width;
  const REAL *diagonal = grid->diagonals + 6 * i, *b = grid->b + i * s->fields * n;
  const REAL c = diagonal[0] / s->theta, stiffness = diagonal[1], target = diagonal[2], control = diagonal[3];
  const REAL scale = diagonal[5];
  for (ptrdiff_t k = 0; k < n; k += LANES) {
    for (ptrdiff_t field = 0; field < s->fields; field++) __builtin_prefetch(b + (2 * s->fields + field) * n + k);
    AT(line, R * n + k) = scale * (AT(b, k) - AT(product, k));
    AT(line, T * n + k) = scale * (AT(b, n + k) - AT(product, n + k));
    AT(line, A * n + k) = target * AT(s->target, k);
    AT(line, D * n + k) = c + stiffness * AT(s->step, k);
    AT(line, B * n + k) = control * AT(s->control, k);
  }
  if (s->fields > W) {
    REAL *w = grid->x + (i * s->fields + W) * n;
    for (ptrdiff_t k = 0; k < n; k += LANES) {
      const vec live = AT(grid->live, k), divisor = diagonal[4] * AT(s->control, k) + (1 - live);
      const vec change = scale * live * (AT(b, W * n + k) - AT(product, W * n + k)) / divisor;
      AT(w, k) += change;
      AT(line, T * n + k) -= AT(line, B * n + k) * change;
      AT(line, B * n + k) *= AT(s->response, i * n + k);
    }
  }
  if (capacity_term(s)) vary_capacity(s, capacity_term(s), i, diagonal[0], scale, line);
  add_term_diagonals(s, i, scale, line);
  if (grid->damping)
    for (ptrdiff_t k = 0; k < n; k += LANES) {
      AT(line, A * n + k) += scale * AT(grid->damping, 2 * i * n + k);
      AT(line, B * n + k) += scale * AT(grid->damping, (2 * i + 1) * n + k);
    }
}

INLINE void add_line(const Grid *grid, const System *s, ptrdiff_t i, const REAL *line) {
  const ptrdiff_t n = s->width;
  REAL *x = grid->x + i * s->fields * n;
  /* At a Dirichlet node, the line only tells how the neighbours' adjoint will answer a change of w. */
  if (!s->is_fixed || !s->is_fixed[i])
    for (ptrdiff_t k = 0; k < 2 * n; k += LANES) AT(x, k) += AT(line, k);
  if (s->fields > W)
    for (ptrdiff_t k = 0; k < n; k += LANES) AT(x, W * n + k) += AT(s->response, i * n + k) * AT(line, T * n + k);
}

/* Where the capacity is slight beside the stiffness, backward Euler's times hardly couple: solve each by itself. */
INLINE void solve_times_apart(const Grid *grid, const System *s, REAL *line) {
  const ptrdiff_t n = s->width;
  for (ptrdiff_t k = 0; k < n; k += LANES) {
    const vec r = AT(line, k), t = AT(line, T * n + k), a = AT(line, A * n + k), d = AT(line, D * n + k);
    const vec b = AT(line, B * n + k), inverse = AT(grid->live, k) / (a * b + d * d);
    AT(line, k) = (b * r - d * t) * inverse;
    AT(line, T * n + k) = (d * r + a * t) * inverse;
  }
}

/* The same three steps in one, for two fields without terms. */
INLINE void relax_times_apart(const Grid *grid, const System *s, ptrdiff_t i, const REAL *product) {
  const ptrdiff_t n = s->width;
  const REAL *diagonal = grid->diagonals + 6 * i, *rhs = grid->b + 2 * i * n;
  const REAL c = diagonal[0], stiffness = diagonal[1], target = diagonal[2], control = diagonal[3], scale = diagonal[5];
  REAL *x = grid->x + 2 * i * n;
  for (ptrdiff_t k = 0; k < n; k += LANES) {
    const vec r = AT(rhs, k) - AT(product, k), t = AT(rhs, n + k) - AT(product, n + k);
    const vec a = target * AT(s->target, k), d = c + stiffness * AT(s->step, k), b = control * AT(s->control, k);
    const vec inverse = scale * AT(grid->live, k) / (a * b + d * d);
    __builtin_prefetch(rhs + 4 * n + k);
    __builtin_prefetch(rhs + 5 * n + k);
    AT(x, k) += (b * r - d * t) * inverse;
    AT(x, n + k) += (d * r + a * t) * inverse;
  }
}

static __attribute__((noinline)) void solve_group(const Lines *lines, const System *s) {
  if (capacity_term(s))
    solve_lines(lines, s->levels, 1 / s->theta, 1);
  else if (s->theta == 1)
    solve_lines(lines, s->levels, 1, 0);
  else
    solve_lines(lines, s->levels, 2, 0);
}

INLINE void relax_rows(const Grid *grid, const System *s, int count, Schedule schedule, Sums sums, REAL *product,
                       Lines *lines) {
  const ptrdiff_t n = s->width, stride = LINE_ARRAYS * n;
  const REAL *ghost = grid->x + s->pattern->rows * s->fields * n;
  for (ptrdiff_t at = 0; at < schedule.count;) {
    const int size = schedule.sizes[at], *rows = schedule.rows + at;
    for (int l = 0; l < (size ? size : 1); l++, at++) {
      const REAL *diagonal = grid->diagonals + 6 * rows[l];
      multiply_row(s, count, sums, rows[l], grid->x, ghost, product);
      if (!size && s->fields == 2 && !s->term_count && !grid->damping) {
        relax_times_apart(grid, s, rows[l], product);
        continue;
      }
      set_line(grid, s, rows[l], product, lines->arrays + l * stride);
      lines->g[l] = diagonal[0] / s->theta;
      lines->terminal[l] = s->terminal * diagonal[2];
      if (size) continue;
      solve_times_apart(grid, s, lines->arrays);
      add_line(grid, s, rows[l], lines->arrays);
    }
    /* Lanes beyond the group's size work on what is left there, to no effect. */
    if (size) solve_group(lines, s);
    for (int l = 0; l < size; l++) add_line(grid, s, rows[l], lines->arrays + l * stride);
  }
}

/* One sweep over the rows of a schedule. */
int relax(const Grid *shared, const Schedule *schedule) {
  const Grid grid = *shared; /* copies, which the stores to x cannot alias */
  const System s = *grid.system;
  const Sums sums = new_sums(&s);
  REAL *product = aligned_zeros(s.fields * s.width * sizeof(REAL));
  Lines lines = {aligned_zeros(GROUP * LINE_ARRAYS * s.width * sizeof(REAL)), aligned_zeros(CHAINS * s.width * sizeof(Eliminated))};
  const int status = sums.memory && product && lines.arrays && lines.eliminated ? DONE : NO_MEMORY;
  const unsigned mode = flush_denormals();
  if (status == DONE && matrix_count(&s) == 2) relax_rows(&grid, &s, 2, *schedule, sums, product, &lines);
  if (status == DONE && matrix_count(&s) == 3) relax_rows(&grid, &s, 3, *schedule, sums, product, &lines);
  restore_denormals(mode);
  free(sums.memory), free(product), free(lines.arrays), free(lines.eliminated);
  return status;
}

/* out is the residual of some rows, as (row, field, padded levels). */
int residual_of_rows(const Grid *grid, const int *rows, ptrdiff_t count, REAL *out) {
  const System *s = grid->system;
  const ptrdiff_t stride = s->fields * s->width;
  const Sums sums = new_sums(s);
  if (!sums.memory) return NO_MEMORY;
  const unsigned mode = flush_denormals();
  for (ptrdiff_t at = 0; at < count; at++, out += stride) {
    multiply_row(s, matrix_count(s), sums, rows[at], grid->x, grid->x + s->pattern->rows * stride, out);
    for (ptrdiff_t k = 0; k < stride; k++) out[k] = grid->b[rows[at] * stride + k] - out[k];
  }
  restore_denormals(mode);
  free(sums.memory);
  return DONE;
}

/* Adds the residual of a schedule's rows to the next level's b, which is followed by its ghost rows. That level has two
   fields: w is eliminated as the smoother does it. */
int restrict_coupled(const Grid *shared, const Schedule *schedule, ptrdiff_t is_zero, REAL *coarse) {
  const Grid grid = *shared;
  const System s = *grid.system;
  const Pattern from = *grid.interpolation;
  const ptrdiff_t n = s.width, stride = s.fields * n;
  const Sums sums = new_sums(&s);
  REAL *residual = aligned_zeros(stride * sizeof(REAL));
  const int status = sums.memory && residual ? DONE : NO_MEMORY;
  const unsigned mode = flush_denormals();
  for (ptrdiff_t at = 0; at < schedule->count && status == DONE; at++) {
    const ptrdiff_t i = schedule->rows[at];
    const REAL *r = grid.b + i * stride, *ghost = grid.x + from.rows * stride;
    if (!is_zero) {
      if (matrix_count(&s) == 2)
        multiply_row(&s, 2, sums, i, grid.x, ghost, residual);
      else
        multiply_row(&s, 3, sums, i, grid.x, ghost, residual);
      for (ptrdiff_t field = 0; field < stride; field += n)
        for (ptrdiff_t k = 0; k < n; k += LANES) {
          __builtin_prefetch(r + 2 * stride + field + k);
          AT(residual, field + k) = AT(grid.live, k) * (AT(r, field + k) - AT(residual, field + k));
        }
      r = residual;
    } else {
      prefetch(r + 2 * stride, stride * sizeof(REAL));
    }
    if (s.fields > W) {
      const REAL share = grid.diagonals[6 * i + 3] / grid.diagonals[6 * i + 4];
      for (ptrdiff_t k = 0; k < n; k += LANES) {
        AT(residual, k) = AT(r, k);
        AT(residual, n + k) = AT(r, n + k) - share * AT(r, W * n + k);
      }
      r = residual;
    }
    for (int e = from.start[i]; e < from.start[i + 1]; e++) {
      REAL *sum = coarse + from.column[e] * 2 * n;
      const REAL weight = grid.weights[e];
      for (ptrdiff_t k = 0; k < 2 * n; k += LANES) AT(sum, k) += weight * AT(r, k);
    }
  }
  restore_denormals(mode);
  free(sums.memory), free(residual);
  return status;
}

/* Adds the next level's x to this one's, or with is_zero puts it there. */
int interpolate_coupled(const Grid *grid, const REAL *coarse, const REAL *ghost, ptrdiff_t is_zero, ptrdiff_t begin,
                        ptrdiff_t end) {
  const System *s = grid->system;
  const ptrdiff_t n = s->width, stride = s->fields * n;
  REAL *change = aligned_zeros(2 * n * sizeof(REAL));
  if (!change) return NO_MEMORY;
  const unsigned mode = flush_denormals();
  for (ptrdiff_t i = begin; i < end; i++) {
    REAL *x = grid->x + i * stride;
    prefetch(x + 2 * stride, stride * sizeof(REAL));
    if (is_zero) memset(x, 0, stride * sizeof(REAL));
    row_products(grid->interpolation, i, 1, &grid->weights, coarse, ghost, 2 * n, 2 * n, &change);
    add_line(grid, s, i, change);
  }
  restore_denormals(mode);
  free(change);
  return DONE;
}

/* From a vector's rows of n levels to padded ones, and back. */
int load_padded(const double *from, ptrdiff_t n, double factor, REAL *to, ptrdiff_t begin, ptrdiff_t end) {
  for (ptrdiff_t i = begin; i < end; i++)
    for (ptrdiff_t k = 0; k < n; k++) to[i * padded(n) + k] = factor * from[i * n + k];
  return DONE;
}

int store_padded(const REAL *from, ptrdiff_t n, double factor, ptrdiff_t adds, double *to, ptrdiff_t begin,
                 ptrdiff_t end) {
  for (ptrdiff_t i = begin; i < end; i++)
    for (ptrdiff_t k = 0; k < n; k++) to[i * n + k] = (adds ? to[i * n + k] : 0) + factor * from[i * padded(n) + k];
  return DONE;
}
#endif
