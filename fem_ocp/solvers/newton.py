class NewtonTerm: pass
class Newton: pass
