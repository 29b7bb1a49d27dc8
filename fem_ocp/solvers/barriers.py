class ControlBarrier:
    def __init__(self, system, rows, lower, upper): self.system, self.rows, self.lower, self.upper = system, rows, lower, upper
class StateBarrier(ControlBarrier):
    def __init__(self, system, rows, lower, upper, place): super().__init__(system, rows, lower, upper)
