/* Halo exchanges through a PetscSF, a batch of frequencies per row. A V-cycle makes dozens, and going through Python
   would cost more than the messages. PETSc's functions come as pointers, so that the build needs no headers. */
#pragma once
#include "batch.h"

/* The build defines HANDLE as an integer type as wide as the handles of this MPI. */
typedef int (*Broadcast)(void *forest, HANDLE row, const void *owned, void *ghost, HANDLE operation);
typedef int (*Gather)(void *forest, HANDLE row, const void *ghost, void *received);

typedef struct {
  Broadcast broadcast[2]; /* begin and end */
  Gather gather[2];
  void *forest;
  const HANDLE *row, *replace;
  ptrdiff_t arrivals; /* the rows that a gather brings: how many, which each is a copy of, and room for them */
  const int *original;
  Batch *received;
  int error; /* PETSc's first */
} Halo;

/* On one rank there is no halo. */
INLINE void fetch(Halo *halo, const Batch *owned, Batch *ghost) {
  for (int stage = 0; halo && stage < 2 && !halo->error; stage++)
    halo->error = halo->broadcast[stage](halo->forest, *halo->row, owned, ghost, *halo->replace);
}

INLINE void add_to_owners(Halo *halo, const Batch *ghost, Batch *owned) {
  if (!halo) return;
  for (int stage = 0; stage < 2 && !halo->error; stage++)
    halo->error = halo->gather[stage](halo->forest, *halo->row, ghost, halo->received);
  for (ptrdiff_t k = 0; k < halo->arrivals; k++)
    owned[halo->original[k]] = add_scaled(owned[halo->original[k]], 1, halo->received[k]);
}
