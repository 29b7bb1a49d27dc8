/* Small matrices that join the components of one node. Each lane holds another node's. The build defines COUPLED as
   the number of components, so all loops here are unrolled, and one component leaves plain numbers. */
#pragma once
#include "lanes.h"

enum { COMPONENTS = COUPLED, PAIRS = COMPONENTS * COMPONENTS };

typedef struct { vec at[COMPONENTS]; } Column;
typedef struct { vec at[COMPONENTS][COMPONENTS]; } Block;

#define EACH(i) _Pragma("GCC unroll 4") for (int i = 0; i < COMPONENTS; i++)

INLINE vec at_least(vec x, vec least) { return chosen(x > least, x, least); }
INLINE vec magnitude(vec x) { return at_least(x, -x); }

INLINE Block diagonal_block(Column diagonal) {
  Block out = {0};
  EACH(i) out.at[i][i] = diagonal.at[i];
  return out;
}

INLINE Block identity_block(void) {
  Block out = {0};
  EACH(i) out.at[i][i] += 1;
  return out;
}

INLINE Block transposed(Block a) {
  Block out;
  EACH(i) EACH(j) out.at[i][j] = a.at[j][i];
  return out;
}

INLINE Column applied(Block a, Column x) {
  Column out;
  EACH(i) EACH(j) out.at[i] = j ? out.at[i] + a.at[i][j] * x.at[j] : a.at[i][j] * x.at[j];
  return out;
}

INLINE Block block_product(Block a, Block b) {
  Block out;
  EACH(i) EACH(k) EACH(j) out.at[i][k] = j ? out.at[i][k] + a.at[i][j] * b.at[j][k] : a.at[i][j] * b.at[j][k];
  return out;
}

/* These two give s a + t b. */
INLINE Column column_sum(vec s, Column a, vec t, Column b) {
  EACH(i) a.at[i] = s * a.at[i] + t * b.at[i];
  return a;
}

INLINE Block block_sum(vec s, Block a, vec t, Block b) {
  EACH(i) EACH(j) a.at[i][j] = s * a.at[i][j] + t * b.at[i][j];
  return a;
}

INLINE Block block_times(vec s, Block a) {
  EACH(i) EACH(j) a.at[i][j] *= s;
  return a;
}

INLINE Block symmetrised(Block a) {
  EACH(i) EACH(j) if (j < i) a.at[i][j] = a.at[j][i] = (a.at[i][j] + a.at[j][i]) * (REAL)0.5;
  return a;
}

INLINE void exchange_rows(Block *a, int i, int j, ivec where) {
  EACH(k) {
    const vec first = a->at[i][k];
    a->at[i][k] = chosen(where, a->at[j][k], first);
    a->at[j][k] = chosen(where, first, a->at[j][k]);
  }
}

/* Gauss-Jordan elimination, in which each lane chooses its own pivots. */
INLINE Block inverse_of(Block a) {
  Block out = identity_block();
  EACH(j) {
    EACH(i) if (i > j) {
      const ivec is_larger = magnitude(a.at[i][j]) > magnitude(a.at[j][j]);
      exchange_rows(&a, i, j, is_larger);
      exchange_rows(&out, i, j, is_larger);
    }
    const vec reciprocal = 1 / a.at[j][j];
    EACH(k) a.at[j][k] *= reciprocal, out.at[j][k] *= reciprocal;
    EACH(i) if (i != j) {
      const vec factor = a.at[i][j];
      EACH(k) a.at[i][k] -= factor * a.at[j][k], out.at[i][k] -= factor * out.at[j][k];
    }
  }
  return out;
}

/* An inverse as a fraction. That of a single number needs no division. */
typedef struct { Block numerator; vec denominator; } Fraction;

INLINE Fraction inverse_as_fraction(Block a) {
  return COMPONENTS == 1 ? (Fraction){identity_block(), a.at[0][0]} : (Fraction){inverse_of(a), 1 + (vec){0}};
}
