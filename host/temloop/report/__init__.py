"""Judge a run against the truth, and show it. Only `figures` and `page` load matplotlib."""
