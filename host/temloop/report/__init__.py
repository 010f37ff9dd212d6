"""Judge a run against the truth, and show it. Only the figures and the pages load matplotlib."""
