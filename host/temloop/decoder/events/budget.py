"""The work that searches may do, counted in fits. Each row earns some.

With none left, a window still gets its first search, but no second way, jump or finer stage. Where nothing
has fitted for long it gets only a first try, or is passed over. So time is linear in the rows, but uneven.
"""

# A fit counts as one, and as one more for so many entries of the matrices that it factors.
ENTRIES_A_FIT = 3000
# What a row earns: a fit takes about 40 µs, and at an Uno's full rate a row has 62. Where nothing has fitted
# for long a search seldom pays, and the debts that are forgiven there take the rest of that time.
FITS_A_ROW, FITS_A_LOST_ROW = 1.6, 0.6
# So much can be saved up for a hard window, and so much owed for windows that were decoded with no search.
MOST_SAVED, MOST_OWED = 8000.0, 500.0
# Opening, judging and leaving a window take as long as so many fits.
FITS_A_WINDOW = 8.0


class WorkBudget:
    def __init__(self) -> None:
        self.fits = MOST_SAVED

    @property
    def is_spent(self) -> bool:
        return self.fits < 0

    @property
    def is_overdrawn(self) -> bool:
        return self.fits < -MOST_OWED

    def spend(self, entries: float) -> None:
        self.fits -= 1 + entries / ENTRIES_A_FIT

    def spend_window(self) -> None:
        self.fits -= FITS_A_WINDOW

    def refill(self) -> None:
        """Events that overlap without end leave no easy window to earn in, once they have been lost."""
        self.fits = max(self.fits, MOST_SAVED / 2)

    def earn(self, rows: int, *, lost: bool) -> None:
        earned = rows * (FITS_A_LOST_ROW if lost else FITS_A_ROW)
        self.fits = min(max(self.fits, -2 * MOST_OWED) + earned, MOST_SAVED)
