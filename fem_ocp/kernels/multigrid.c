/* The parts of a multigrid cycle on the coupled system, which coarsens in space only. Levels are padded to a multiple
   of LANES with zeros. The smoother is Gauss-Seidel over the nodes, and solves for all fields, components and
   times at each. */
#include "lines.h"

/* What the smoother takes of one row: its entries in its own node. All are times `scale`, which brings them to size one
   and which a node's rows share. */
typedef struct { REAL capacity[COMPONENTS], stiffness[COMPONENTS], target, control, hold, scale; } Diagonal;

typedef struct {
  const System *system;
  const Diagonal *diagonals;
  const REAL *live;      /* by level: one, and zero in the padding */
  REAL *x, *b;           /* x is followed by its ghost rows */
  const Pattern *interpolation;
  const REAL *weights;
  const REAL *damping; /* if any, (row, 2, level): what the smoother adds to the target's and the control's diagonal */
} Grid;

/* Nodes in the order in which they are visited. A group of lines starts with a positive size, and others have 0. */
typedef struct {
  const int *nodes;
  const char *sizes;
  ptrdiff_t count;
} Schedule;

enum { OPEN_GROUPS = 64 };

/* Orders `nodes` so that those that need a line come in groups without neighbours, close to where they stood.
   group_of has -1 for every column. */
int make_schedule(const Pattern *pattern, const char *needs_line, const int *nodes, ptrdiff_t count, int *group_of,
                  int *order, char *sizes) {
  int members[OPEN_GROUPS][GROUP], filled[OPEN_GROUPS] = {0};
  ptrdiff_t done = 0;
  for (ptrdiff_t at = 0; at < count + OPEN_GROUPS; at++) {
    int group = at - count;
    if (at < count) {
      const int i = nodes[at];
      uint64_t taken = 0;
      if (!needs_line[i]) {
        order[done++] = i;
        continue;
      }
      for (int e = pattern->start[COMPONENTS * i]; e < pattern->start[COMPONENTS * (i + 1)]; e++) {
        const int theirs = group_of[pattern->column[e] / COMPONENTS];
        if (theirs >= 0) taken |= (uint64_t)1 << theirs;
      }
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

/* Adds what the terms have within row i's node to its line. */
INLINE void add_term_blocks(const System *s, ptrdiff_t i, REAL scale, REAL *line) {
  const ptrdiff_t n = s->width, own = i % COMPONENTS;
  for (const Term *term = s->terms; term < s->terms + s->term_count; term++) {
    if (term->is_capacity || (term->equation == Y && term->field == P)) continue;
    const int array = term->equation == Y ? A : term->field == Y ? D : B;
    const REAL factor = (array == D ? -scale : scale) * term->factor;
    for (int j = 0; j < COMPONENTS; j++) {
      const ptrdiff_t at = term->in_node[COMPONENTS * i + j];
      if (at < 0) continue;
      const REAL *values = (const REAL *)term->values + at * n;
      REAL *sum = line + (array == B ? B + own : array + COMPONENTS * own + j) * n;
      for (ptrdiff_t k = 0; k < n; k += LANES) {
        /* A term that weakens the diagonal may not take it near zero. */
        const vec before = AT(sum, k), after = before + factor * AT(values, k);
        AT(sum, k) = j == own ? at_least(after, array == D ? before / 64 : 0 * before) : after;
      }
    }
  }
}

/* Scales down what joins a line's components in A, where its diagonal does not outweigh that. */
INLINE void keep_convex(ptrdiff_t n, REAL *line) {
  EACH(i) EACH(j) if (j < i) {
    REAL *lower = line + (A + COMPONENTS * i + j) * n, *upper = line + (A + COMPONENTS * j + i) * n;
    const REAL *first = line + (A + COMPONENTS * i + i) * n, *second = line + (A + COMPONENTS * j + j) * n;
    for (ptrdiff_t k = 0; k < n; k += LANES) {
      const vec square = AT(lower, k) * AT(lower, k), most = AT(first, k) * AT(second, k);
      AT(upper, k) = AT(lower, k) = chosen(square > most, most / AT(lower, k), AT(lower, k));
    }
  }
}

INLINE const Term *capacity_term(const System *s) {
  for (const Term *term = s->terms; term < s->terms + s->term_count; term++)
    if (term->is_capacity && term->field == Y) return term;
  return NULL;
}

/* Puts a capacity that varies in time into row i's part of a line, in the place of the constant one. */
INLINE void vary_capacity(const System *s, const Term *term, ptrdiff_t i, const Diagonal *diagonal, REAL *restrict line) {
  for (int j = 0; j < COMPONENTS; j++) {
    const ptrdiff_t n = s->width, own = i % COMPONENTS, pair = COMPONENTS * own + j, at = term->in_node[COMPONENTS * i + j];
    const REAL rate = 1 / s->theta, factor = at < 0 ? 0 : -diagonal->scale * term->factor;
    const REAL constant = diagonal->capacity[j], least = j == own ? constant / 1024 : -__builtin_inf();
    const REAL *restrict values = at < 0 ? s->step : (const REAL *)term->values + at * n;
    vec before = constant + (vec){0};
    for (ptrdiff_t k = 0; k < n; k += LANES) {
      const vec c = at_least(constant + factor * AT(values, k), least + (vec){0});
      AT(line, (D + pair) * n + k) += rate * (c - constant);
      AT(line, (G + pair) * n + k) = shuffled(before, c, lane_numbers() + LANES - 1) + (rate - 1) * c;
      before = c;
    }
  }
}

/* Sets up row i's part of a line from its product, and moves w as far as the other fields' present values call for. */
INLINE void set_line(const Grid *grid, const System *s, ptrdiff_t i, const REAL *product, REAL *line) {
  const ptrdiff_t n = s->width, own = i % COMPONENTS;
  const Diagonal diagonal = grid->diagonals[i];
  const REAL *b = grid->b + i * s->fields * n, *target = s->target + own * n, scale = diagonal.scale, rate = 1 / s->theta;
  REAL *t = line + (T + own) * n, *control = line + (B + own) * n;
  for (ptrdiff_t k = 0; k < n; k += LANES) {
    for (ptrdiff_t field = 0; field < s->fields; field++) __builtin_prefetch(b + (2 * s->fields + field) * n + k);
    AT(line, (R + own) * n + k) = scale * (AT(b, k) - AT(product, k));
    AT(t, k) = scale * (AT(b, n + k) - AT(product, n + k));
    AT(control, k) = diagonal.control * AT(s->control, k);
    EACH(j) {
      AT(line, (A + COMPONENTS * own + j) * n + k) = (j == own ? diagonal.target : 0) * AT(target, k);
      AT(line, (D + COMPONENTS * own + j) * n + k) = rate * diagonal.capacity[j] + diagonal.stiffness[j] * AT(s->step, k);
    }
  }
  if (s->fields > W) {
    REAL *w = grid->x + (i * s->fields + W) * n;
    for (ptrdiff_t k = 0; k < n; k += LANES) {
      const vec live = AT(grid->live, k), divisor = diagonal.hold * AT(s->control, k) + (1 - live);
      const vec change = scale * live * (AT(b, W * n + k) - AT(product, W * n + k)) / divisor;
      AT(w, k) += change;
      AT(t, k) -= AT(control, k) * change;
      AT(control, k) *= AT(s->response, i * n + k);
    }
  }
  if (capacity_term(s)) vary_capacity(s, capacity_term(s), i, &diagonal, line);
  add_term_blocks(s, i, scale, line);
  if (grid->damping)
    for (ptrdiff_t k = 0; k < n; k += LANES) {
      AT(line, (A + (COMPONENTS + 1) * own) * n + k) += scale * AT(grid->damping, 2 * i * n + k);
      AT(control, k) += scale * AT(grid->damping, (2 * i + 1) * n + k);
    }
}

/* Adds changes of y and p to row i. */
INLINE void add_changes(const Grid *grid, const System *s, ptrdiff_t i, const REAL *y, const REAL *p) {
  const ptrdiff_t n = s->width;
  REAL *x = grid->x + i * s->fields * n;
  /* At a Dirichlet node, the line only tells how the neighbours' adjoint will answer a change of w. */
  if (!s->is_fixed || !s->is_fixed[i])
    for (ptrdiff_t k = 0; k < n; k += LANES) AT(x, k) += AT(y, k), AT(x, n + k) += AT(p, k);
  if (s->fields > W)
    for (ptrdiff_t k = 0; k < n; k += LANES) AT(x, W * n + k) += AT(s->response, i * n + k) * AT(p, k);
}

INLINE void add_line(const Grid *grid, const System *s, ptrdiff_t node, const REAL *line) {
  for (int j = 0; j < COMPONENTS; j++)
    add_changes(grid, s, COMPONENTS * node + j, line + (R + j) * s->width, line + (T + j) * s->width);
}

/* Where a scalar's capacity is slight beside its stiffness, backward Euler's times hardly couple: solve each by itself. */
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
  const Diagonal diagonal = grid->diagonals[i];
  const REAL *rhs = grid->b + 2 * i * n;
  REAL *x = grid->x + 2 * i * n;
  for (ptrdiff_t k = 0; k < n; k += LANES) {
    const vec r = AT(rhs, k) - AT(product, k), t = AT(rhs, n + k) - AT(product, n + k);
    const vec a = diagonal.target * AT(s->target, k), b = diagonal.control * AT(s->control, k);
    const vec d = diagonal.capacity[0] + diagonal.stiffness[0] * AT(s->step, k);
    const vec inverse = diagonal.scale * AT(grid->live, k) / (a * b + d * d);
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

INLINE void relax_nodes(const Grid *grid, const System *s, int count, Schedule schedule, Sums sums, REAL *product,
                        Lines *lines) {
  const ptrdiff_t n = s->width, stride = LINE_ARRAYS * n;
  const REAL *ghost = grid->x + s->pattern->rows * s->fields * n;
  for (ptrdiff_t at = 0; at < schedule.count;) {
    const int size = schedule.sizes[at], *nodes = schedule.nodes + at, is_apart = COMPONENTS == 1 && !size;
    const int is_plain = is_apart && s->fields == 2 && !s->term_count && !grid->damping;
    for (int l = 0; l < (size ? size : 1); l++, at++) {
      for (int own = 0; own < COMPONENTS; own++) {
        const ptrdiff_t i = COMPONENTS * nodes[l] + own;
        multiply_row(s, count, sums, i, grid->x, ghost, product);
        if (is_plain) {
          relax_times_apart(grid, s, i, product);
          continue;
        }
        set_line(grid, s, i, product, lines->arrays + l * stride);
        EACH(j) lines->g[COMPONENTS * own + j][l] = grid->diagonals[i].capacity[j] / s->theta;
        lines->terminal[own][l] = s->terminal[own] * grid->diagonals[i].target;
      }
      if (s->term_count) keep_convex(n, lines->arrays + l * stride);
      if (!is_apart || is_plain) continue;
      solve_times_apart(grid, s, lines->arrays);
      add_line(grid, s, nodes[l], lines->arrays);
    }
    /* Lanes beyond the group's size work on what is left there, to no effect. */
    if (size) solve_group(lines, s);
    for (int l = 0; l < size; l++) add_line(grid, s, nodes[l], lines->arrays + l * stride);
  }
}

/* One sweep over the nodes of a schedule. */
int relax(const Grid *shared, const Schedule *schedule) {
  const Grid grid = *shared; /* copies, which the stores to x cannot alias */
  const System s = *grid.system;
  const Sums sums = new_sums(&s);
  REAL *product = aligned_zeros(s.fields * s.width * sizeof(REAL));
  Lines lines = {aligned_zeros(GROUP * LINE_ARRAYS * s.width * sizeof(REAL)), aligned_zeros(CHAINS * s.width * sizeof(Eliminated))};
  const int status = sums.memory && product && lines.arrays && lines.eliminated ? DONE : NO_MEMORY;
  const unsigned mode = flush_denormals();
  if (status == DONE && matrix_count(&s) == 2) relax_nodes(&grid, &s, 2, *schedule, sums, product, &lines);
  if (status == DONE && matrix_count(&s) == 3) relax_nodes(&grid, &s, 3, *schedule, sums, product, &lines);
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

/* Adds the residual of a schedule's nodes to the next level's b, which is followed by its ghost rows. That level has two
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
  for (ptrdiff_t at = 0; at < COMPONENTS * schedule->count && status == DONE; at++) {
    const ptrdiff_t i = COMPONENTS * schedule->nodes[at / COMPONENTS] + at % COMPONENTS;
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
      const REAL share = grid.diagonals[i].control / grid.diagonals[i].hold;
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
    add_changes(grid, s, i, change, change + n);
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
