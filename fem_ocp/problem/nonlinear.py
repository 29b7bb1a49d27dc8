class NonlinearKernels: pass
class NonlinearTerms: pass
def joins_across_facets(s): return False
