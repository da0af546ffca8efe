"""Monitors that stand in for a worker."""

from polytomo.monitor import Monitor


class Crashing(Monitor):
    """Keeps every checkpoint, and stops the work once it has `count`, or one with a key that starts with `after`."""

    def __init__(self, count, saved=None, after=None):
        self.count, self.saved, self.after, self.stages = count, saved, after, set()

    def progress(self, fraction, stage):
        self.stages.add(stage)

    def save(self, state):
        self.saved = {name: array.copy() for name, array in state().items()}
        self.count = self.count and self.count - 1
        if self.count == 0 or (self.after and any(name.startswith(self.after) for name in self.saved)):
            raise KeyboardInterrupt

    def load(self):
        return self.saved
