/* The exact solve for state and adjoint at one node and all times:
       a_k y_k + d_k p_k - rate q_(k+1) = r_k,      -d_k y_k + g_k s_(k-1) + b_k p_k = t_k.
   With rate = 1 / theta and memory = rate - 1, s_k = rate y_k - memory s_(k-1) is the state at the end of step k, and
   q_k = g_k p_k - memory q_(k+1). For capacities c_k, g_k = c_(k-1) + memory c_k.
   Eliminate forwards with s_k = S_k q_(k+1) + z_k, and substitute backwards.

   That cannot be vectorised along time, so a group of nodes that are no neighbours is solved together, a node in each
   lane. Two vectors at a time hide the latency of the division. */
#pragma once
#include "system.h"

enum { CHAINS = LANES <= 8 ? 2 : 1, GROUP = CHAINS * LANES };

/* The arrays of one line. The solution replaces r and t. */
enum { R, T, A, D, B, G, LINE_ARRAYS };

/* y_k = y0 + y1 q_(k+1), and so for p. */
typedef struct { vec y0, y1, p0, p1, g; } Eliminated;

typedef struct {
  REAL *arrays; /* (line, array, padded levels) */
  Eliminated *eliminated;
  REAL g[GROUP], terminal[GROUP]; /* g where it is constant; q_(n+1) = -terminal s_n */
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

/* rate, and whether g varies, are constants. */
INLINE void solve_lines(const Lines *lines, ptrdiff_t levels, const REAL rate, const int varies) {
  const ptrdiff_t length = padded(levels), stride = LINE_ARRAYS * length;
  const REAL memory = rate - 1;
  vec c[CHAINS], S[CHAINS] = {0}, z[CHAINS] = {0}, q[CHAINS], tiles[CHAINS][LINE_ARRAYS][LANES];
  for (int g = 0; g < CHAINS; g++) c[g] = AT(lines->g, g * LANES);
  for (ptrdiff_t first = 0; first < levels; first += LANES) {
    for (int g = 0; g < CHAINS; g++)
      for (int array = 0; array < G + varies; array++) {
        vec tile[LANES];
        for (int l = 0; l < LANES; l++) tile[l] = AT(lines->arrays + (g * LANES + l) * stride + array * length, first);
        transpose_tile(tile);
        for (int l = 0; l < LANES; l++) tiles[g][array][l] = tile[l];
      }
    for (ptrdiff_t k = first; k < first + LANES && k < levels; k++)
#pragma GCC unroll 2
      for (int g = 0; g < CHAINS; g++) {
        const ptrdiff_t l = k - first;
        const vec coupling = varies ? tiles[g][G][l] : c[g], carried = coupling * S[g];
        const vec r = tiles[g][R][l], t = tiles[g][T][l] - coupling * z[g], a = tiles[g][A][l], d = tiles[g][D][l];
        const vec b = tiles[g][B][l] + coupling * carried, inverse = 1 / (a * b + d * d);
        Eliminated e = {(b * r - d * t) * inverse, rate * b * inverse, (d * r + a * t) * inverse, rate * d * inverse, coupling};
        if (memory == 0) {
          S[g] = e.y1;
          z[g] = e.y0;
        } else {
          e.y1 -= memory * d * carried * inverse;
          e.p1 += memory * a * carried * inverse;
          z[g] = rate * e.y0 - memory * (carried * e.p0 + z[g]);
          S[g] = rate * e.y1 - memory * (carried * e.p1 - memory * S[g]);
        }
        lines->eliminated[k * CHAINS + g] = e;
      }
  }
  for (int g = 0; g < CHAINS; g++) {
    const vec terminal = AT(lines->terminal, g * LANES);
    q[g] = -terminal * z[g] / (1 + terminal * S[g]);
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
          const vec pulled = (varies ? e.g : c[g]) * p[l];
          if (memory == 0)
            q[g] = pulled;
          else
            q[g] = pulled - memory * q[g];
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
