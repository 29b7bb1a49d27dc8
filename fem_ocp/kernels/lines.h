/* The exact solve for state and adjoint at one node and all times:
       a_k y_k + d_k p_k - c q_(k+1) = r_k,      -d_k y_k + c s_(k-1) + b_k p_k = t_k.
   s_k is the state at the end of step k and q_k the adjoint at its start, which for backward Euler are y_k and p_k.
   Eliminate forwards with c s_k = G_k q_(k+1) + z_k, and substitute backwards.

   That cannot be vectorised along time, so a group of nodes that are no neighbours is solved together, a node in each
   lane. Two vectors at a time hide the latency of the division. */
#pragma once
#include "system.h"

enum { CHAINS = LANES <= 8 ? 2 : 1, GROUP = CHAINS * LANES };

/* The arrays of one line. The solution replaces r and t. */
enum { R, T, A, D, B, LINE_ARRAYS };

/* y_k = y0 + y1 q_(k+1), and so for p. */
typedef struct { vec y0, y1, p0, p1; } Eliminated;

typedef struct {
  REAL *arrays; /* (line, array, padded levels) */
  Eliminated *eliminated;
  REAL c[GROUP], terminal[GROUP]; /* q_(n+1) = -terminal c s_n */
} Lines;

INLINE void transpose_tile(vec *tile) {
  const ivec lanes = lane_numbers();
#pragma GCC unroll 4
  for (int half = LANES / 2; half > 0; half /= 2) {
    const ivec upper = (lanes & half) != 0;
#pragma GCC unroll 16
    for (int l = 0; l < LANES; l++)
      if (!(l & half)) {
        const vec first = tile[l], second = tile[l + half];
        tile[l] = shuffled(first, second, lanes + (upper & (LANES - half)));
        tile[l + half] = shuffled(first, second, lanes + half + (upper & (LANES - half)));
      }
  }
}

/* rate is 1 / theta, as a constant. */
INLINE void solve_lines(const Lines *lines, ptrdiff_t levels, const REAL rate) {
  const ptrdiff_t length = padded(levels), stride = LINE_ARRAYS * length;
  const REAL memory = rate - 1;
  vec c[CHAINS], G[CHAINS] = {0}, z[CHAINS] = {0}, q[CHAINS], tiles[CHAINS][LINE_ARRAYS][LANES];
  for (int g = 0; g < CHAINS; g++) c[g] = AT(lines->c, g * LANES);
  for (ptrdiff_t first = 0; first < levels; first += LANES) {
    for (int g = 0; g < CHAINS; g++)
      for (int array = 0; array < LINE_ARRAYS; array++) {
        vec tile[LANES];
        for (int l = 0; l < LANES; l++) tile[l] = AT(lines->arrays + (g * LANES + l) * stride + array * length, first);
        transpose_tile(tile);
        for (int l = 0; l < LANES; l++) tiles[g][array][l] = tile[l];
      }
    for (ptrdiff_t k = first; k < first + LANES && k < levels; k++)
#pragma GCC unroll 2
      for (int g = 0; g < CHAINS; g++) {
        const ptrdiff_t l = k - first;
        const vec r = tiles[g][R][l], t = tiles[g][T][l] - z[g], a = tiles[g][A][l], d = tiles[g][D][l];
        const vec b = tiles[g][B][l] + rate * G[g], inverse = 1 / (a * b + d * d);
        Eliminated e = {(b * r - d * t) * inverse, b * c[g] * inverse, (d * r + a * t) * inverse, d * c[g] * inverse};
        if (memory == 0) {
          G[g] = c[g] * e.y1;
          z[g] = c[g] * e.y0;
        } else {
          e.y1 -= memory * d * G[g] * inverse;
          e.p1 += memory * a * G[g] * inverse;
          z[g] = rate * c[g] * e.y0 - memory * (rate * G[g] * e.p0 + z[g]);
          G[g] = rate * c[g] * e.y1 - memory * G[g] * (rate * e.p1 - memory);
        }
        lines->eliminated[k * CHAINS + g] = e;
      }
  }
  for (int g = 0; g < CHAINS; g++) {
    const vec terminal = AT(lines->terminal, g * LANES);
    q[g] = -terminal * z[g] / (1 + terminal * G[g]);
  }
  for (ptrdiff_t first = length - LANES; first >= 0; first -= LANES)
    for (int g = 0; g < CHAINS; g++) {
      vec y[LANES] = {0}, p[LANES] = {0};
#pragma GCC unroll 16
      for (int l = LANES - 1; l >= 0; l--)
        if (first + l < levels) {
          const Eliminated e = lines->eliminated[(first + l) * CHAINS + g];
          y[l] = e.y0 + e.y1 * q[g];
          p[l] = e.p0 + e.p1 * q[g];
          if (memory == 0)
            q[g] = p[l];
          else
            q[g] = rate * p[l] - memory * q[g];
        }
      transpose_tile(y);
      transpose_tile(p);
      for (int l = 0; l < LANES; l++) {
        REAL *line = lines->arrays + (g * LANES + l) * stride;
        AT(line + R * length, first) = y[l];
        AT(line + T * length, first) = p[l];
      }
    }
}
