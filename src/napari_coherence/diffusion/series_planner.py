from dataclasses import replace
from ..estimate.series import SeriesSurvey
from .noise_planner import NoisePlanner

class SeriesPlanner(NoisePlanner):
    def __init__(self, scan):
        super().__init__(scan)
        self.survey = SeriesSurvey(scan)
    def settle(self, recipe, progress, pool=None, folder=None):
        self.space(recipe.time_spacing)
        return super().settle(recipe, progress, pool, folder)
    def space(self, ts):
        if ts != self.scan.spacing[0]:
            self.scan = replace(self.scan, spacing=(ts, *self.scan.spacing[1:]))
            self._trials = {}
