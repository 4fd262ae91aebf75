"""Speed, memory and calibration, measured against peers in one run. See docs/performance.md."""
