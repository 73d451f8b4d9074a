"""Speed and memory, as ratios from one run. Run with: make benchmark"""
