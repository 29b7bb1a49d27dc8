/* Products with the all-at-once matrix, and with a matrix in space at all levels. */
#include "system.h"

INLINE int multiply_rows(const System *s, int count, const REAL *x, const REAL *ghost, const REAL *b, REAL *result,
                         ptrdiff_t begin, ptrdiff_t end) {
  const ptrdiff_t n = s->levels, length = padded(n), stride = s->fields * n;
  const Sums sums = new_sums(s);
  REAL *row = aligned_zeros(s->fields * length * sizeof(REAL));
  const int status = sums.memory && row ? DONE : NO_MEMORY;
  for (ptrdiff_t i = begin; i < end && status == DONE; i++) {
    multiply_row(s, count, sums, i, x, ghost, row);
    for (ptrdiff_t field = 0; field < s->fields; field++) {
      const ptrdiff_t first = i * stride + field * n;
      REAL *out = result + first;
      const REAL *restrict product = row + field * length;
      if (b)
        for (ptrdiff_t k = 0; k < n; k++) out[k] = b[first + k] - product[k];
      else
        for (ptrdiff_t k = 0; k < n; k++) out[k] = product[k];
      prefetch(out + stride, n * sizeof(REAL));
      if (b) prefetch(b + first + stride, n * sizeof(REAL));
    }
  }
  free(sums.memory);
  free(row);
  return status;
}

/* result = A x, or b - A x if there is a b. */
int multiply(const System *s, const REAL *x, const REAL *ghost, const REAL *b, REAL *result, ptrdiff_t begin,
             ptrdiff_t end) {
  return matrix_count(s) == 2 ? multiply_rows(s, 2, x, ghost, b, result, begin, end)
                              : multiply_rows(s, 3, x, ghost, b, result, begin, end);
}

/* result = the terms alone times x. */
int multiply_terms(const System *s, const REAL *x, const REAL *ghost, const REAL *unused, REAL *result, ptrdiff_t begin,
                   ptrdiff_t end) {
  const ptrdiff_t stride = s->fields * s->levels;
  for (ptrdiff_t i = begin; i < end; i++) {
    memset(result + i * stride, 0, stride * sizeof(REAL));
    add_terms(s, i, x, ghost, result + i * stride, s->levels);
  }
  return DONE;
}

/* out = matrix x, for `levels` entries from `offset` on of rows that are `width` apart. */
int multiply_levels(const Pattern *pattern, const REAL *values, const REAL *x, const REAL *ghost, ptrdiff_t width,
                    ptrdiff_t offset, ptrdiff_t levels, REAL *out, ptrdiff_t begin, ptrdiff_t end) {
  for (ptrdiff_t i = begin; i < end; i++) {
    REAL *row = out + i * levels;
    row_products(pattern, i, 1, &values, x + offset, ghost + offset, width, levels, &row);
  }
  return DONE;
}

/* sums[k] += x' matrix x at level k, for x as above. */
int add_squares(const Pattern *pattern, const REAL *values, const REAL *x, const REAL *ghost, ptrdiff_t width,
                ptrdiff_t offset, ptrdiff_t levels, REAL *restrict sums) {
  REAL *product = aligned_zeros(levels * sizeof(REAL));
  if (!product) return NO_MEMORY;
  for (ptrdiff_t i = 0; i < pattern->rows; i++) {
    row_products(pattern, i, 1, &values, x + offset, ghost + offset, width, levels, &product);
    for (ptrdiff_t k = 0; k < levels; k++) sums[k] += product[k] * x[i * width + offset + k];
  }
  free(product);
  return DONE;
}

/* out[i] is the largest magnitude among row i's n entries, or NaN. */
int largest_by_row(const REAL *x, ptrdiff_t n, REAL *out, ptrdiff_t begin, ptrdiff_t end) {
  typedef LaneNumber Bits __attribute__((may_alias));
  /* Without their signs, floating-point numbers are ordered as their bits are, with NaN on top. */
  const LaneNumber magnitude = sizeof(REAL) == 4 ? INT32_MAX : (LaneNumber)INT64_MAX;
  for (ptrdiff_t i = begin; i < end; i++) {
    const Bits *row = (const Bits *)x + i * n;
    LaneNumber largest = 0;
    for (ptrdiff_t k = 0; k < n; k++) largest = (row[k] & magnitude) > largest ? row[k] & magnitude : largest;
    ((Bits *)out)[i] = largest;
  }
  return DONE;
}

/* out[i] has the least and the largest of n entries in rows that are `width` apart. One that is NaN makes both so. */
int extremes_by_row(const REAL *x, ptrdiff_t width, ptrdiff_t n, REAL *out, ptrdiff_t begin, ptrdiff_t end) {
  for (ptrdiff_t i = begin; i < end; i++) {
    const REAL *row = x + i * width;
    vec least = (REAL)__builtin_inf() + (vec){0}, most = -least;
    ivec is_nan = {0};
    for (ptrdiff_t k = 0; k < n; k += LANES) {
      vec value = row[k] + (vec){0};
      if (n >= LANES)
        value = AT(row, k + LANES <= n ? k : n - LANES);
      else
        for (int l = 0; l < n; l++) value[l] = row[l];
      least = chosen(value < least, value, least);
      most = chosen(value > most, value, most);
      is_nan |= value != value;
    }
    for (int l = 1; l < LANES; l++) {
      least[0] = least[l] < least[0] ? least[l] : least[0];
      most[0] = most[l] > most[0] ? most[l] : most[0];
      is_nan[0] |= is_nan[l];
    }
    out[2 * i] = is_nan[0] ? __builtin_nan("") : least[0];
    out[2 * i + 1] = is_nan[0] ? __builtin_nan("") : most[0];
  }
  return DONE;
}

/* to[j][i] = factor from[i][j], for i in the range and j < columns. Each array's rows are its width apart. */
int transpose(const REAL *from, ptrdiff_t from_width, REAL *to, ptrdiff_t to_width, ptrdiff_t columns, double factor,
              ptrdiff_t begin, ptrdiff_t end) {
  enum { TILE = 32 };
  const ptrdiff_t down = (end - begin + TILE - 1) / TILE, across = (columns + TILE - 1) / TILE;
  /* The short side is finished first, so that neither array is passed over twice. */
  for (ptrdiff_t tile = 0; tile < down * across; tile++) {
    const ptrdiff_t first = begin + TILE * (down < across ? tile % down : tile / across);
    const ptrdiff_t j0 = TILE * (down < across ? tile / down : tile % across), last = first + TILE < end ? first + TILE : end;
    for (ptrdiff_t j = j0; j < columns && j < j0 + TILE; j++)
      for (ptrdiff_t i = first; i < last; i++) to[j * to_width + i] = factor * from[i * from_width + j];
  }
  return DONE;
}
