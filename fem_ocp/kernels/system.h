/* One row of the all-at-once matrix times a vector, which is stored as (row, field, level). The fields are y and p:
       top    = target_k Mt y + (D' x C') p + step_k K' p + terminal (end end' x Mt) y
       bottom = control_k Mc p - (D x C) y - step_k K y
   D is the time difference of the theta-method. A bounded control is a third field w, which takes p's place beside
   Mc, and has the equation
       third  = control_k (response Mc (w - p) + (1 - response) hold w).
   What varies in time comes on top of that, as terms. A node has a row for each component of the state. */
#pragma once
#include "lanes.h"

enum { Y, P, W };

/* equation += factor values_k x field, on some of the pattern's entries */
typedef struct {
  const int *start, *column;
  const int *in_node;  /* (row, component): where its entry in that column of its own node is, or -1 */
  const void *values;  /* (entry, width), of REAL or else single precision */
  ptrdiff_t is_single, field, equation;
  ptrdiff_t is_capacity; /* the values hold at the steps' ends, and stand inside the time difference */
  double factor;
} Term;

typedef struct {
  const Pattern *pattern;
  const REAL *state[3];                      /* C, K, Mt */
  const REAL *adjoint[3];                    /* C', K', Mc */
  const REAL *step, *control, *end;          /* by level, and zero up to a multiple of LANES */
  const REAL *target, *terminal;             /* the same for each component; and one number for each */
  const REAL *response, *hold;               /* by (row, level), or NULL for ones; and by row */
  const char *is_fixed;                      /* or NULL: rows that are there for their w alone */
  const Term *terms;
  ptrdiff_t term_count, components, fields, levels, width; /* a field's levels are `width` apart from the next one's */
  double theta;
} System;

INLINE ptrdiff_t padded(ptrdiff_t levels) { return (levels + LANES - 1) / LANES * LANES; }

#define AT(array, k) (*(vec *)((array) + (k)))

/* Work arrays for one row, with zeros before the first level and after the last. */
typedef struct { REAL *y[3], *p[3], *w, *memory; } Sums;

/* With one matrix for C, Mt and Mc, two sums serve for three. */
INLINE int matrix_count(const System *s) { return s->state[2] == s->state[0] && s->adjoint[2] == s->adjoint[0] ? 2 : 3; }

INLINE Sums new_sums(const System *s) {
  const ptrdiff_t room = padded(s->levels) + LANES;
  Sums sums = {.memory = aligned_zeros((7 * room + LANES) * sizeof(REAL))};
  if (!sums.memory) return sums;
  for (int m = 0; m < 3; m++) {
    sums.y[m] = sums.memory + LANES + m % matrix_count(s) * room;
    sums.p[m] = sums.y[m] + 3 * room;
  }
  sums.w = sums.memory + LANES + 6 * room;
  return sums;
}

/* For Crank-Nicolson, z holds the steps' means, and out = D z = 2 (z_k - 2 z_(k-1) + 2 z_(k-2) - ...) for direction 1.
   Direction -1 gives the transpose. */
INLINE void alternating_difference(const REAL *z, ptrdiff_t length, int direction, REAL *out) {
  const ivec lanes = lane_numbers();
  const vec sign = __builtin_convertvector(1 - 2 * (lanes & 1), vec);
  vec carry = {0};
  for (ptrdiff_t done = 0; done < length; done += LANES) {
    const ptrdiff_t k = direction > 0 ? done : length - LANES - done;
    vec sum = sign * AT(z, k);
#pragma GCC unroll 4
    for (int shift = 1; shift < LANES; shift *= 2) {
      const ivec from = lanes - direction * shift, inside = (from >= 0) & (from < LANES);
      sum += shuffled(sum, (vec){0}, (from & inside) | (LANES & ~inside));
    }
    AT(out, k) = 4 * sign * (sum + carry) - 2 * AT(z, k);
    carry += sum[direction > 0 ? LANES - 1 : 0];
  }
}

#define ADD_ENTRY(type)                                                  \
  {                                                                      \
    const type *restrict values = (const type *)term->values + e * n;    \
    prefetch(values + BYTES_AHEAD / sizeof(type), n * sizeof(type));     \
    for (ptrdiff_t k = 0; k < n; k++) sum[k] += factor * values[k] * z[k]; \
  }

/* Turns the steps' means into their ends, or with direction -1 applies that map's transpose. */
INLINE void to_ends(const System *s, int direction, REAL *values, REAL *work) {
  alternating_difference(values, padded(s->levels), direction, work);
  for (ptrdiff_t k = 0; k < s->levels; k++) values[k] += work[k] / 2;
}

/* out += factor (V_k s_k - V_(k-1) s_(k-1)) for the state's ends s, or the transpose for the adjoint: Crank-Nicolson's. */
static __attribute__((noinline)) void add_capacity(const System *s, const Term *term, ptrdiff_t i, const REAL *x,
                                                   const REAL *ghost, REAL *restrict out) {
  const ptrdiff_t n = s->width, levels = s->levels, length = padded(levels);
  const REAL factor = term->factor;
  REAL sum[length + 1], z[length + 1], work[length];
  memset(sum, 0, sizeof sum), memset(z, 0, sizeof z);
  for (ptrdiff_t e = term->start[i]; e < term->start[i + 1]; e++) {
    const REAL *restrict row = ROW(s->pattern, x, ghost, term->column[e], s->fields * n) + term->field * n;
    if (term->field == Y) {
      for (ptrdiff_t k = 0; k < levels; k++) z[k] = row[k];
      to_ends(s, 1, z, work);
    } else {
      for (ptrdiff_t k = 0; k < levels - 1; k++) z[k] = row[k] - row[k + 1];
      z[levels - 1] = row[levels - 1];
    }
    if (sizeof(REAL) == sizeof(float) || term->is_single)
      ADD_ENTRY(float)
    else
      ADD_ENTRY(REAL)
  }
  if (term->field == Y)
    for (ptrdiff_t k = 1; k < levels; k++) out[k] -= sum[k - 1];
  else
    to_ends(s, -1, sum, work);
  for (ptrdiff_t k = 0; k < levels; k++) out[k] += sum[k];
}

/* The same for backward Euler and one entry, whose ends are its means. */
#define ADD_CAPACITY_ENTRY(type)                                                                             \
  {                                                                                                          \
    const type *restrict values = (const type *)term->values + e * n;                                        \
    prefetch(values + BYTES_AHEAD / sizeof(type), n * sizeof(type));                                         \
    if (term->field == Y) {                                                                                  \
      sum[0] += factor * values[0] * z[0];                                                                   \
      for (ptrdiff_t k = 1; k < n; k++) sum[k] += factor * (values[k] * z[k] - values[k - 1] * z[k - 1]);    \
    } else {                                                                                                 \
      for (ptrdiff_t k = 0; k < n - 1; k++) sum[k] += factor * values[k] * (z[k] - z[k + 1]);                \
      sum[n - 1] += factor * values[n - 1] * z[n - 1];                                                       \
    }                                                                                                        \
  }

/* It is not inlined, since each copy would take long to compile. */
static __attribute__((noinline)) void add_terms(const System *s, ptrdiff_t i, const REAL *x, const REAL *ghost, REAL *out,
                                                ptrdiff_t out_width) {
  const ptrdiff_t n = s->width;
  for (const Term *term = s->terms; term < s->terms + s->term_count; term++) {
    REAL *restrict sum = out + term->equation * out_width;
    const REAL factor = term->factor;
    if (term->is_capacity && s->theta != 1) {
      add_capacity(s, term, i, x, ghost, sum);
      continue;
    }
    for (ptrdiff_t e = term->start[i]; e < term->start[i + 1]; e++) {
      const REAL *restrict z = ROW(s->pattern, x, ghost, term->column[e], s->fields * n) + term->field * n;
      const int is_single = sizeof(REAL) == sizeof(float) || term->is_single;
      if (term->is_capacity && is_single)
        ADD_CAPACITY_ENTRY(float)
      else if (term->is_capacity)
        ADD_CAPACITY_ENTRY(REAL)
      else if (is_single)
        ADD_ENTRY(float)
      else
        ADD_ENTRY(REAL)
    }
  }
}

/* out is (field, padded levels). Its padding is undefined. count is matrix_count(s). */
INLINE void multiply_row(const System *s, int count, Sums sums, ptrdiff_t i, const REAL *x, const REAL *ghost, REAL *out) {
  const ptrdiff_t n = s->width, stride = s->fields * n, length = padded(s->levels);
  const ptrdiff_t component = s->components == 1 ? 0 : i % s->components;
  const REAL *const target = s->target + component * length, *const step = s->step, *const control = s->control;
  REAL *const top = out, *const bottom = out + length, *const *y = sums.y, *const *p = sums.p;
  const REAL *acting = p[2];
  row_products(s->pattern, i, count, s->state, x, ghost, stride, n, y);
  row_products(s->pattern, i, count, s->adjoint, x + n, ghost + n, stride, n, p);
  if (s->fields > W) {
    const REAL hold = s->hold[i], *restrict response = s->response + i * n, *restrict w = x + i * stride + W * n;
    REAL *restrict third = out + W * length;
    row_products(s->pattern, i, 1, s->adjoint + 2, x + W * n, ghost + W * n, stride, n, &sums.w);
    if (s->response)
      for (ptrdiff_t k = 0; k < n; k++)
        third[k] = control[k] * (response[k] * (sums.w[k] - p[2][k]) + (1 - response[k]) * hold * w[k]);
    else
      for (ptrdiff_t k = 0; k < n; k++) third[k] = control[k] * (sums.w[k] - p[2][k]);
    acting = sums.w;
  }
  if (s->is_fixed && s->is_fixed[i]) {
    memset(out, 0, 2 * length * sizeof(REAL));
    return;
  }
  if (s->theta == 1) {
    for (ptrdiff_t k = 0; k < length; k += LANES) {
      AT(top, k) = AT(p[0], k) - AT(p[0], k + 1) + AT(step, k) * AT(p[1], k) + AT(target, k) * AT(y[2], k);
      AT(bottom, k) = AT(y[0], k - 1) - AT(y[0], k) - AT(step, k) * AT(y[1], k) + AT(control, k) * AT(acting, k);
    }
  } else {
    vec final = {0};
    alternating_difference(p[0], length, -1, top);
    alternating_difference(y[0], length, 1, bottom);
    for (ptrdiff_t k = 0; k < length; k += LANES) {
      AT(top, k) += AT(step, k) * AT(p[1], k) + AT(target, k) * AT(y[2], k);
      AT(bottom, k) = AT(control, k) * AT(acting, k) - AT(bottom, k) - AT(step, k) * AT(y[1], k);
      final += AT(s->end, k) * AT(y[2], k);
    }
    if (s->terminal[component] != 0) {
      REAL weight = 0;
      for (int l = 0; l < LANES; l++) weight += s->terminal[component] * final[l];
      for (ptrdiff_t k = 0; k < length; k += LANES) AT(top, k) += weight * AT(s->end, k);
    }
  }
  if (s->term_count) add_terms(s, i, x, ghost, out, length);
}
