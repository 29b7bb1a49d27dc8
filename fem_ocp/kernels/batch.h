/* A batch: the frequencies that share one V-cycle, at one row. */
#pragma once
#include "lanes.h"

/* Much of a sweep goes to finding each row's entries, which narrow vectors do not repay: those go in pairs. */
enum { PARTS = VECTOR_BYTES < 64 ? 2 : 1 };

typedef struct { vec re[PARTS], im[PARTS]; } Batch;

INLINE cvec part(Batch z, int g) { return (cvec){z.re[g], z.im[g]}; }
INLINE void set_part(Batch *z, int g, cvec value) { z->re[g] = value.re, z->im[g] = value.im; }

/* sum + weight z */
INLINE Batch add_scaled(Batch sum, REAL weight, Batch z) {
  for (int g = 0; g < PARTS; g++) set_part(&sum, g, plus(part(sum, g), scaled(weight, part(z, g))));
  return sum;
}

/* sum + w z */
INLINE Batch add_times(Batch sum, Batch w, Batch z) {
  for (int g = 0; g < PARTS; g++) {
    sum.re[g] = sum.re[g] + w.re[g] * z.re[g] - w.im[g] * z.im[g];
    sum.im[g] = sum.im[g] + w.re[g] * z.im[g] + w.im[g] * z.re[g];
  }
  return sum;
}
