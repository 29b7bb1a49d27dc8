/* The substitution of lines.h with matrices for its numbers; dense_solver.py has the elimination. */
#include "lanes.h"

/* out += factor matrix x, for a matrix that is stored by columns. */
static void add_dense(const double *restrict matrix, ptrdiff_t rows, ptrdiff_t columns, const double *restrict x,
                      double factor, double *restrict out) {
  for (ptrdiff_t j = 0; j < columns; j++)
    for (ptrdiff_t i = 0; i < rows; i++) out[i] += matrix[j * rows + i] * (factor * x[j]);
}

/* Turns the right-hand sides in `values`, which is (level, 2 m), into the solution. By pivot, `inverses` has its
   inverse, `responses` the solution's derivative by q, and for Crank-Nicolson `carried` has S G'. `couplings` has G and
   then G', `stride` apart from the next pivot's. `which` has each level's pivot. */
int substitute_dense(ptrdiff_t levels, ptrdiff_t m, double rate, const double *couplings, ptrdiff_t stride, const int *which,
                     const double *inverses, const double *responses, const double *carried, const double *terminal,
                     double *values) {
  double *rhs = aligned_zeros(4 * m * sizeof(double));
  if (!rhs) return NO_MEMORY;
  double *z = rhs + 2 * m, *q = z + m;
  const double memory = rate - 1;
  for (ptrdiff_t k = 0; k < levels; k++) {
    double *x = values + 2 * m * k;
    for (ptrdiff_t i = 0; i < 2 * m; i++) rhs[i] = x[i], x[i] = 0;
    add_dense(couplings + stride * which[k], m, m, z, -1, rhs + m);
    add_dense(inverses + 4 * m * m * which[k], 2 * m, 2 * m, rhs, 1, x);
    for (ptrdiff_t i = 0; i < m; i++) z[i] = rate * x[i] - memory * z[i];
    if (memory != 0) add_dense(carried + m * m * which[k], m, m, x + m, -memory, z);
  }
  add_dense(terminal, m, m, z, 1, q);
  for (ptrdiff_t k = levels - 1; k >= 0; k--) {
    double *x = values + 2 * m * k;
    add_dense(responses + 2 * m * m * which[k], 2 * m, m, q, 1, x);
    for (ptrdiff_t i = 0; i < m; i++) q[i] *= -memory;
    add_dense(couplings + stride * which[k] + m * m, m, m, x + m, 1, q);
  }
  free(rhs);
  return DONE;
}
