/* The two ends of a preconditioner: from a residual to a time solve, and from two time solves to the result. */
#include "batch.h"
#include "fields.h"

int vector_bytes(void) { return VECTOR_BYTES; }
int batch_size(void) { return PARTS * LANES; }

int evaluate(const Source *source, REAL *out, ptrdiff_t begin, ptrdiff_t end) {
  const ptrdiff_t width = source->width;
  for (ptrdiff_t i = begin; i < end; i++) {
    load_row(source, i, out + i * width);
    memset(out + i * width + source->levels, 0, (width - source->levels) * sizeof(REAL));
  }
  return DONE;
}

/* result = (w0 u + w1 v, w2 u + w3 v) */
int combine(const double *w, const REAL *u, const REAL *v, ptrdiff_t width, ptrdiff_t n, double *result, ptrdiff_t begin,
            ptrdiff_t end) {
  const double w0 = w[0], w1 = w[1], w2 = w[2], w3 = w[3];
  for (ptrdiff_t i = begin; i < end; i++) {
    const REAL *restrict ui = u + i * width, *restrict vi = v + i * width;
    double *restrict top = result + 2 * n * i, *restrict bottom = top + n;
    for (ptrdiff_t k = 0; k < n; k++) top[k] = w0 * ui[k] + w1 * vi[k];
    for (ptrdiff_t k = 0; k < n; k++) bottom[k] = w2 * ui[k] + w3 * vi[k];
  }
  return DONE;
}
