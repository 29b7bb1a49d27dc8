/* The FFT across time, from rows of levels to batches of frequencies, with no transposition.

   A row of L = 2H reals is a polynomial in z. Modulo z^H - i it is H complex numbers, its two halves. Each stage
   splits z^2m - w^2 into z^m - w and z^m + w, which maps the halves (u, v) to (u + w v, u - w v): first between
   whole vectors, then between the lanes of each. What remains is the row's value at H roots of z^L = -1; the
   other H values are their conjugates. `fourier.py` makes the tables. */
#include "batch.h"
#include "fields.h"

typedef struct {
  ptrdiff_t vectors, radix;  /* vectors = radix * a power of two, with radix odd */
  const REAL *odd_stage;     /* radix x radix complex numbers */
  const REAL *vector_stages; /* one complex number per butterfly group */
  const cvec *lane_stages;   /* per vector, one per stage */
  const vec *scale;          /* the epsilon weights of the levels; zero in the padding */
} Plan;

enum { LARGEST_RADIX = 7, LANE_STAGES = LANES == 16 ? 4 : LANES == 8 ? 3 : LANES == 4 ? 2 : 1 };

/* Lane l receives lane (l & keep) ^ flip. */
INLINE vec permuted(vec x, int keep, int flip) { return shuffled(x, x, (lane_numbers() & keep) ^ flip); }

INLINE cvec rotated(cvec x, const REAL *w, REAL sign) {
  return (cvec){w[0] * x.re - sign * w[1] * x.im, w[0] * x.im + sign * w[1] * x.re};
}

INLINE void odd_stage(const Plan *plan, cvec *x, int inverse) {
  const ptrdiff_t radix = plan->radix, span = plan->vectors / radix;
  if (radix == 1) return;
  for (ptrdiff_t a = 0; a < span; a++) {
    cvec in[LARGEST_RADIX];
    for (int s = 0; s < radix; s++) in[s] = x[s * span + a];
    for (int q = 0; q < radix; q++) {
      cvec sum = {0};
      for (int s = 0; s < radix; s++)
        sum = plus(sum, rotated(in[s], plan->odd_stage + 2 * (inverse ? s * radix + q : q * radix + s), inverse ? -1 : 1));
      x[q * span + a] = sum;
    }
  }
}

INLINE void vector_stage(const Plan *plan, cvec *x, ptrdiff_t groups, int inverse) {
  const ptrdiff_t half = plan->vectors / groups / 2;
  const REAL *w = plan->vector_stages + 2 * (groups - plan->radix);
  for (ptrdiff_t group = 0; group < groups; group++, w += 2)
    for (cvec *low = x + 2 * half * group, *stop = low + half; low < stop; low++) {
      const cvec u = *low, v = inverse ? low[half] : rotated(low[half], w, 1);
      *low = plus(u, v);
      low[half] = inverse ? rotated(minus(u, v), w, -1) : minus(u, v);
    }
}

/* spectrum is (batch, row). */
int to_frequencies(const Plan *plan, const Source *source, Batch *spectrum, ptrdiff_t rows, ptrdiff_t begin,
                   ptrdiff_t end) {
  const ptrdiff_t vectors = plan->vectors;
  cvec *x = aligned_zeros(2 * vectors * sizeof(cvec));
  if (!x) return NO_MEMORY;
  const unsigned mode = flush_denormals();
  vec *row = (vec *)(x + vectors);
  for (ptrdiff_t i = begin; i < end; i++) {
    load_row(source, i, (REAL *)row);
    for (ptrdiff_t a = 0; a < vectors; a++)
      x[a] = (cvec){plan->scale[a] * row[a], plan->scale[a + vectors] * row[a + vectors]};
    odd_stage(plan, x, 0);
    for (ptrdiff_t groups = plan->radix; groups < vectors; groups *= 2) vector_stage(plan, x, groups, 0);
    for (ptrdiff_t a = 0; a < vectors; a++) {
      cvec z = x[a];
#pragma GCC unroll 4
      for (int stage = 0; stage < LANE_STAGES; stage++) {
        const int half = LANES >> (stage + 1);
        const cvec u = {permuted(z.re, ~half, 0), permuted(z.im, ~half, 0)};
        const cvec v = {permuted(z.re, ~half, half), permuted(z.im, ~half, half)};
        const cvec w = plan->lane_stages[a * LANE_STAGES + stage];
        z = (cvec){u.re + w.re * v.re - w.im * v.im, u.im + w.re * v.im + w.im * v.re};
      }
      Batch *batch = spectrum + (size_t)a / PARTS * rows + i;
      if (a % PARTS == 0) prefetch(batch + 4, sizeof(Batch));
      set_part(batch, (size_t)a % PARTS, z);
    }
  }
  free(x);
  restore_denormals(mode);
  return DONE;
}

/* The same stages, conjugated and in reverse. out is (row, L). */
int to_levels(const Plan *plan, const Batch *spectrum, ptrdiff_t rows, vec *out, ptrdiff_t begin, ptrdiff_t end) {
  const ptrdiff_t vectors = plan->vectors;
  cvec *x = aligned_zeros(vectors * sizeof(cvec));
  if (!x) return NO_MEMORY;
  const unsigned mode = flush_denormals();
  vec sign[LANE_STAGES];
  for (int stage = 0; stage < LANE_STAGES; stage++)
    for (int l = 0; l < LANES; l++) sign[stage][l] = l & (LANES >> (stage + 1)) ? -1 : 1;
  for (ptrdiff_t i = begin; i < end; i++) {
    for (ptrdiff_t a = 0; a < vectors; a++) {
      const Batch *batch = spectrum + (size_t)a / PARTS * rows + i;
      if (a % PARTS == 0) prefetch(batch + 4, sizeof(Batch));
      cvec z = {batch->re[(size_t)a % PARTS], batch->im[(size_t)a % PARTS]};
#pragma GCC unroll 4
      for (int stage = LANE_STAGES - 1; stage >= 0; stage--) {
        const int half = LANES >> (stage + 1);
        z = (cvec){z.re + sign[stage] * permuted(z.re, ~0, half), z.im + sign[stage] * permuted(z.im, ~0, half)};
        z = times(z, plan->lane_stages[a * LANE_STAGES + stage]);
      }
      x[a] = z;
    }
    for (ptrdiff_t groups = vectors / 2; groups >= plan->radix; groups /= 2) vector_stage(plan, x, groups, 1);
    odd_stage(plan, x, 1);
    vec *row = out + 2 * vectors * i;
    prefetch(row + 4 * vectors, 2 * vectors * sizeof(vec));
    for (ptrdiff_t a = 0; a < vectors; a++) {
      row[a] = plan->scale[a] * x[a].re;
      row[a + vectors] = plan->scale[a + vectors] * x[a].im;
    }
  }
  free(x);
  restore_denormals(mode);
  return DONE;
}
