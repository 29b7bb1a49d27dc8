/* A wrapper round PETSc's allocator that puts large vectors on huge pages, as NumPy does with its arrays.
   First touching 4 kB pages would cost as much as several iterations. */
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

typedef int (*Allocator)(size_t bytes, bool zeroed, int line, const char *function, const char *file, void **result);
static Allocator wrapped;

#ifdef MADV_HUGEPAGE
static int allocate(size_t bytes, bool zeroed, int line, const char *function, const char *file, void **result) {
  if (bytes < (size_t)4 << 20) return wrapped(bytes, zeroed, line, function, file, result);
  const int error = wrapped(bytes, false, line, function, file, result);
  if (error) return error;
  const uintptr_t page = sysconf(_SC_PAGESIZE);
  char *start = *result, *first = start + -(uintptr_t)start % page, *last = start + bytes - (uintptr_t)(start + bytes) % page;
  madvise(first, last - first, MADV_HUGEPAGE);
  if (!zeroed) return 0;
  /* Dropped pages read as zeros, and cost nothing until they are used. */
  if (madvise(first, last - first, MADV_DONTNEED) != 0) memset(first, 0, last - first);
  memset(start, 0, first - start);
  memset(last, 0, start + bytes - last);
  return 0;
}

/* Returns whether this call did the wrapping. */
int wrap_allocator(Allocator *slot) {
  if (*slot == allocate) return 0;
  wrapped = *slot;
  *slot = allocate;
  return 1;
}
#else
int wrap_allocator(Allocator *slot) { return 0; }
#endif

void unwrap_allocator(Allocator *slot) { *slot = wrapped; }
