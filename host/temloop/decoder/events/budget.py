"""The work that searches may do, counted in fits. Each row earns some, which bounds the time on any input."""

# A fit counts as one, and as one more for so many entries of the matrices that it factors.
ENTRIES_A_FIT = 3000
# What a row earns; and what it does where nothing has fitted for long, and a search seldom pays.
FITS_A_ROW, FITS_A_LOST_ROW = 1.2, 0.3
# So much can be saved up for a hard window, or owed.
MOST_SAVED = 8000.0


class Budget:
    def __init__(self) -> None:
        self.fits = MOST_SAVED

    @property
    def is_spent(self) -> bool:
        return self.fits < 0

    def spend(self, entries: float) -> None:
        self.fits -= 1 + entries / ENTRIES_A_FIT

    def earn(self, rows: int, *, lost: bool) -> None:
        earned = rows * (FITS_A_LOST_ROW if lost else FITS_A_ROW)
        self.fits = min(max(self.fits, -MOST_SAVED) + earned, MOST_SAVED)
