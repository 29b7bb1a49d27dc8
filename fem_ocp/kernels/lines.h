/* The exact solve for state and adjoint at one node and all times. The capitals are blocks that join its components:
       A_k y_k + D_k' p_k - rate q_(k+1) = r_k,      -D_k y_k + G_k s_(k-1) + B_k p_k = t_k.
   With rate = 1 / theta and memory = rate - 1, s_k = rate y_k - memory s_(k-1) is the state at the end of step k, and
   q_k = G_k' p_k - memory q_(k+1). For capacities C_k, G_k = C_(k-1) + memory C_k. A is symmetric, and B diagonal.
   Eliminate forwards with s_k = S_k q_(k+1) + z_k, and substitute backwards.

   That cannot be vectorised along time, so a group of nodes that are no neighbours is solved together, a node in each
   lane. Two vectors at a time hide the latency of the division. */
#pragma once
#include "blocks.h"
#include "system.h"

enum { CHAINS = LANES <= 8 && COMPONENTS == 1 ? 2 : 1, GROUP = CHAINS * LANES };

/* The first of each kind of a line's arrays. Blocks are stored by rows. The solution replaces r and t. */
enum { R, T = R + COMPONENTS, A = T + COMPONENTS, D = A + PAIRS, B = D + PAIRS, G = B + COMPONENTS };
enum { LINE_ARRAYS = G + PAIRS };

/* y_k = y0 + y1 q_(k+1), and so for p. */
typedef struct { Column y0, p0; Block y1, p1, g; } Eliminated;

typedef struct {
  REAL *arrays; /* (line, array, padded levels) */
  Eliminated *eliminated;
  REAL g[PAIRS][GROUP], terminal[COMPONENTS][GROUP]; /* G where it is constant; q_(n+1) = -terminal s_n */
} Lines;

/* All arrays of a chain's lines for LANES levels, with a line in each lane. */
typedef vec Tiles[LINE_ARRAYS][LANES];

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

INLINE Column column_at(const Tiles tiles, int array, ptrdiff_t level) {
  Column out;
  EACH(i) out.at[i] = tiles[array + i][level];
  return out;
}

INLINE Block block_at(const Tiles tiles, int array, ptrdiff_t level) {
  Block out;
  EACH(i) EACH(j) out.at[i][j] = tiles[array + COMPONENTS * i + j][level];
  return out;
}

/* Eliminates one level, and takes S and z on to the next. With N / n for the inverse of D and H = n D' + A N B, the
   pivot's inverse is p = H^-1 (n r + A N t) and y = H^-T (B N' r - n t). Neither cancels where A and B are large. */
INLINE Eliminated eliminate(const Tiles tiles, ptrdiff_t level, Block g, const REAL rate, Block *S, Column *z) {
  const vec one = 1 + (vec){0}, memory = rate - one;
  const Block carried = block_product(g, *S), a = block_at(tiles, A, level), d = block_at(tiles, D, level);
  const Block b = block_sum(one, diagonal_block(column_at(tiles, B, level)), one, block_product(carried, transposed(g)));
  const Column r = column_at(tiles, R, level), t = column_sum(one, column_at(tiles, T, level), -one, applied(g, *z));
  const Fraction step = inverse_as_fraction(d);
  const vec n = step.denominator;
  const Block an = block_product(a, step.numerator), bn = block_product(b, transposed(step.numerator));
  const Block for_p = inverse_of(block_sum(n, transposed(d), one, block_product(an, b))), for_y = transposed(for_p);
  Eliminated e = {
    .y0 = applied(for_y, column_sum(one, applied(bn, r), -n, t)),
    .p0 = applied(for_p, column_sum(n, r, one, applied(an, t))),
    .g = g,
  };
  if (rate == 1) {
    e.y1 = block_product(for_y, bn);
    e.p1 = block_times(n, for_p);
    *z = e.y0;
    *S = symmetrised(e.y1);
    return e;
  }
  e.y1 = block_product(for_y, block_sum(rate * one, bn, -memory * n, carried));
  e.p1 = block_product(for_p, block_sum(rate * n, identity_block(), memory, block_product(an, carried)));
  const Column start = column_sum(one, applied(transposed(carried), e.p0), one, *z);
  const Block start_slope = block_sum(one, block_product(transposed(carried), e.p1), -memory, *S);
  *z = column_sum(rate * one, e.y0, -memory, start);
  *S = symmetrised(block_sum(rate * one, e.y1, -memory, start_slope));
  return e;
}

/* q after the last level. */
INLINE Column last_pull(const Lines *lines, int chain, Block S, Column z) {
  const vec one = 1 + (vec){0};
  Column weights;
  EACH(i) weights.at[i] = -AT(lines->terminal[i], chain * LANES);
  const Block pull = diagonal_block(weights);
  return applied(inverse_of(block_sum(one, identity_block(), -one, block_product(pull, S))), applied(pull, z));
}

/* rate, and whether G varies, are constants. */
INLINE void solve_lines(const Lines *lines, ptrdiff_t levels, const REAL rate, const int varies) {
  const ptrdiff_t length = padded(levels), stride = LINE_ARRAYS * length;
  const vec one = 1 + (vec){0}, memory = rate - one;
  Block steady[CHAINS], S[CHAINS] = {0};
  Column z[CHAINS] = {0}, q[CHAINS];
  Tiles tiles[CHAINS];
  for (int g = 0; g < CHAINS; g++) EACH(i) EACH(j) steady[g].at[i][j] = AT(lines->g[COMPONENTS * i + j], g * LANES);
  for (ptrdiff_t first = 0; first < levels; first += LANES) {
    for (int g = 0; g < CHAINS; g++)
      for (int array = 0; array < (varies ? LINE_ARRAYS : G); array++) {
        vec tile[LANES];
        for (int l = 0; l < LANES; l++) tile[l] = AT(lines->arrays + (g * LANES + l) * stride + array * length, first);
        transpose_tile(tile);
        for (int l = 0; l < LANES; l++) tiles[g][array][l] = tile[l];
      }
    for (ptrdiff_t k = first; k < first + LANES && k < levels; k++)
#pragma GCC unroll 2
      for (int g = 0; g < CHAINS; g++) {
        const Block coupling = varies ? block_at(tiles[g], G, k - first) : steady[g];
        lines->eliminated[k * CHAINS + g] = eliminate(tiles[g], k - first, coupling, rate, S + g, z + g);
      }
  }
  for (int g = 0; g < CHAINS; g++) q[g] = last_pull(lines, g, S[g], z[g]);
  for (ptrdiff_t first = length - LANES; first >= 0; first -= LANES)
    for (int g = 0; g < CHAINS; g++) {
      for (int l = LANES - 1; l >= 0; l--) {
        Column y = {0}, p = {0};
        if (first + l < levels) {
          const Eliminated *e = lines->eliminated + (first + l) * CHAINS + g;
          y = column_sum(one, e->y0, one, applied(e->y1, q[g]));
          p = column_sum(one, e->p0, one, applied(e->p1, q[g]));
          const Column pulled = applied(transposed(varies ? e->g : steady[g]), p);
          q[g] = rate == 1 ? pulled : column_sum(one, pulled, -memory, q[g]);
        }
        EACH(i) tiles[g][R + i][l] = y.at[i], tiles[g][T + i][l] = p.at[i];
      }
      for (int array = 0; array < A; array++) {
        vec tile[LANES];
        for (int l = 0; l < LANES; l++) tile[l] = tiles[g][array][l];
        transpose_tile(tile);
        for (int l = 0; l < LANES; l++) AT(lines->arrays + (g * LANES + l) * stride + array * length, first) = tile[l];
      }
    }
}
