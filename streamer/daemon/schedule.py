"""Decides when history is due another epoch, and when the model has converged."""

from dataclasses import dataclass

_GROWTH, _LEAST_GROWTH = 0.02, 100
_SETTLED_PASSES = 40
_RELEARNING_EPOCHS = 10
_STEADY = 2e-4  # A smaller relative change in an epoch's training error is no progress.
_MOST_QUIET_EPOCHS = 60


@dataclass
class ReplaySchedule:
    """Counts events; the caller keeps the clock."""

    replayed_events: int = 0
    """How many events had been accepted when the last epoch began."""
    ratings: int = 0
    passes: float = 0.0
    """How often the average rating has been replayed."""
    converged: bool = True
    owed: int = 0
    """Epochs to go until a model that was started over is fit to export."""
    rmse: float = 0.0
    _quiet_epochs: int = 0

    def events_until_due(self, events: int) -> int:
        """How many more would have history grow by 2% since the last epoch."""
        return self.replayed_events + max(int(self.ratings * _GROWTH), _LEAST_GROWTH) - events

    def is_idle(self, events: int) -> bool:
        return self.converged and events == self.replayed_events

    def is_due(self, events: int, interval_passed: bool, backlog: bool) -> bool:
        """While intake has a backlog, only the interval can start an epoch. Otherwise growth can
        too, and ratings that are still young are replayed back to back."""
        if self.owed:
            return True
        if self.is_idle(events) or backlog:
            return interval_passed and not self.is_idle(events)
        young = self.passes_after(events) < _SETTLED_PASSES
        return interval_passed or young or self.events_until_due(events) <= 0

    def note_epoch(self, events: int, ratings: int, rmse: float) -> None:
        self._quiet_epochs = self._quiet_epochs + 1 if events == self.replayed_events else 0
        self.passes = self.passes_after(events) + 1
        self.owed = max(self.owed - 1, 0) if ratings else 0
        steady = self._quiet_epochs > 0 and abs(rmse - self.rmse) <= _STEADY * rmse
        settled = steady and self.passes >= _SETTLED_PASSES
        self.converged = settled or not ratings or self._quiet_epochs >= _MOST_QUIET_EPOCHS
        self.replayed_events, self.ratings, self.rmse = events, ratings, rmse

    def start_over(self) -> None:
        self.passes, self.converged, self._quiet_epochs = 0.0, False, 0
        self.owed = _RELEARNING_EPOCHS

    def passes_after(self, events: int) -> float:
        """`passes`, diluted by the events that came since the last epoch."""
        return self.passes * self.ratings / max(self.ratings + events - self.replayed_events, 1)
