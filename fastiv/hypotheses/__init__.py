"""One file for each test, and `integrated` for the statistic that the kernel tests share."""
